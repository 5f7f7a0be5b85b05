"""The paper's steps, one at a time, on an xarray cube. Together they give pass 1 of a run."""

from collections.abc import Callable
from typing import Any

import dask
import dask.array
import numpy as np
import xarray as xr

from hisadask.api.options import ConfigLike, as_config
from hisadask.config import Config
from hisadask.errors import HisaError
from hisadask.finders.extraction.in_memory import extract_cube, labels_of_cube
from hisadask.finders.search import spectral
from hisadask.finders.search.channel_bins import ChannelBins
from hisadask.finders.search.correlation import Correlation
from hisadask.finders.search.cube_noise import CubeNoise, measure_noise
from hisadask.finders.search.spatial import MapSearch
from hisadask.finders.search.spectral_stop import spectral_noise
from hisadask.io.reading.cube import read_cube
from hisadask.io.reading.grid import Grid
from hisadask.io.store.layout import Layout
from hisadask.io.store.variables import CUBE, VARIABLES
from hisadask.sampling import Sampling


def spectral_search(cube: xr.DataArray, *, config: ConfigLike = None) -> xr.DataArray:
    """Search each spectrum for narrow dips (section 2.2 of the paper).

    Parameters
    ----------
    cube
        Brightness on (velocity, y, x), as ``open_cube`` gives it, or any xarray cube that ``run`` takes.
    config
        The parameters: a Config, a TOML file or a mapping.

    Returns
    -------
    The amplitude of the fitted lines in K, smoothed and culled: positive where the search flags a voxel, and 0
    elsewhere. It is lazy if ``cube`` is a Dask array.

    Examples
    --------
    >>> amplitude = hisadask.spectral_search(hisadask.open_cube("cube.fits"))
    >>> bool(amplitude.max() > 10)
    True
    """
    t_obs, own_sampling = _in_kelvin(cube, as_config(config))
    bins, averaged, sampling, chosen = _as_searched(t_obs, own_sampling, as_config(config))
    tile = Layout.choose(averaged.shape).tile
    noise, (reach_y, reach_x) = _noise_of(averaged, sampling), spectral.halo(chosen.spectral, sampling)

    def column(y: int, x: int) -> Any:
        rows, columns = slice(max(0, y - reach_y), y + tile + reach_y), slice(max(0, x - reach_x), x + tile + reach_x)
        block = averaged[:, rows, columns]
        searched = dask.delayed(_search_spectra)(block, noise.within(rows, columns), chosen, sampling)
        whole = dask.array.from_delayed(searched, block.shape, np.float32)
        return whole[:, y - rows.start :, x - columns.start :][:, :tile, :tile]

    _, ny, nx = t_obs.shape
    amplitude = dask.array.block([[column(y, x) for x in range(0, nx, tile)] for y in range(0, ny, tile)])
    return _described(
        t_obs, _repeated(amplitude, bins), "spectral_amplitude", "amplitude found by the spectral search", cube
    )


def spatial_search(cube: xr.DataArray, *, config: ConfigLike = None) -> xr.DataArray:
    """Search each channel map for dark patches (section 2.3 of the paper).

    Parameters
    ----------
    cube, config
        As for ``spectral_search``.

    Returns
    -------
    U - O of the suspected pixels in K, smoothed and culled: positive where the search flags a voxel, and 0
    elsewhere. It is lazy if ``cube`` is a Dask array.

    Examples
    --------
    >>> amplitude = hisadask.spatial_search(hisadask.open_cube("cube.fits"))
    >>> amplitude.dims, amplitude.attrs["units"]
    (('velocity', 'y', 'x'), 'K')
    """
    t_obs, own_sampling = _in_kelvin(cube, as_config(config))
    bins, averaged, sampling, chosen = _as_searched(t_obs, own_sampling, as_config(config))
    slabs = averaged.rechunk((Layout.choose(averaged.shape).slab, -1, -1))
    correlation = _noise_of(averaged, sampling).correlation if chosen.spectral.measures_noise else None
    options = {"correlation": correlation, "config": chosen, "sampling": sampling}
    amplitude = slabs.map_blocks(_search_maps, dtype=np.float32, meta=np.zeros((0, 0, 0), np.float32), **options)
    return _described(
        t_obs, _repeated(amplitude, bins), "spatial_amplitude", "amplitude found by the spatial search", cube
    )


def extract(
    cube: xr.DataArray,
    spectral: xr.DataArray | None = None,
    spatial: xr.DataArray | None = None,
    *,
    weight: xr.DataArray | np.ndarray | None = None,
    config: ConfigLike = None,
) -> xr.Dataset:
    """Join the two searches into features, and interpolate T_U across them (section 2.4 of the paper).

    A feature may span the cube, so this is one task that holds it all. Use ``run`` for a whole mosaic.

    Parameters
    ----------
    cube, config
        As for ``spectral_search``.
    spectral, spatial
        What the two searches gave; by default they are made here. A voxel is flagged where one is above 0.
    weight
        A map (y, x) from 0 to 1. Sight lines under ``extraction.min_weight`` get no HISA.

    Returns
    -------
    ``spectral_amplitude`` and ``spatial_amplitude``; ``amplitude``, which is T_U - T_obs where both searches found
    HISA; and ``t_obs``, ``delta_t``, ``t_u`` and ``label`` as in a result. They are lazy if ``cube`` is.

    Examples
    --------
    >>> found = hisadask.extract(hisadask.open_cube("cube.fits")).compute()
    >>> bool((found.spectral_amplitude.where(found.amplitude > 0, 1) > 0).all())
    True
    """
    chosen = as_config(config)
    t_obs, sampling = _in_kelvin(cube, chosen)
    searches: dict[str, tuple[xr.DataArray | None, Callable[..., xr.DataArray]]] = {
        "spectral_amplitude": (spectral, spectral_search),
        "spatial_amplitude": (spatial, spatial_search),
    }
    found = t_obs.to_dataset(promote_attrs=True)
    for name, (given, search) in searches.items():
        amplitude = search(cube, config=chosen) if given is None else given
        if dict(amplitude.sizes) != dict(t_obs.sizes):
            raise HisaError(f"the {name} has the sizes {dict(amplitude.sizes)}, and the cube {dict(t_obs.sizes)}")
        found[name] = amplitude.variable.transpose(*CUBE)
    if weight is not None and np.shape(weight) != t_obs.shape[1:]:
        raise HisaError(f"the weight has the shape {np.shape(weight)}, and the cube's maps {t_obs.shape[1:]}")

    flags = (found[name].data > 0 for name in searches)
    weights = None if weight is None else np.asarray(weight, np.float32)
    extracted = dask.delayed(_extract, nout=2)(t_obs.data, *flags, weights, chosen, sampling)
    for name, part in zip(("delta_t", "label"), extracted, strict=True):
        values = dask.array.from_delayed(part, t_obs.shape, VARIABLES[name].dtype)
        found[name] = CUBE, values, VARIABLES[name].attributes
    found["t_u"] = CUBE, found.t_obs.data - found.delta_t.data, VARIABLES["t_u"].attributes
    found["amplitude"] = CUBE, 0 - found.delta_t.data, {"units": "K", "long_name": "amplitude found by both searches"}
    return found if cube.chunks else found.compute()


def _in_kelvin(cube: xr.DataArray, config: Config) -> tuple[xr.DataArray, Sampling]:
    """The cube as a run would read it, lazily."""
    if not isinstance(cube, xr.DataArray):
        raise HisaError(f"a step takes an xarray DataArray, such as open_cube gives, not a {type(cube).__name__}")
    t_obs = read_cube(cube, config.input).to_xarray()
    return t_obs, Grid.of_dataset(t_obs).sampling()


def _as_searched(t_obs: xr.DataArray, sampling: Sampling, config: Config) -> tuple[ChannelBins, Any, Sampling, Config]:
    """The bins of channels that a run would search, and the cube, its sampling and the parameters in them."""
    bins, averaged = ChannelBins.of(len(t_obs), sampling, config), t_obs.data
    if bins.factor > 1:
        by_bin = averaged.rechunk((tuple(np.bincount(bins.bin_of_channel).tolist()), -1, -1))
        averaged = by_bin.map_blocks(_mean_of_bin, bins, chunks=(1, *t_obs.shape[1:]), dtype=np.float32)
    return bins, averaged, bins.sampling(sampling), bins.config(config)


def _mean_of_bin(maps: np.ndarray, bins: ChannelBins) -> np.ndarray:
    return bins.mean(maps)[None]


def _repeated(averaged: Any, bins: ChannelBins) -> Any:
    return averaged[bins.bin_of_channel] if bins.factor > 1 else averaged


def _extract(
    t_obs: np.ndarray,
    by_spectra: np.ndarray,
    by_maps: np.ndarray,
    weight: np.ndarray | None,
    config: Config,
    sampling: Sampling,
) -> tuple[np.ndarray, np.ndarray]:
    """The cubes delta_t and label."""
    bins = ChannelBins.of(len(t_obs), sampling, config)
    averaged = bins.averaged(t_obs)
    by_spectra, by_maps = (bins.averaged(flags) > 0 for flags in (by_spectra, by_maps))
    delta_t = extract_cube(averaged, by_spectra, by_maps, weight, config.extraction, bins.sampling(sampling))
    if bins.factor > 1:
        where, values, _ = bins.spread(np.argwhere(delta_t < 0), delta_t[delta_t < 0])
        delta_t = np.zeros(t_obs.shape, np.float32)
        delta_t[tuple(where.T)] = values
        delta_t[np.isnan(t_obs)] = 0
    return delta_t, labels_of_cube(delta_t)


def _noise_of(t_obs: Any, sampling: Sampling) -> Any:
    """The cube's ``CubeNoise``, delayed."""
    return dask.delayed(measure_noise, pure=True)(t_obs, sampling)


def _search_spectra(block: np.ndarray, noise: CubeNoise, config: Config, sampling: Sampling) -> np.ndarray:
    judged = spectral_noise(block, noise, config.spectral, sampling)
    return spectral.flag_spectra(block, judged, config.spectral, sampling, dtype=np.float32)


def _search_maps(slab: np.ndarray, correlation: Correlation | None, config: Config, sampling: Sampling) -> np.ndarray:
    search = MapSearch(slab.shape[1:], config.spatial, sampling, correlation, np.float32)
    return np.stack([search.flag(image, search.noise(image)).copy() for image in slab])


def _described(t_obs: xr.DataArray, values: Any, name: str, meaning: str, given: xr.DataArray) -> xr.DataArray:
    amplitude = t_obs.copy(data=values).rename(name).assign_attrs(long_name=meaning)
    return amplitude if given.chunks else amplitude.compute()
