"""Which features have emission in a cube of another line, such as CO, on any grid.

A feature's mean spectrum is taken over the other cube's nearest pixels to its sight lines. Each is weighted by its
absorption and centred on its own velocity, so a drift across the cloud does not smear the line. The feature is matched
if the spectrum's integral, in the best window near the centre, is significant. The same is done with the feature moved
across the sky, which tells how often that happens by chance.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from astropy.table import Table

from hisadask.errors import HisaError, warn
from hisadask.finders.search.cube_noise import CubeNoise, MapMeter, combine_noise
from hisadask.io.reading.cube import Cube, Planes
from hisadask.io.reading.masks import SignalExtent
from hisadask.kernels.jit import kernel
from hisadask.measurement.columns import CATALOG
from hisadask.measurement.schema import Field, Schema
from hisadask.measurement.statistics import Partial, combine
from hisadask.note_kinds import NoteKind
from hisadask.results.patches.computing import on_view
from hisadask.results.patches.view import Patch, View
from hisadask.sampling import Sampling
from hisadask.science.other_line import LEAST_COVER, Footprints, footprints

SHIFTS, SHIFT_ARCMIN = 8, 20.0
WIDEST_KMS, LEAST_BOX_PIXELS, NOISE_LAGS = 10.0, 64, 6
"""The most that a feature's line widens its window; and what the noise is measured on."""
WING_SIGMAS, WING_SHARE = 2.0, 0.03
"""A line goes on beyond the window while it is above the noise by so much, and above this share of its peak."""
FLOOR_PERCENT = 25
MATCHES = Schema(
    *CATALOG.only("label", "name"),
    Field(
        "covered",
        "bool",
        "",
        "meta.code",
        "The other cube has data on half of the feature's absorption or more, at its velocity",
    ),
    Field("matched", "bool", "", "meta.code", "It is covered, and the integral is significant"),
    Field("peak", "float64", "K", "phot.antennaTemp;stat.max", "Peak of the mean spectrum within the window"),
    Field(
        "integral",
        "float64",
        "K km/s",
        "spect.line.intensity",
        "Its integral over the window, and over the wings of a line that is broader",
    ),
    Field(
        "velocity_offset",
        "float64",
        "km/s",
        "spect.dopplerVeloc;arith.diff",
        "The mean velocity of that emission less the feature's; NaN unless matched",
    ),
    Field("significance", "float64", "", "stat.snr", "The integral over the window, over its noise"),
    Field(
        "chance",
        "float64",
        "",
        "stat.probability",
        "Share of the shifted positions that are matched; NaN if none is covered",
    ),
)
MATCH_FLAGS = Field("match_flags", "str", "", "meta.code.qual", "Why the integral and N(H2) are too low; else empty")
PLACE = CATALOG.only("glon", "glat", "velocity")
"""These and the flags follow the columns of the molecules. With them the table reads back as a list."""
CUT_LINE, ANTENNA_TEMPERATURE, PERHAPS_PADDING = "cut line", "antenna temperature", "perhaps padding"


@dataclass(frozen=True)
class Criteria:
    """The window reaches the feature's line width to each side, and at least ``window_kms``. Its middle may lie up to
    ``max_offset_kms`` from the feature's velocity."""

    significance: float = 5.0
    window_kms: float = 2.0
    max_offset_kms: float = 5.0

    def __post_init__(self) -> None:
        if not (self.significance > 0 and 0 < self.window_kms < math.inf and 0 <= self.max_offset_kms < math.inf):
            raise HisaError("the significance and the window of a match must be above 0, and its offset at least 0")


class Stacking(NamedTuple):
    """What every task is told: the rising labels, how far each is moved, and the velocities of the samples."""

    label: np.ndarray
    shift_deg: np.ndarray
    offset_kms: np.ndarray


def match_features(view: View, catalog: Table, cubes: Mapping[int, Cube], criteria: Criteria) -> Table:
    """The ``MATCHES`` for each row of a catalogue. ``cubes`` has the other line's for each mosaic of the view."""
    first, label = next(iter(cubes.values())), np.asarray(catalog["label"])
    step_kms = max(cube.grid.sampling().channel_kms for cube in cubes.values())
    half_kms = np.maximum(max(criteria.window_kms, step_kms / 2), np.minimum(catalog["delta_v"].data, WIDEST_KMS))
    reach = math.ceil((2 * half_kms.max(initial=0) + criteria.max_offset_kms) / step_kms)
    field_arcmin = min(np.multiply(first.grid.sky.shape, first.grid.sky.pixel_arcmin()))
    shift_deg = np.maximum(min(SHIFT_ARCMIN, field_arcmin / 3), 1.5 * np.sqrt(catalog["area"].data)) / 60
    stacking = Stacking(label, shift_deg, step_kms * np.arange(-max(1, reach), max(1, reach) + 1))

    keys = sorted({patch.key for patch in view.patches()})
    parts = on_view("stack_other_line", stack_mosaic, view.only(label), [(key, cubes[key], stacking) for key in keys])
    sums = combine([_no_sums(label, stacking), *parts])
    is_masked = any(cube.masked_noise_k is not None for cube in cubes.values())
    values = _measure(sums, stacking.offset_kms, half_kms, criteria, is_masked)

    covered, matched = (values[name][:, 1:].sum(axis=1) for name in ("covered", "matched"))
    values = {name: column[:, 0] for name, column in values.items()}
    values["chance"] = matched / np.where(covered, covered, np.nan)
    table = MATCHES.table(values | {"label": label.copy(), "name": catalog["name"].copy()})
    kinds = {note.kind for cube in cubes.values() for note in cube.notes.warnings}
    may_be_padding = _may_be_padding(catalog, table, half_kms, cubes)
    is_flagged = {
        CUT_LINE: values["is_cut"],
        ANTENNA_TEMPERATURE: np.full(len(table), NoteKind.ANTENNA_TEMPERATURE in kinds),
        PERHAPS_PADDING: may_be_padding,
    }
    flags = [", ".join(flag for flag, rows in is_flagged.items() if rows[row]) for row in range(len(table))]
    table[MATCH_FLAGS.name] = MATCH_FLAGS.column(flags)
    PLACE.put(table, **{name: catalog[name].data.copy() for name in PLACE.names})
    if len(cut := table["name"][values["is_cut"]]):
        cause = "reaches the end of the other cube's band, or its blanks, so the integral may be too low"
        warn(NoteKind.CUT_LINE, f"The line of {len(cut)} features, such as {cut[0]}, {cause}; see match_flags.")
    if len(beyond := table["name"][may_be_padding]):
        cause = "reach beyond the masked cube's signal, where what was not observed looks like no emission"
        warn(NoteKind.PERHAPS_PADDING, f"{len(beyond)} features, such as {beyond[0]}, {cause}; see match_flags.")
    return table


def _may_be_padding(catalog: Table, matches: Table, half_kms: np.ndarray, cubes: Mapping[int, Cube]) -> np.ndarray:
    """The covered rows of which no cube shows that their place and their line were observed."""
    glon, glat, velocity = (catalog[name].data for name in PLACE.names)
    is_matched, is_in_doubt = matches["matched"].data, matches["covered"].data.copy()
    for cube in {id(cube): cube for cube in cubes.values()}.values():
        pixel = np.rint(cube.grid.sky.pixel(glon, glat)).T
        is_on_map = ((pixel >= 0) & (pixel < cube.grid.sky.shape)).all(axis=1)
        rows = np.flatnonzero(is_in_doubt & is_on_map)
        if cube.masked_noise_k is not None and len(rows):
            extent = SignalExtent.of(cube)
            is_in_band = (velocity[rows] >= extent.low_kms) & (velocity[rows] <= extent.high_kms)
            is_within = is_in_band & extent.is_observed[*pixel[rows].T.astype(int)]
            is_cut = (abs(velocity[rows, None] - np.array(extent.abrupt_ends_kms)) < half_kms[rows, None]).any(axis=1)
            rows = rows[(is_matched[rows] | is_within) & ~is_cut]
        is_in_doubt[rows] = False
    return is_in_doubt & any(cube.masked_noise_k is not None for cube in cubes.values())


def shares_of(matches: Table) -> dict[str, float]:
    """How many features are covered and matched, and the share of them that chance alone would match."""
    covered = matches[matches["covered"]]
    known = covered["chance"][np.isfinite(covered["chance"])]
    counts = {"features": len(matches), "covered": len(covered), "matched": int(covered["matched"].sum())}
    shares = {"matched_share": covered["matched"], "chance_share": known}
    return counts | {name: round(float(np.mean(each)), 4) if len(each) else math.nan for name, each in shares.items()}


def stack_mosaic(view: View, key: int, cube: Cube, stacking: Stacking) -> Partial:
    """The task of one mosaic. Its sums are (feature, position, ...), and position 0 is the feature's own."""
    prints = Footprints.joined(
        [footprints(Patch(view, key, patch.column)) for patch in view.patches() if patch.key == key]
    )
    labels, row = np.unique(prints.label, return_inverse=True)
    sums = _no_sums(labels, stacking)
    sums["weight"] += np.bincount(row, prints.weight, len(labels))
    if not len(labels):
        return sums
    y, x = _positions(prints, stacking.shift_deg[np.searchsorted(stacking.label, prints.label)], cube)
    position, line = np.nonzero((y >= 0) & (y < cube.grid.shape[1]) & (x >= 0) & (x < cube.grid.shape[2]))
    if not len(line):
        return sums

    box = [_span(along[position, line], length) for along, length in zip((y, x), cube.grid.sky.shape, strict=True)]
    shape = cube.grid.channels, *(side.stop - side.start for side in box)
    pixel = ((y[position, line] - box[0].start) * shape[2] + x[position, line] - box[1].start).astype(np.int64)
    spectrum, weight = row[line] * (SHIFTS + 1) + position, prints.weight[line]
    entries = _Entries(spectrum, pixel, prints.velocity[line], weight)
    noise = _stack(cube.planes.within(*box), shape, cube, entries, stacking.offset_kms, sums)

    count = sums["noise"].size
    pairs, pair = np.unique(spectrum * (shape[1] * shape[2]) + pixel, return_inverse=True)
    on_pixel, of_spectrum = np.bincount(pair, weight), pairs // (shape[1] * shape[2])
    sums["on_map"].ravel()[:] = np.bincount(spectrum, weight, count)
    sums["squares"].ravel()[:] = np.bincount(of_spectrum, on_pixel**2, count) * noise.correlated_pixels
    sums["noise"].ravel()[:] = np.bincount(spectrum, weight * noise.map_k.ravel()[pixel], count)
    sums["correlation"][:] = sums["weight"][:, None] * noise.along_velocity
    return sums


class _Entries(NamedTuple):
    """For each sight line at each position: the mean spectrum that it adds to, and its pixel of the other cube."""

    spectrum: np.ndarray
    pixel: np.ndarray
    velocity: np.ndarray
    weight: np.ndarray


class _Noise(NamedTuple):
    """The rms of each pixel, how many pixels share their noise, and its correlation at each lag of the samples."""

    map_k: np.ndarray
    correlated_pixels: float
    along_velocity: np.ndarray

    @classmethod
    def measured(cls, noise: CubeNoise, channels_a_sample: float) -> "_Noise":
        correlation = noise.correlation
        pixels = math.prod(max(1.0, 1 + 2 * sum(along.values)) for along in (correlation.y, correlation.x))
        lags = [correlation.velocity.at(round(lag * channels_a_sample)) for lag in range(1, NOISE_LAGS + 1)]
        return cls(np.nan_to_num(noise.quiet_map_k), pixels, np.maximum(0.0, lags))

    @classmethod
    def of_masked(cls, noise_k: float, shape: tuple[int, ...], sampling: Sampling) -> "_Noise":
        """A mask leaves no noise to measure. Noise that the beam has smoothed is shared over twice its area."""
        beam_pixels = math.pi / (4 * math.log(2)) * math.prod(sampling.pixels(sampling.beam_arcmin))
        return cls(np.full(shape, noise_k), max(1.0, 2 * beam_pixels), np.zeros(NOISE_LAGS))


def _no_sums(label: np.ndarray, stacking: Stacking) -> Partial:
    by_position = len(label), SHIFTS + 1
    sums: Partial = {
        name: np.zeros((*by_position, len(stacking.offset_kms)), np.float32) for name in ("total", "cover")
    }
    sums |= {name: np.zeros(by_position) for name in ("on_map", "squares", "noise")}
    return sums | {"label": label, "weight": np.zeros(len(label)), "correlation": np.zeros((len(label), NOISE_LAGS))}


def _positions(prints: Footprints, shift_deg: np.ndarray, cube: Cube) -> tuple[np.ndarray, np.ndarray]:
    """(position, sight line): the other cube's pixels."""
    turns = 2 * np.pi * np.arange(SHIFTS) / SHIFTS
    eastward, northward = (np.append(0, along(turns))[:, None] * shift_deg for along in (np.cos, np.sin))
    glon, glat = prints.glon + eastward / np.cos(np.radians(prints.glat)), np.clip(prints.glat + northward, -90, 90)
    y, x = np.rint(cube.grid.sky.pixel(glon, glat))
    return y, x


def _span(pixels: np.ndarray, length: int) -> slice:
    margin = max(0, LEAST_BOX_PIXELS - int(np.ptp(pixels))) // 2
    return slice(max(0, int(pixels.min()) - margin), min(length, int(pixels.max()) + margin + 1))


def _stack(
    planes: Planes, shape: tuple[int, ...], cube: Cube, entries: _Entries, offset_kms: np.ndarray, sums: Partial
) -> _Noise:
    """Fill ``total`` and ``cover``, and measure the noise on the way."""
    sampling, step_kms = cube.grid.sampling(), offset_kms[1] - offset_kms[0]
    order = np.argsort(entries.velocity, kind="stable")
    entries = _Entries(*(field[order] for field in entries))
    total, cover = (sums[name].reshape(-1, len(offset_kms)) for name in ("total", "cover"))
    meter, facts, share = MapMeter(shape[1:], sampling, np.inf), [], sampling.channel_kms / step_kms
    for start in range(0, shape[0], cube.slab_depth):
        maps = planes.read(start, min(shape[0], start + cube.slab_depth))
        for image, velocity in zip(maps, cube.grid.velocity[start:], strict=False):
            if cube.masked_noise_k is None:
                facts.append(meter.add(image if planes.zeros_are_blank else np.where(image == 0, np.nan, image)))
            first, stop = np.searchsorted(entries.velocity, velocity + (offset_kms[-1] + step_kms) * np.array([-1, 1]))
            near = _Entries(*(field[first:stop] for field in entries))
            _add_channel(image.ravel(), velocity, step_kms, share, *near, total, cover)
    if cube.masked_noise_k is not None:
        return _Noise.of_masked(cube.masked_noise_k, shape[1:], sampling)
    noise = combine_noise(facts, [meter.sums], shape, sampling, lambda *box: planes.within(*box).read(0, shape[0]))  # type: ignore[arg-type]
    return _Noise.measured(noise, 1 / share)


def _measure(
    sums: Partial, offset_kms: np.ndarray, half_kms: np.ndarray, criteria: Criteria, is_masked: bool
) -> dict[str, np.ndarray]:
    """Each measured column but ``chance``, and ``is_cut``, as (feature, position)."""
    step_kms, middle = offset_kms[1] - offset_kms[0], len(offset_kms) // 2
    weight = np.where(sums["weight"] > 0, sums["weight"], np.nan)
    is_known = sums["cover"] >= LEAST_COVER * weight[:, None, None]
    spectra = sums["total"] / np.where(is_known, sums["cover"], np.inf)
    half = np.floor(half_kms / step_kms + 0.25).astype(int)[:, None, None]
    is_central = abs(np.arange(len(offset_kms)) - middle) <= half
    covered = (is_known & is_central).sum(axis=2) >= LEAST_COVER * is_central.sum(axis=2)

    # Of the windows that hold the most, that which is best centred on it: a triangle weights its samples.
    scores = np.full(spectra.shape, -np.inf)
    for sample in np.flatnonzero(abs(offset_kms) <= criteria.max_offset_kms + step_kms / 2):
        triangle = np.maximum(0, half + 1 - abs(np.arange(len(offset_kms)) - sample))
        scores[..., sample] = np.sum(spectra * triangle, axis=2)
    window = (abs(np.arange(len(offset_kms)) - scores.argmax(axis=2)[..., None]) <= half) & is_known

    inside, samples = np.where(window, spectra, 0), window.sum(axis=2)
    lags, correlation = np.arange(1, NOISE_LAGS + 1), (sums["correlation"] / weight[:, None])[:, None]
    variance = samples + 2 * np.sum(np.maximum(samples[..., None] - lags, 0) * correlation, axis=2)
    peak, total = np.where(window, spectra, -np.inf).max(axis=2), inside.sum(axis=2)
    bright = np.where(inside >= peak[..., None] / 2, inside, 0)
    with np.errstate(invalid="ignore", divide="ignore"):
        own_noise = _own_noise(spectra)
        noise = np.maximum(_noise_by_the_cube(sums), own_noise)
        least = np.maximum(WING_SIGMAS * own_noise, WING_SHARE * peak)  # the cube's depends on the mosaics
        is_wing = (spectra > least[..., None]) & (spectra < peak[..., None])  # what is brighter is another line
        whole = _with_wings(window, is_wing)
        values = {"peak": peak, "integral": np.sum(spectra * whole, axis=2) * step_kms}
        if is_masked:  # a plain cut keeps the peaks of the noise, which lift the whole spectrum
            floor = np.percentile(np.where(is_known, spectra, peak[..., None]), FLOOR_PERCENT, axis=2)
            total = total - samples * np.maximum(0, floor)
        values["significance"] = np.where(total == 0, 0, total / (noise * np.sqrt(variance)))
        matched = covered & (values["significance"] >= criteria.significance)
        values["velocity_offset"] = np.where(matched, (bright * offset_kms).sum(axis=2) / bright.sum(axis=2), np.nan)
    is_lost = np.pad(~is_known, ((0, 0), (0, 0), (1, 1)))
    ends_bright = whole & (spectra > least[..., None]) & (is_lost[..., :-2] | is_lost[..., 2:])
    is_cut = covered & ((is_central & ~is_known).any(axis=2) | (matched & ends_bright.any(axis=2)))
    return {"covered": covered, "matched": matched, "is_cut": is_cut} | {
        name: np.where(covered, column, np.nan) for name, column in values.items()
    }


def _with_wings(window: np.ndarray, is_bright: np.ndarray) -> np.ndarray:
    """A window, grown to each side for as long as the samples are bright."""
    is_line = window | is_bright
    run = np.cumsum(~is_line, axis=2)
    first = np.take_along_axis(run, window.argmax(axis=2)[..., None], axis=2)
    return window | (is_line & (run == first))


def _noise_by_the_cube(sums: Partial) -> np.ndarray:
    """The rms of each mean spectrum."""
    independent = np.maximum(1, sums["on_map"] ** 2 / sums["squares"])
    return sums["noise"] / sums["on_map"] / np.sqrt(independent)


def _own_noise(spectra: np.ndarray) -> np.ndarray:
    """The same, by its own values below zero."""
    below = np.minimum(spectra, 0)
    return np.sqrt(np.sum(below**2, axis=2) / np.maximum((below < 0).sum(axis=2), 1))


@kernel
def _add_channel(
    image: np.ndarray,
    velocity: float,
    step_kms: float,
    share: float,
    spectrum: np.ndarray,
    pixel: np.ndarray,
    centre_kms: np.ndarray,
    weight: np.ndarray,
    total: np.ndarray,
    cover: np.ndarray,
) -> None:
    """total[spectrum, s] += weight image[pixel], where s is the sample nearest to the velocity less the centre.

    ``cover`` gets the weight alone, and a channel fills the ``share`` of a sample.
    """
    for entry in range(len(pixel)):
        sample = int(np.floor((velocity - centre_kms[entry]) / step_kms + 0.5)) + total.shape[1] // 2
        if 0 <= sample < total.shape[1] and not np.isnan(image[pixel[entry]]):
            total[spectrum[entry], sample] += share * weight[entry] * image[pixel[entry]]
            cover[spectrum[entry], sample] += share * weight[entry]
