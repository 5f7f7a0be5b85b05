"""The mosaics of a survey, from a folder or a TOML list."""

import os
import re
from collections.abc import Sequence
from typing import Any

from hisadask.config import Section, read_toml, validated
from hisadask.errors import HisaError
from hisadask.io.reading.cube import stem_of
from hisadask.io.reading.hdus import STACKING, OnlyAMap, foreign_image, open_image
from hisadask.io.reading.notes import Notes
from hisadask.io.store import files
from hisadask.io.store.results import Output, stores_in
from hisadask.pipeline.planning.plan import Request

FITS_NAME = re.compile(r"[^.].*\.(fits?|fts)(\.gz|\.fz)?", re.IGNORECASE)
NOT_A_CUBE = re.compile(
    r".*(_HI_line_rescb|_\d+_(MHz|um)_.*|_CO_line_.*|_truth|_co|[._-](wght|weights?|pb|rms|psf))\.f.*", re.IGNORECASE
)
"""The other files of a CGPS mosaic, weight cubes and the like, and the truth beside a model."""


class _Entry(Section):
    cube: str
    weight: str | None = None
    rms: str | None = None
    continuum: str | None = None


class _List(Section):
    folder: str = "."
    cubes: list[str] = []  # noqa: RUF012 (pydantic copies it)
    mosaic: list[_Entry] = []  # noqa: RUF012


def list_mosaics(source: files.Location) -> list[Request]:
    """The cubes in a folder, by name, or those that a TOML file lists, in its order."""
    path = files.resolve(source)
    if os.path.isdir(path):
        names = [
            name for name in sorted(os.listdir(path)) if FITS_NAME.fullmatch(name) and not NOT_A_CUBE.fullmatch(name)
        ]
        cubes = [name for name in names if not _is_a_map(os.path.join(path, name))]
        if not cubes:
            only_maps = f", only {len(names)} maps. {STACKING}" if names else ""
            raise HisaError(f"{source}: {foreign_image(path) or 'this folder holds no FITS cubes' + only_maps}")
        return [Request(os.path.join(source, name)) for name in cubes]
    if FITS_NAME.fullmatch(files.name_of(path)):
        raise HisaError(f"{source}: a survey is a folder or a TOML list; for one cube use hisadask run")
    listed = validated(_List, read_toml(source), str(source))
    folder = os.path.join(os.path.dirname(source), os.path.expanduser(listed.folder))

    def located(name: str | None) -> str | None:
        return name and (
            name if files.is_url(name) else os.path.normpath(os.path.join(folder, os.path.expanduser(name)))
        )

    entries = [_Entry(cube=name) for name in listed.cubes] + listed.mosaic
    if not entries:
        raise HisaError(f'{source}: no mosaics are listed; write cubes = ["a.fits"] or [[mosaic]] tables')
    return [
        Request(located(each.cube), located(each.weight), located(each.continuum), rms=located(each.rms))
        for each in entries
    ]


def _is_a_map(path: str) -> bool:
    """Whether a file holds a 2-D map and no cube. A damaged one does not, so that the survey reports it."""
    try:
        open_image(path, Notes(path), None, 3)
    except HisaError as error:
        return isinstance(error, OnlyAMap)
    return False


def split_finished(sources: Sequence[Any], output: files.Location) -> tuple[list[Request], list[str]]:
    """What a survey is asked for, as cubes to run and finished stores to merge as they are.

    A source is a Request, a folder or a list. Finished are the stores in a folder that has no FITS files,
    and the result in ``output`` of a listed file that has gone.
    """
    requests, stores = list[Request](), list[str]()
    for source in sources:
        path = files.resolve(source) if isinstance(source, str | os.PathLike) else ""
        if not path:
            requests.append(source)
        elif (found := stores_in(path)) and not any(map(FITS_NAME.fullmatch, files.names_in(path))):
            stores += found
        else:
            requests += list_mosaics(source)

    to_run = []
    for request in requests:
        path = files.resolve(request.source) if isinstance(request.source, str | os.PathLike) else ""
        store = Output(files.resolve(output), stem_of(path)).store
        if path and not files.exists(path) and files.exists(f"{store}/zarr.json"):
            stores.append(store)
        else:
            to_run.append(request)
    return to_run, stores
