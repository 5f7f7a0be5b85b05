"""Model skies as CGPS-style FITS files, each with its truth."""

import json
import os
from contextlib import ExitStack
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table

from hisadask.errors import HisaError
from hisadask.io.reading.companions import CGPS_ENDINGS
from hisadask.io.reading.cube import stem_of
from hisadask.io.reading.rest_frequency import C_KMS, CO_HZ, HI_HZ
from hisadask.io.reading.spectral_axis import AMBIGUOUS_STEPS
from hisadask.io.store import files
from hisadask.outputs.export.fits_writer import image_writer, write_image
from hisadask.sampling import Sampling
from hisadask.validation.skies.absorbers import Absorber
from hisadask.validation.skies.sky import Model, Sky
from hisadask.version import __version__

ORIGIN = "hisadask model"
CENTRE = (120.75, 0.0, -40.0)
"""Longitude, latitude and velocity of the middle of a model."""
NOT_IN_THE_CGPS = ("RESTFRQ", "SPECSYS", "BMAJ", "BMIN", "BPA")
UNITS = {"diameter_arcmin": "arcmin", "fwhm_kms": "km/s", "depth_k": "K", "length_arcmin": "arcmin", "angle_rad": "rad"}


def model_header(model: Model, centre: tuple[float, float, float] = CENTRE) -> fits.Header:
    """Four axes and scaled integers, as in the CGPS, and no card that it lacks. The grid is linear by any reading.

    The beam is not the CGPS's, so HISTORY gives it. Only channels too narrow to show their unit get a CUNIT3.
    """
    sampling, (nv, ny, nx) = model.sampling, model.shape
    step_l = sampling.pixel_x_arcmin / 60 / np.cos(np.radians(centre[1]))
    header = fits.Header({"OBJECT": f"Model sky, seed {model.seed}", "ORIGIN": ORIGIN, "BUNIT": "K"})
    for axis, cards in enumerate(
        (
            ("GLON-CAR", centre[0], nx // 2 + 1, -step_l),
            ("GLAT-CAR", 0.0, ny // 2 + 1 - centre[1] * 60 / sampling.pixel_y_arcmin, sampling.pixel_y_arcmin / 60),
            ("VELO-LSR", centre[2] * 1e3, nv // 2 + 1, -sampling.channel_kms * 1e3),
            ("STOKES", 1, 1, 1),
        ),
        1,
    ):
        header[f"CTYPE{axis}"] = cards[0]
        header.update(
            {f"{name}{axis}": float(value) for name, value in zip(("CRVAL", "CRPIX", "CDELT"), cards[1:], strict=True)}
        )
    header["OBSFREQ"] = HI_HZ
    if abs(header["CDELT3"]) <= AMBIGUOUS_STEPS[1]:
        header["CUNIT3"] = "m/s"
    header.update(BSCALE=0.05 if model.continuum else 0.01, BZERO=100.0, BLANK=-32767)
    header["HISTORY"] = f"A model, not an observation. Made by hisadask {__version__} from:"
    header["HISTORY"] = _recipe(model)
    header["HISTORY"] = f"The model's beam is {sampling.beam_arcmin} arcmin."
    return header


def co_header(header: fits.Header) -> fits.Header:
    """From the HI's. Like the CGPS's CO it has no rest frequency or beam, but OBSFREQ, in the middle of the band."""
    needs_unit = header.get("CUNIT3") != "m/s" or abs(header["CDELT3"]) <= AMBIGUOUS_STEPS[1]
    absent = NOT_IN_THE_CGPS if needs_unit else (*NOT_IN_THE_CGPS, "CUNIT3")
    cards = fits.Header([card for card in header.copy().cards if card.keyword not in absent])
    cards["OBSFREQ"] = CO_HZ * (1 - header["CRVAL3"] / 1e3 / C_KMS)
    return cards


def continuum_header(header: fits.Header) -> fits.Header:
    """From the HI's. Like the CGPS's continuum it has a FREQ axis of one plane, and no rest frequency or beam."""
    cards = _unscaled(header.copy(), *NOT_IN_THE_CGPS, "CUNIT3")
    cards.update(CTYPE3="FREQ", CRVAL3=HI_HZ, CRPIX3=1.0, CDELT3=1.0, OBSFREQ=HI_HZ)
    return cards


def truth_path(path: files.Location) -> Path:
    """Where the true delta_t of a model file lies."""
    return Path(path).with_name(f"{stem_of(os.fspath(path))}_truth.fits")


def absorbers_path(path: files.Location) -> Path:
    """Where the list of a model file's absorbers lies."""
    return Path(path).with_name(f"{stem_of(os.fspath(path))}_absorbers.ecsv")


def weight_path(path: files.Location) -> Path:
    """Where a model file's weight map lies; for a CGPS name, where a run finds it."""
    return Path(path).with_name(f"{stem_of(os.fspath(path)).removesuffix('_image')}_wght.fits")


def continuum_path(path: files.Location) -> Path:
    """Where a model file's continuum map lies; for a CGPS name, where a run finds it."""
    stem = stem_of(os.fspath(path))
    is_cgps_name = stem.endswith("_HI_line_image")
    name = stem.removesuffix("HI_line_image") + CGPS_ENDINGS["continuum"] if is_cgps_name else f"{stem}_continuum"
    return Path(path).with_name(f"{name}.fits")


def co_paths(path: files.Location) -> tuple[Path, Path]:
    """Where a model file's CO cube lies, and its list of CO clouds."""
    stem = stem_of(os.fspath(path))
    return Path(path).with_name(f"{stem}_co.fits"), Path(path).with_name(f"{stem}_co_clouds.csv")


def paths_of(path: files.Location, model: Model, truth: bool = True) -> list[Path]:
    """All the files of a model."""
    paths = [Path(path), truth_path(path), absorbers_path(path)] if truth else [Path(path)]
    if model.weighted:
        paths.append(weight_path(path))
    if model.continuum:
        paths.append(continuum_path(path))
    return paths


def write_model(
    path: files.Location,
    model: Model = Model(),
    *,
    header: fits.Header | None = None,
    truth: bool = True,
    overwrite: bool = False,
) -> Path:
    """Write a model cube as FITS, one channel at a time, with its weight and continuum maps if it has them.

    Parameters
    ----------
    path
        A name that ends in .fits.
    model
        The recipe.
    header
        Cards in place of the model's own; they must have BSCALE, BZERO and BLANK.
    truth
        Whether to write ``<stem>_truth.fits``, the true delta_t, and ``<stem>_absorbers.ecsv`` too.
    overwrite
        Whether files may be replaced.

    Returns
    -------
    The cube's path.

    Examples
    --------
    >>> import tempfile
    >>> write_model(f"{tempfile.mkdtemp()}/model.fits", Model(shape=(16, 32, 32))).name
    'model.fits'
    """
    path = Path(path)
    if path.suffix.lower() not in (".fits", ".fit", ".fts"):
        raise HisaError(f"{path}: the name of a model must end in .fits")
    make_room(paths_of(path, model, truth), overwrite)
    sky, header = Sky(model), header or model_header(model)
    with ExitStack() as stack:
        cube = stack.enter_context(image_writer(path, header, (1, *model.shape), "int16"))
        true = (
            stack.enter_context(image_writer(truth_path(path), _unscaled(header), (1, *model.shape), "float32"))
            if truth
            else None
        )
        for channel in sky.channels():
            cube.add(channel.t_obs)
            if true:
                true.add(channel.delta_t)
    if sky.weight is not None:
        write_image(weight_path(path), _unscaled(header, "BUNIT"), (1, 1, *model.shape[1:]), "float32", [sky.weight])
    if sky.continuum:
        write_image(
            continuum_path(path), continuum_header(header), (1, 1, *model.shape[1:]), "float32", [sky.continuum.map_k]
        )
    if truth:
        names = list(Absorber.__dataclass_fields__)
        columns = [np.array([getattr(each, name) for each in sky.absorbers], float) for name in names]
        Table(columns, names=names, units=UNITS, meta={"model": _recipe(model)}).write(
            absorbers_path(path), overwrite=True
        )
    return path


def write_model_survey(
    folder: files.Location,
    model: Model,
    mosaics: tuple[int, int] = (2, 18),
    overlap: int = 28,
    *,
    uncut: files.Location | None = None,
    overwrite: bool = False,
) -> list[Path]:
    """Cut overlapping mosaics from one model sky.

    Parameters
    ----------
    folder
        Where to write them.
    model
        The recipe; its shape is that of one mosaic.
    mosaics
        The number of (rows, columns).
    overlap
        The pixels that neighbours share.
    uncut
        A file for the whole sky.
    overwrite
        Whether files may be replaced.

    Returns
    -------
    The mosaics' paths.

    Examples
    --------
    >>> import tempfile
    >>> len(write_model_survey(tempfile.mkdtemp(), Model(shape=(16, 32, 32)), (1, 2), 8))
    2
    """
    nv, *sides = model.shape
    if not 0 <= overlap < min(sides):
        raise HisaError(f"an overlap of {overlap} pixels does not fit mosaics of {sides[1]} x {sides[0]}")
    ny, nx = (count * (side - overlap) + overlap for count, side in zip(mosaics, sides, strict=True))
    whole = replace(model, shape=(nv, ny, nx))
    cuts = {
        Path(folder, f"MODEL_{column + 1:02d}{chr(65 + row)}_HI_line_image.fits"): tuple(
            slice(index * (side - overlap), index * (side - overlap) + side)
            for index, side in zip((row, column), sides, strict=True)
        )
        for column in range(mosaics[1])
        for row in range(mosaics[0])
    }
    paths = list(cuts)
    cuts |= {Path(uncut): (slice(0, ny), slice(0, nx))} if uncut else {}
    make_room(list(cuts), overwrite)
    sky = Sky(whole)
    with ExitStack() as stack:
        writers = {}
        for path, (rows, columns) in cuts.items():
            header, shape = model_header(whole), (rows.stop - rows.start, columns.stop - columns.start)
            header.update(CRPIX1=header["CRPIX1"] - columns.start, CRPIX2=header["CRPIX2"] - rows.start)
            writers[path] = stack.enter_context(image_writer(path, header, (1, nv, *shape), "int16"))
            weight = np.ones(shape) if sky.weight is None else sky.weight[rows, columns]
            write_image(weight_path(path), _unscaled(header, "BUNIT"), (1, 1, *shape), "float32", [weight])
            if sky.continuum:
                map_k = sky.continuum.map_k[rows, columns]
                write_image(continuum_path(path), continuum_header(header), (1, 1, *shape), "float32", [map_k])
        for channel in sky.channels():
            for path, cut in cuts.items():
                writers[path].add(channel.t_obs[cut])
    return paths


def read_truth(path: files.Location) -> tuple[Model, list[Absorber]]:
    """The recipe of a model file, apart from planted absorbers, and all its absorbers."""
    if not absorbers_path(path).exists():
        raise HisaError(f"{absorbers_path(path)}: no such file, so the truth of {path} is not known")
    table = Table.read(absorbers_path(path))
    recipe = json.loads(table.meta["model"])
    recipe["sampling"]["flipped"] = tuple(recipe["sampling"]["flipped"])
    recipe |= {"shape": tuple(recipe["shape"]), "sampling": Sampling(**recipe["sampling"])}
    recipe["artefacts"] = tuple(recipe.get("artefacts", ()))
    return Model(**recipe), [Absorber(*row) for row in table.iterrows()]


def _recipe(model: Model) -> str:
    return json.dumps({key: value for key, value in asdict(model).items() if key != "planted"})


def make_room(paths: list[Path], overwrite: bool) -> None:
    """Make the folders of files, and refuse if one of the files is in the way."""
    for path in paths:
        if path.exists() and not overwrite:
            raise HisaError(f"{path} exists; choose another name, or replace it with --overwrite")
        path.parent.mkdir(parents=True, exist_ok=True)


def _unscaled(header: fits.Header, *more: str) -> fits.Header:
    return fits.Header([card for card in header.cards if card.keyword not in ("BSCALE", "BZERO", "BLANK", *more)])


def is_model(path: files.Location) -> bool:
    """Whether ``write_model`` wrote this file."""
    return os.path.isfile(path) and ORIGIN.encode() in files.read(os.fspath(path), 0, 2880)
