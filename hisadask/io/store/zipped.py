"""A store in a zip file. If it was sealed, the zip's own list of CRC-32 shows at once whether it is whole."""

import json
import zipfile
from collections.abc import Iterator
from dataclasses import replace

from hisadask.errors import HisaError
from hisadask.io.store.checksums import Manifest
from hisadask.io.store.metadata import SEAL, is_ours, means_the_same


def root_in(path: str) -> str | None:
    """A zip may hold a store's files, or its folder."""
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    roots = [name.rpartition("/")[0] for name in names if name.rpartition("/")[2] in ("zarr.json", ".zgroup")]
    if not roots:
        raise HisaError(f"{path}: this zip file holds no store")
    return min(roots, key=len) or None


def is_sealed_zip(path: str) -> bool:
    """Whether a file is a zip with a store's seal in it."""
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return any(f"/{name}".endswith(f"/{SEAL}/zarr.json") for name in archive.namelist())


def zipped_faults(path: str) -> Iterator[str]:
    """A phrase for each file of a sealed store in a zip that is not as it was sealed."""
    prefix = f"{root}/" if (root := root_in(path)) else ""
    with zipfile.ZipFile(path) as archive:
        held = {entry.filename.removeprefix(prefix): entry for entry in archive.infolist()}

        def read(key: str) -> bytes | None:
            return archive.read(held[key]) if key in held else None

        try:
            manifest = Manifest(
                path, **json.loads(json.loads(read(f"{SEAL}/zarr.json") or "")["attributes"]["manifest"])
            )
            manifest = replace(manifest, is_rewritten=json.loads(read("zarr.json") or "") != manifest.root())
            for name, metadata in manifest.members.items():
                if is_ours(metadata) and not means_the_same(json.loads(read(f"{name}/zarr.json") or "null"), metadata):
                    yield f"{name}/zarr.json has changed"
            for key, checksum in (manifest.checksums or {}).items():
                if (key not in held or checksum != held[key].CRC) and (fault := manifest.fault_in(key, read(key))):
                    yield f"{key} {fault}"
        except (ValueError, KeyError, TypeError, zipfile.BadZipFile):
            yield "its metadata are damaged"
