"""Evaluations for the user's own cube: models like it, and absorbers planted in it."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from hisadask.config import Config
from hisadask.errors import HisaError
from hisadask.io.reading.grid import Grid
from hisadask.outputs.export.fits_writer import write_image
from hisadask.outputs.export.images import write_variable
from hisadask.pipeline.planning.inspection import Inspection
from hisadask.results.parts import slabs_of
from hisadask.sampling import Sampling
from hisadask.validation.skies.absorbers import Absorber, Absorption, Sizes, draw_absorbers
from hisadask.validation.skies.sky import PAPER_PUCKS, PAPER_SHAPE, Model, paper_volumes

TYPICAL_BRIGHT_K = 90.0
MOST_PUCKS = 20_000
PLANTED_SIZES, PLANTED_PUCKS = Sizes((1.0, 15.0), -1, (0.8, 6.0)), 300
"""Nearly all the paper's pucks are far below the beam, which tells little of one cube."""
PLANTING_MARGIN_K = 15.0
"""Absorbers are planted where the cube is at most this much fainter than the final cut."""


def model_like(cube: Inspection, config: Config, seed: int, shape: tuple[int, int, int] | None = None) -> Model:
    """A model with a cube's pixels, beam, channels and noise, and about the paper's number of voxels."""
    sampling, quiet = replace(cube.sampling, flipped=(False, False, False)), cube.noise["quiet_k"]
    if quiet is None:
        raise HisaError(f"{cube.name}: its noise cannot be measured, so no model can be like it")
    nv = int(np.clip(round(PAPER_SHAPE[0] * Sampling().channel_kms / sampling.channel_kms), 32, 512))
    side = int(np.clip(400 / sampling.pixel_y_arcmin, 64, np.sqrt(np.prod(PAPER_SHAPE) / nv)))
    shape = shape or (nv, side, side)
    growth = max(0.0, ((cube.noise["bright_k"] or quiet) / quiet - 1) * 100 / TYPICAL_BRIGHT_K)
    given = config.spectral.given("noise_fwhm_channels")
    return Model(
        seed,
        shape,
        sampling,
        pucks=MOST_PUCKS if PAPER_PUCKS * paper_volumes(shape, sampling) > MOST_PUCKS else None,
        noise_k=round(quiet, 4),
        noise_growth=round(growth, 3),
        noise_fwhm_channels=round(cube.correlation.velocity.fwhm, 2) if given is None else given,
        empty_ends=cube.has_empty_third,
    )


def absorbers_for(baseline: Any, config: Config, seed: int) -> list[Absorber]:
    """Pucks, wherever a result's cube is bright enough to show them."""
    sampling, shape = Grid.of_dataset(baseline).sampling(), baseline.t_obs.shape
    count = min(10 * MOST_PUCKS, max(16, round(PLANTED_PUCKS * paper_volumes(shape, sampling))))
    bounds = np.array([[0, length - 1.0] for length in shape])
    drawn = draw_absorbers(np.random.default_rng(seed), (count, 0), bounds, sampling, sizes=PLANTED_SIZES)
    k, y, x = np.rint([[each.channel, each.y, each.x] for each in drawn]).astype(int).T
    brightness = np.empty(len(drawn))
    for channels, slab in slabs_of(baseline[["t_obs"]]):
        here = (k >= channels.start) & (k < channels.stop)
        brightness[here] = slab["t_obs"][k[here] - channels.start, y[here], x[here]]
    least = config.extraction.t_crit_k - PLANTING_MARGIN_K
    if not (brightness >= least).any():
        raise HisaError(
            f"{baseline.attrs['name']}: too little of the cube reaches {least:g} K for absorbers to be planted in it"
        )
    return [each for each, value in zip(drawn, brightness, strict=True) if value >= least]


def write_planted(path: str, baseline: Any, absorbers: list[Absorber]) -> None:
    """Write a result's cube with absorbers added."""
    grid = Grid.of_dataset(baseline)
    absorption, header = Absorption(absorbers, grid.shape[1:], grid.sampling()), grid.header()
    header.extend(fits.Header({"BUNIT": "K", "HISTORY": "Model absorbers were added to this cube by hisadask."}))
    planes = (
        image + absorption.channel(k)[0]
        for channels, slab in slabs_of(baseline[["t_obs"]])
        for k, image in enumerate(slab["t_obs"], channels.start)
    )
    write_image(path, header, grid.shape, "float32", planes)


def write_weight(path: str, baseline: Any) -> str | None:
    """Write a result's weight map, if it has one, on its own grid."""
    if "weight" not in baseline:
        return None
    write_variable(Path(path), baseline, "weight")
    return path
