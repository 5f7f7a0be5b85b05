"""What hisadask makes of a cube, from its header and a sample of its channels."""

import os
import warnings
from contextlib import ExitStack
from dataclasses import dataclass, replace

import numpy as np

from hisadask.errors import HisaError
from hisadask.finders.deep.binning import Binning
from hisadask.finders.deep.training_range import beyond_training
from hisadask.finders.search import spectral
from hisadask.finders.search.correlation import Along, Correlation
from hisadask.finders.search.cube_noise import ChannelFacts, MapMeter, combine_noise
from hisadask.io.reading.hdus import FitsImage
from hisadask.io.reading.spectral_axis import CONVENTIONS
from hisadask.io.store import files
from hisadask.io.store.files import readable_size
from hisadask.io.store.layout import Layout
from hisadask.io.store.results import sealed_attributes, stores_in, unfinished_in
from hisadask.note_kinds import Note, NoteKind
from hisadask.pipeline.planning.input_checks import doubts_about, impossible_brightness
from hisadask.pipeline.planning.plan import Options, Request, understand
from hisadask.pipeline.planning.scales import scales
from hisadask.pipeline.tasks import rating, reliability_choice
from hisadask.pipeline.tasks.noise import NoiseReport
from hisadask.sampling import Sampling

SAMPLED_VOXELS, LEAST_SAMPLED = 100_000_000, 12
EMPTY_SHARE = 0.1
"""A third of the band is empty if its median brightness is under this share of the brightest third's."""


@dataclass(frozen=True)
class Inspection:
    """Printing it gives the report of ``hisadask inspect``."""

    name: str
    sampling: Sampling
    noise: dict[str, float | None]
    bright_share: float
    has_empty_third: bool
    sections: dict[str, dict[str, str]]
    assumptions: list[str]
    warnings: list[str]
    correlation: Correlation

    def __str__(self) -> str:
        lines = [self.name]
        for title, rows in self.sections.items():
            width = max(map(len, rows))
            lines += ["", title, *(f"  {key:<{width}}  {value}" for key, value in rows.items())]
        for title, sentences in (("Assumptions", self.assumptions), ("Warnings", self.warnings)):
            lines += ["", title, *(f"  {each}" for each in sentences or ["None."])]
        return "\n".join(lines)


def inspect(request: Request, options: Options) -> Inspection:
    """Read a header, and measure the cube; of a large one, evenly spaced channels."""
    config = options.config
    about_source = _if_a_result(request.source)
    cube, _, maps = understand(request, config)
    cube.notes.warnings += about_source
    grid, sampling, planes, (nv, ny, nx) = cube.grid, cube.grid.sampling(), cube.planes, cube.grid.shape
    picked = np.linspace(0, nv - 1, min(nv, max(LEAST_SAMPLED, SAMPLED_VOXELS // (ny * nx)))).round().astype(int)
    picked = np.unique([*picked, 1, 2, nv - 3, nv - 2])

    meter, facts = MapMeter((ny, nx), sampling, config.extraction.t_crit_k), [ChannelFacts(0, 0)] * nv
    with ExitStack() as stack:
        if isinstance(planes.image, FitsImage) and planes.image.gzipped:
            planes = replace(planes, image=stack.enter_context(planes.image.unpacked(None)))
        for channel in picked.tolist():
            facts[channel] = meter.add(planes.read(channel, channel + 1)[0])
        whole = combine_noise(facts, [meter.sums], grid.shape, sampling, lambda *box: planes.within(*box).read(0, nv))
    report = NoiseReport.of(whole, maps.get("weight"), config.extraction.min_weight)

    finite, bright = sum(each.finite for each in facts), sum(each.bright for each in facts)
    noise, share = report.levels(facts), bright / max(1, finite)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        thirds = [np.median(third) for third in np.array_split(whole.level_k[np.isfinite(whole.level_k)], 3)]
    rated_by = config.rating.source.replace("none", "nothing")
    unrated = None
    if config.rating.source == "table":
        table, unrated = reliability_choice.choose_table(None, reliability_choice.conditions(config, sampling, noise))
        rated_by = f"the table {table.name}" if table else "nothing: no table suits"
    if bright and config.uses_network:
        outside = beyond_training(Binning(grid.shape, sampling), noise["bright_k"], np.nanmax(whole.level_k), None)
        unrated = unrated or rating.scope_warning(outside, config.finder)
    layout = Layout.choose(grid.shape, options.tile, options.slab)
    result, scratch = cube.disk_bytes
    axis, beam, cards = grid.spectral, grid.beam, dict(grid.sky.cards)
    peak = max((each.peak_k for each in facts if each.peak_k is not None), default=None)

    def kelvin(value: float | None) -> str:
        return "not measurable" if value is None else f"{value:.3g} K"

    understood = {
        "Size": f"{nx} x {ny} pixels, {nv} channels ({np.isnan(planes.kelvin).sum()} left out)",
        "Sky": "{} / {}, centred on l = {:.3f}, b = {:.3f} deg".format(
            cards["CTYPE1"], cards["CTYPE2"], *grid.sky.galactic((ny - 1) / 2, (nx - 1) / 2)
        ),
        "Pixels": f"{sampling.pixel_x_arcmin:.4g}' x {sampling.pixel_y_arcmin:.4g}' on the sky",
        "Velocity": f"{grid.velocity[0]:.2f} to {grid.velocity[-1]:.2f} km/s in steps of {axis.step_kms:.4g} km/s",
        "Frame": f"{axis.frame or 'unknown'}, {CONVENTIONS[axis.ctype]} velocity",
        "Beam": f"{beam.major * 60:.3g}' x {beam.minor * 60:.3g}'" if beam else "unknown",
    }
    measured = {
        "Noise, quietest third of the band": kelvin(noise["quiet_k"]),
        "Noise, bright channels": kelvin(noise["bright_k"]) if bright else "none is bright",
        "Noise across the map": "{:.3g} to {:.3g} K".format(*report.map_range_k) if finite else kelvin(None),
        "Noise by brightness": ", ".join(f"{rms:.3g} K at {level:z.0f}" for level, rms in report.by_brightness[::2])
        or "none",
        "Correlation at 1, 2, 3 channels": _first(report.correlation.velocity, 3),
        "Correlation at 1 to 4 pixels in x": _first(report.correlation.x, 4),
        "The same in y": _first(report.correlation.y, 4),
        "Peak": kelvin(peak),
        f"Brighter than {config.extraction.t_crit_k:g} K": f"{share:.1%} of the finite voxels",
        "Blank": f"{1 - finite / (len(picked) * ny * nx):.1%}",
    }
    needs = {
        "Disk": f"about {readable_size(result)} for the result, and {readable_size(scratch)} more while it runs",
        "Memory": f"up to {readable_size(layout.worker_bytes(spectral.halo(config.spectral, sampling)))} a worker",
        "Tiles": f"{len(layout.columns)} of {layout.tile} x {layout.tile} pixels",
        "Slabs": f"{len(layout.slabs)} of {layout.slab} channels",
        "Ratings by": rated_by,
    }
    sections = {"Understood": understood, f"Measured on {len(picked)} of {nv} channels": measured}
    sections |= {"Scales": scales(config, sampling), "A run needs": needs}
    doubts = cube.notes.warnings + doubts_about(cube, facts, report, "weight" in maps)
    if unrated and bright:
        doubts.append(unrated)
    if cause := impossible_brightness(facts):
        refusal = f"A run will refuse this cube: {cause} (see input.brightness_unit)."
        doubts.append(Note(NoteKind.IMPOSSIBLE_BRIGHTNESS, refusal))
    return Inspection(
        name=cube.notes.name,
        sampling=sampling,
        noise=noise,
        bright_share=share,
        has_empty_third=bool(min(thirds) < EMPTY_SHARE * max(thirds)),
        sections=sections,
        assumptions=[note.sentence for note in cube.notes.assumptions],
        warnings=[note.sentence for note in doubts],
        correlation=report.correlation,
    )


def _if_a_result(source: object) -> list[Note]:
    """An output folder is refused. A cube's result can be searched again, so it gets a warning."""
    path = files.resolve(source) if isinstance(source, str | os.PathLike) else ""
    if not path or files.is_file(path):
        return []
    kind = (sealed_attributes(path) or {}).get("kind")
    meant = f"`hisadask report {source} -o report.html` shows what was found"
    if kind == "survey" or (not kind and (stores_in(path) or unfinished_in(path))):
        raise HisaError(f"{source} holds results, and inspect takes an input cube; {meant}")
    sentence = f"This is a result, and only its observed cube is described here; {meant}."
    return [Note(NoteKind.INPUT_IS_A_RESULT, sentence)] if kind else []


def _first(along: Along, count: int) -> str:
    return ", ".join(f"{along.at(lag):.2f}" for lag in range(1, count + 1))
