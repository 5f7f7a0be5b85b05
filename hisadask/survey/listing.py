"""The mosaics of a survey, from a folder or a TOML list."""

import os
import re

from hisadask.config import Section, read_toml, validated
from hisadask.errors import HisaError
from hisadask.pipeline.plan import Request
from hisadask.store import files

FITS_NAME = re.compile(r"[^.].*\.(fits?|fts)(\.gz|\.fz)?", re.IGNORECASE)
NOT_A_CUBE = re.compile(r".*(_wght|_HI_line_rescb|_\d+_(MHz|um)_.*|_CO_line_.*|_truth)\.f.*", re.IGNORECASE)
"""The other files of a CGPS mosaic, and the truth beside a model."""


class _Entry(Section):
    cube: str
    weight: str | None = None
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
        if not names:
            raise HisaError(f"{source}: this folder holds no FITS cubes")
        return [Request(os.path.join(source, name)) for name in names]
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
    return [Request(located(each.cube), located(each.weight), located(each.continuum)) for each in entries]
