"""The parts of a FITS mask, or of a map or a cube of labels, on any grid."""

import math
import warnings
from typing import NamedTuple

import numpy as np
from astropy.io import fits
from scipy import ndimage

from hisadask.config import InputConfig
from hisadask.errors import warn
from hisadask.io.reading.axes import identify
from hisadask.io.reading.cube import Planes
from hisadask.io.reading.hdus import open_image
from hisadask.io.reading.notes import Notes
from hisadask.io.reading.sky_axes import SkyGrid, read_sky_axes
from hisadask.io.reading.spectral_axis import read_spectral_axis
from hisadask.sampling import FWHM_PER_SIGMA

SLAB_VOXELS, MOST_LABEL = 2**24, 2**24
"""Images are read as float32, which holds whole numbers up to the second."""


class LabelledPart(NamedTuple):
    """The pixels of one label. For a cube, the mean and the FWHM of its voxels' velocities; else NaN."""

    label: int
    sky: SkyGrid
    y: np.ndarray
    x: np.ndarray
    velocity_kms: float
    width_kms: float


def is_image(path: str) -> bool:
    """Whether a file is FITS with an image, rather than a table in any form."""
    try:
        with warnings.catch_warnings(action="ignore"), fits.open(path) as hdus:
            return any(hdu.is_image and len(hdu.shape) >= 2 for hdu in hdus)
    except Exception:  # whatever else it is, the reader of tables names the cause
        return False


def labelled_parts(path: str) -> tuple[list[LabelledPart], str]:
    """By rising label, and the frame of their velocities. A mask of one value has a part for each connected piece."""
    notes, config = Notes(path, takes_options=False), InputConfig()
    image, header = open_image(path, notes, None, 2)
    is_cube = sum(length > 1 for length in image.shape) > 2
    axes = identify(header, image.shape, notes, cube=is_cube)
    shape = image.shape[-axes.spectral] if is_cube else 1, image.shape[-axes.latitude], image.shape[-axes.longitude]
    sky = read_sky_axes(header, axes, shape[1:], config.car_reading, notes)
    velocity, frame = np.full(1, np.nan), ""
    if is_cube:
        spectral = read_spectral_axis(header, axes.spectral, config, notes, False)
        velocity, frame = spectral.velocities(shape[0]), spectral.frame
    window = slice(0, shape[0]), slice(0, shape[1]), slice(0, shape[2])
    where, labels = _labelled_voxels(Planes(image, axes, window, np.ones(shape[0]), False), shape, notes)
    for note in notes.warnings:
        warn(note.kind, f"{path}: {note}")

    channel, y, x = np.unravel_index(where, shape)
    if (labels == labels[0]).all():
        labels = _pieces(channel, y, x)
    order = np.argsort(labels, kind="stable")
    numbers, starts = np.unique(labels[order], return_index=True)
    parts = []
    for label, own in zip(numbers.tolist(), np.split(order, starts[1:]), strict=True):
        speeds, pixels = velocity[channel[own]], np.unique(where[own] % (shape[1] * shape[2]))
        width_kms = math.hypot(FWHM_PER_SIGMA * speeds.std(), np.ptp(velocity[:2]))
        parts.append(LabelledPart(label, sky, *np.divmod(pixels, shape[2]), float(speeds.mean()), width_kms))
    return parts, frame


def _labelled_voxels(planes: Planes, shape: tuple[int, int, int], notes: Notes) -> tuple[np.ndarray, np.ndarray]:
    """Their flat indices and labels. The background is 0 or blank; or -1, as in astrodendro, if that is commoner."""
    depth = max(1, SLAB_VOXELS // (shape[1] * shape[2]))
    slabs = [(start, min(shape[0], start + depth)) for start in range(0, shape[0], depth)]
    first = planes.read(*slabs[0])
    least = 0 if np.sum(first == -1) > np.sum(first == 0) else 1
    where, labels = [], []
    for start, stop in slabs:
        values = (planes.read(start, stop) if start else first).ravel()
        if ((values != np.rint(values)) & np.isfinite(values)).any() or (values >= MOST_LABEL).any():
            raise notes.refuse(
                f"a mask or labels must be whole numbers under {MOST_LABEL:,}; is this an image of data?"
            )
        index = np.flatnonzero(values >= least)
        where.append(index + start * shape[1] * shape[2])
        labels.append(values[index].astype(np.int32))
    if not sum(map(len, labels)):
        raise notes.refuse("no pixel has a label above 0")
    return np.concatenate(where), np.concatenate(labels)


def _pieces(*axes: np.ndarray) -> np.ndarray:
    """For some voxels, the number of the connected piece that each lies in."""
    index = tuple(along - along.min() for along in axes)
    mask = np.zeros([along.max() + 1 for along in index], bool)
    mask[index] = True
    return ndimage.label(mask, np.ones((3, 3, 3)))[0][index]
