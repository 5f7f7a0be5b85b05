"""A user's own box of gas, from an npz or HDF5 file, as the gas of a model sky.

The file holds ``density``, ``velocity``, ``temperature`` and ``cell_size``, and perhaps ``distance``. Each states its
unit: as a text named ``<name>_unit``, or in HDF5 as its attribute ``unit`` or ``units``.
"""

import math
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import constants, units

from hisadask.errors import HisaError
from hisadask.sampling import Sampling
from hisadask.validation.skies.fluid import (
    MOST_BOXES_IN_ARM,
    WIDEST_KMS,
    Arms,
    Placed,
    Stack,
    cells_seen,
    mean_peak_k,
    stack_arms,
    views_of,
)
from hisadask.validation.skies.simulation import Box

UNITS = {"density": "cm-3", "velocity": "km/s", "temperature": "K", "cell_size": "pc", "distance": "pc"}
MASS_PER_ATOM = 1.4 * constants.m_p
"""For each atom of hydrogen, with its helium."""
BRIGHT_ENOUGH = 0.7
"""A box whose own mean spectrum reaches this share of the model's peak is seen once, as it is."""
MOST_PARTS, MOST_BYTES = 32, 1e9
MOST_LOST, MOST_COLUMN_CM2 = 0.01, 1e23


def read_box(path: str) -> tuple[Box, float | None]:
    """The gas, at rest on the whole, and its distance in pc if the file gives one."""
    held = _read_arrays(path)
    if missing := [name for name in UNITS if name not in held and name != "distance"]:
        raise HisaError(f"{path}: it has no {' and no '.join(missing)}; it holds {', '.join(held) or 'nothing'}")
    values = {name: _in_our_unit(path, name, held) for name in UNITS if name in held}

    density, velocity, temperature = values["density"], values["velocity"], values["temperature"]
    if density.ndim != 3 or temperature.shape != density.shape:
        raise HisaError(f"{path}: density {density.shape} and temperature {temperature.shape} must be one 3-D shape")
    if velocity.shape not in (density.shape, (3, *density.shape)):
        raise HisaError(f"{path}: velocity is {velocity.shape}; wanted {density.shape} or {(3, *density.shape)}")
    if density.min() < 0 or not density.any() or temperature.min() <= 0:
        raise HisaError(f"{path}: the temperature must be above 0, and the density not negative nor 0 everywhere")
    for name in {"cell_size", "distance"} & set(values):
        if values[name].size != 1 or values[name].item() <= 0:
            raise HisaError(f"{path}: {name} must be one number above 0")

    velocity = -velocity.reshape(-1, *density.shape)  # a model's channels run from high velocity to low
    velocity -= ((velocity * density).sum(axis=(1, 2, 3)) / density.sum())[:, None, None, None]
    if (lost := density[abs(velocity[0]) > WIDEST_KMS].sum() / density.sum()) > MOST_LOST:
        raise HisaError(
            f"{path}: {lost:.0%} of its gas moves at over {WIDEST_KMS:g} km/s from the mean, and would be left out; "
            "check the unit of velocity"
        )
    if (column := density.sum(axis=0).mean() * values["cell_size"].item() * units.pc.to("cm")) > MOST_COLUMN_CM2:
        raise HisaError(f"{path}: its mean column is {column:.1g} cm-2; check the units of density and cell_size")
    box = Box(density, velocity, temperature, values["cell_size"].item())
    return box, values["distance"].item() if "distance" in values else None


def stack_of_file(rng: np.random.Generator, path: str, arms: Arms, shape: tuple[int, ...], sampling: Sampling) -> Stack:
    """The box alone if it is bright enough, at the middle of the ``arms``; or else as many copies as they need."""
    box, distance_pc = read_box(path)
    cells = box.density_cm3.shape
    if distance_pc:
        cell_arcmin = math.degrees(box.cell_pc / distance_pc) * 60
    else:
        filling = shape[0] * sampling.pixel_y_arcmin / cells[1], shape[1] * sampling.pixel_x_arcmin / cells[2]
        cell_arcmin = min(sampling.beam_arcmin, max(filling))

    whole = views_of([box], sampling.channel_kms)[0]()
    own_k = mean_peak_k(whole) if whole.slabs else 0.0
    copies = max(arms.peaks_k) / max(own_k, 1e-9)
    if copies > MOST_BOXES_IN_ARM / 2:
        raise HisaError(
            f"{path}: its gas shines at only {own_k:.2g} K, too faint to stack into a bright sky; "
            "check the units of density and cell_size"
        )
    affordable = MOST_BYTES / (4 * whole.slabs[0].tau.nbytes * len(box.velocity_kms))
    views = views_of([box], sampling.channel_kms, max(1, int(min(MOST_PARTS / max(1, copies), affordable))))
    if copies * BRIGHT_ENOUGH <= 1:
        middle = round(sampling.channels(float(np.mean(arms.centres_kms))))
        placed = Placed(views[0](), middle, cells_seen(whole, shape, sampling, cell_arcmin))
        return Stack([placed], shape, sampling.channel_kms)
    cell_beams = cell_arcmin / sampling.beam_arcmin
    return stack_arms(rng, views, Arms(arms.centres_kms, arms.peaks_k, cell_beams=(cell_beams,) * 2), shape, sampling)


def _in_our_unit(path: str, name: str, held: Mapping[str, Any]) -> np.ndarray:
    if f"{name}_unit" not in held:
        raise HisaError(f"{path}: {name} has no unit; add a text {name}_unit, such as {UNITS[name]!r}")
    stated = np.ravel(held[f"{name}_unit"])[0]
    stated = stated.decode(errors="replace") if isinstance(stated, bytes) else str(stated)
    values = np.asarray(held[name])
    if values.dtype.kind not in "fiu" or not values.size or not np.isfinite(values).all():
        raise HisaError(f"{path}: {name} must hold only finite numbers")
    try:
        values, unit = values.astype(float), units.Unit(stated.strip())
        if isinstance(unit, units.FunctionUnitBase):  # such as dex(K)
            values, unit = unit.to_physical(values), unit.physical_unit
        if name == "density" and unit.is_equivalent("g/cm3"):
            unit = units.Unit(unit / MASS_PER_ATOM)
        return np.asarray(values * unit.to(UNITS[name]))
    except ValueError:
        raise HisaError(f"{path}: {stated!r} is no unit of {name}; write it like {UNITS[name]!r}") from None


def _read_arrays(path: str) -> dict[str, Any]:
    """Everything at the top of the file, by its name in lower case."""
    try:
        with open(path, "rb") as file:
            is_npz = file.read(2) == b"PK"
        if not is_npz:
            return _read_hdf5(path)
        with np.load(path, allow_pickle=False) as archive:
            return {_plain(name): archive[name] for name in archive}
    except (OSError, ValueError, zipfile.BadZipFile) as error:
        raise HisaError(f"{path}: cannot be read as npz or HDF5: {error}") from None


def _read_hdf5(path: str) -> dict[str, Any]:
    try:
        import h5py
    except ImportError:
        raise HisaError(f"{path} is not npz, and HDF5 needs h5py: pip install 'hisadask[hdf5]'") from None
    with h5py.File(path, "r") as file:
        held = {_plain(name): value for name, value in file.attrs.items()}
        for name, dataset in file.items():
            if isinstance(dataset, h5py.Dataset):
                is_wanted = _plain(name).removesuffix("_unit") in UNITS
                held[_plain(name)] = dataset[()] if is_wanted else None
                stated = [dataset.attrs[key] for key in ("unit", "units") if key in dataset.attrs]
                held |= {f"{_plain(name)}_unit": stated[0]} if stated else {}
        return held


def _plain(name: str) -> str:
    return name.lower().replace("_units", "_unit")
