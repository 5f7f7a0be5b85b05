"""Model CO for a model sky, and the list of clouds that a CO survey would give.

It is a stand-in, with no chemistry: the deeper absorption glows, and so do a few far clouds, which absorb nothing.
"""

from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table
from scipy import ndimage

from hisadask.config import InputConfig
from hisadask.io.reading.cube import read_cube
from hisadask.outputs.export.fits_writer import write_image
from hisadask.validation.skies.model_files import co_header, co_paths, truth_path

DARK_K, K_PER_K, NOISE_K = 12.0, 0.3, 0.15
"""CO shines where the absorption is deeper than the first, by the second for each further K."""
SMOOTHING, FAR_CLOUDS, FAR_K, FAR_SIGMAS = (0.7, 2.0, 2.0), 3, 4.0, (1.3, 7.0, 7.0)
LISTED_K, APART, RIM = 1.5, (9, 41, 41), 10
"""A cloud is listed at each peak that is so bright, the brightest in such a box, and so many pixels from the edge."""


def write_model_co(path: Path, seed: int) -> None:
    """Write the CO cube and its list beside a model file that has its truth."""
    header, (cube_path, list_path) = fits.getheader(path), co_paths(path)
    depth_k, rng = -fits.getdata(truth_path(path))[0].astype(np.float32), np.random.default_rng((seed, 115))
    glow = ndimage.gaussian_filter(K_PER_K * np.maximum(0, depth_k - DARK_K), SMOOTHING)
    glow += _far_clouds(rng, np.nan_to_num(fits.getdata(path)[0]), depth_k)
    header = co_header(header)
    header["OBJECT"] = f"Model CO, seed {seed}"
    noisy = (image + rng.normal(0, NOISE_K, image.shape) for image in glow)
    write_image(cube_path, header, (1, *glow.shape), "int16", noisy)

    grid = read_cube(path, InputConfig()).grid
    is_peak = (glow == ndimage.maximum_filter(glow, APART)) & (glow > LISTED_K)
    channel, y, x = np.nonzero(is_peak & ndimage.binary_erosion(np.ones(glow.shape[1:]), iterations=RIM))
    glon, glat = np.round(grid.sky.galactic(y, x), 3)
    names = [f"CO-{number}" for number in range(1, len(y) + 1)]
    columns = {"name": names, "glon": glon, "glat": glat, "velocity": grid.velocity[channel].round(1)}
    Table(columns).write(list_path, overwrite=True)


def _far_clouds(rng: np.random.Generator, t_obs: np.ndarray, depth_k: np.ndarray) -> np.ndarray:
    """They lie where the emission is bright, and no gas absorbs nearby."""
    is_clear = ndimage.uniform_filter(depth_k, (5, 31, 31)) < 1
    is_bright = ndimage.uniform_filter(t_obs, (3, 15, 15)) > np.percentile(t_obs, 85)
    places, glow = np.argwhere(is_clear & is_bright), np.zeros(depth_k.shape, np.float32)
    for place in places[rng.permutation(len(places))[:FAR_CLOUDS]]:
        axes = np.indices(glow.shape, sparse=True)
        squares = sum(((axes[axis] - place[axis]) / sigma) ** 2 for axis, sigma in enumerate(FAR_SIGMAS))
        glow += FAR_K * np.exp(-0.5 * squares)
    return glow
