"""The grid of the survey-wide maps: linear in l, b and v, and in step with the first mosaic."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from astropy.io import fits

from hisadask.errors import HisaError
from hisadask.io.reading.grid import Grid
from hisadask.io.reading.sky_axes import SkyGrid
from hisadask.results.patches.placement import ALIGNED


def survey_grid(grids: Sequence[Grid]) -> Grid:
    """A grid that covers every mosaic."""
    first, edges = grids[0], [grid.sky.outline() for grid in grids]
    cards = dict(first.sky.cards)
    steps = (
        np.abs([cards["CDELT2"], cards["CDELT1"]])
        if first.sky.is_separable
        else np.full(2, min(first.sky.pixel_arcmin()) / 60)
    )
    anchor_l, anchor_b = (float(each) for each in first.sky.galactic(first.shape[1] // 2, first.shape[2] // 2))
    glon, glat = (np.concatenate([edge[axis] for edge in edges]) for axis in (0, 1))
    glon, glat = np.sort(glon[np.isfinite(glon)]), glat[np.isfinite(glat)]
    start = glon[(np.argmax(np.diff(glon, append=glon[0] + 360)) + 1) % len(glon)] - 1e-6  # after the widest gap
    west, east = (round((each - (anchor_l - start) % 360) / steps[1]) for each in (0, ((glon - start) % 360).max()))
    low, high = (round((each - anchor_b) / steps[0]) for each in (glat.min(), glat.max()))
    middle = (west + east) // 2
    header = fits.Header({"CTYPE1": "GLON-CAR", "CTYPE2": "GLAT-CAR", "CUNIT1": "deg", "CUNIT2": "deg"})
    header.update(CRVAL1=(anchor_l + middle * steps[1]) % 360, CRPIX1=east - middle + 1.0, CDELT1=-steps[1])
    header.update(CRVAL2=0.0, CRPIX2=1 - low - anchor_b / steps[0], CDELT2=steps[0])

    step, origin = first.spectral.step_kms, first.velocity[0]
    ends = np.rint((np.concatenate([grid.velocity[[0, -1]] for grid in grids]) - origin) / step)
    spectral = replace(
        first.spectral, ctype=first.spectral.ctype[:4], reference_kms=origin, reference_pixel=1 - ends.min()
    )
    return Grid(SkyGrid.of(header, (high - low + 1, east - west + 1)), spectral, int(np.ptp(ends)) + 1, first.beam)


def check_frames(names: Sequence[str], grids: Sequence[Grid]) -> None:
    """Refuse mosaics whose velocities mean different things."""
    kinds = {
        f"{grid.spectral.frame or 'an unnamed frame'}, {grid.spectral.ctype[:4]}": name
        for name, grid in zip(names, grids, strict=True)
    }
    if len(kinds) > 1:
        listed = " and ".join(f"{name} ({kind})" for kind, name in kinds.items())
        raise HisaError(
            f"{listed} differ in velocity frame or convention, so they cannot be one survey; use hisadask run"
        )


def lines_up(grid: Grid, survey: Grid) -> bool:
    """Whether a mosaic's voxels are voxels of the survey's grid."""
    y, x = np.array(
        survey.sky.pixel(*grid.sky.galactic(*np.meshgrid([0, 1, grid.shape[1] - 1], [0, 1, grid.shape[2] - 1])))
    )
    channel = (grid.velocity - survey.velocity[0]) / survey.spectral.step_kms
    steps = np.abs([y[0, 1] - y[0, 0], x[1, 0] - x[0, 0], channel[1] - channel[0]])
    return all((abs(each - each.round()) < ALIGNED).all() for each in (y, x, channel)) and np.allclose(
        steps, 1, atol=ALIGNED
    )
