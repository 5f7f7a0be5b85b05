"""The result store: where things lie in an output folder, sealing a store, and checking its seal.

The root ``zarr.json`` is written last. Until then no reader takes the folder for a Zarr group.
"""

import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hisadask.errors import HisaError, refuse_newer_format
from hisadask.io.store import files
from hisadask.io.store.checksums import REMEDY, Damaged, Manifest, checksum_chunks
from hisadask.io.store.chunks import ChunkedArray
from hisadask.io.store.metadata import SEAL, array_metadata, chunk_keys
from hisadask.version import __version__

FORMAT_VERSION = 2
"""Format 2 adds the seal with its checksums. Format 1 opens as it is."""
FORMAT_KEY = "hisadask_format"
SURVEY_STEM = "survey"


@dataclass(frozen=True)
class Output:
    """The paths that belong to one cube, or to the survey, in an output folder."""

    folder: str
    stem: str

    @classmethod
    def of_store(cls, path: str) -> "Output":
        """The output whose store is at ``path``."""
        folder, name = files.split(path)
        return cls(folder, name.removesuffix(".zarr"))

    @property
    def store(self) -> str:
        """The result."""
        return f"{self.folder}/{self.stem}.zarr"

    @property
    def catalog(self) -> str:
        """The catalogue."""
        return f"{self.folder}/{self.stem}_catalog.ecsv"

    @property
    def work(self) -> str:
        """Scratch data, there only while the result is unfinished."""
        return f"{self.folder}/{self.stem}.work"


def state_folder(folder: str) -> str:
    """Where locks and progress are kept."""
    return f"{folder}/.hisadask"


def write_array(
    path: str,
    dimensions: tuple[str, ...],
    values: np.ndarray,
    attributes: Mapping[str, Any],
    staging: str,
    chunks: Mapping[str, int] | None = None,
) -> None:
    """Write a small array whole. xarray wants all arrays of a store cut alike, by ``chunks`` for each dimension."""
    sizes = {} if chunks is None or dimensions == (files.name_of(path),) else chunks  # an index is read whole
    cut = tuple(sizes.get(name, max(1, length)) for name, length in zip(dimensions, values.shape, strict=True))
    array = ChunkedArray(path, values.shape, cut, values.dtype.name, "noshuffle", staging)
    array.create(dimensions, attributes)
    array.write(tuple(slice(0, length) for length in values.shape), values)


def unsealed_chunks(store: str) -> list[str]:
    """The keys of all the chunks that a seal has to vouch for."""
    return [key for name, metadata in array_metadata(store).items() for key in chunk_keys(name, metadata)]


def seal(output: Output, kind: str, attributes: Mapping[str, Any], checksums: dict[str, int] | None = None) -> None:
    """Declare a store finished. All that it holds is put on the disk first, and its root appears in one step."""
    store, members = output.store, array_metadata(output.store)
    attributes = {FORMAT_KEY: FORMAT_VERSION, "hisadask_version": __version__, "kind": kind, **attributes}
    manifest = Manifest(store, attributes, members, checksums or checksum_chunks(store, unsealed_chunks(store)))
    manifest.write(output.work)
    for name in (*members, SEAL):
        files.sync(f"{store}/{name}/zarr.json")
        files.sync(f"{store}/{name}")
    files.sync(output.catalog)

    files.write_json(f"{store}/zarr.json", manifest.root(), output.work)
    for path in (f"{store}/zarr.json", store, output.folder):
        files.sync(path)


def check_format(store: str, attributes: Mapping[str, Any]) -> None:
    """Refuse a store from a later release."""
    refuse_newer_format(store, attributes[FORMAT_KEY], FORMAT_VERSION)


def manifest_of(store: str) -> Manifest | None:
    """What a finished store of ours should hold; None for anything else, such as a copy that xarray made."""
    try:
        root = files.read_json(f"{store}/zarr.json")
    except HisaError as error:
        raise Damaged(f"{error}; {REMEDY}") from None
    if not isinstance(root, dict):
        return None
    attributes, members = root.get("attributes", {}), (root.get("consolidated_metadata") or {}).get("metadata", {})
    if FORMAT_KEY in attributes:
        check_format(store, attributes)
    if manifest := Manifest.read(store):
        check_format(store, manifest.attributes)
        return replace(manifest, is_rewritten=root != manifest.root())
    if FORMAT_KEY not in attributes or "catalog" not in members:
        return None
    if attributes[FORMAT_KEY] > 1:
        raise Damaged(f"{store}/{SEAL}/zarr.json is missing; {REMEDY}")
    return Manifest(store, attributes, members, None)


def sealed_attributes(store: str) -> dict[str, Any] | None:
    """The attributes of a finished store of ours, even if xarray has since replaced them; None for anything else."""
    manifest = manifest_of(store)
    return manifest.attributes if manifest else None


def faults_of(store: str) -> Iterator[str]:
    """A phrase for each way in which a store is not whole. It reads every chunk."""
    try:
        manifest = manifest_of(store)
    except Damaged as error:
        yield str(error).removeprefix(f"{store}/").partition(f"; {REMEDY}")[0]
        return
    if manifest is None:
        yield "it is unfinished" if files.exists(Output.of_store(store).work) else "it has no seal"
        return
    yield from manifest.faults()


def restore_chunks(store: str) -> None:
    """In a whole store, write again the chunks of fill values that xarray has dropped."""
    manifest = manifest_of(store)
    for name, metadata in manifest.members.items() if manifest else ():
        for key in (key for key in chunk_keys(name, metadata) if not files.exists(f"{store}/{key}")):
            array = ChunkedArray.of_metadata(f"{store}/{name}", metadata)
            files.write(f"{store}/{key}", [array.encode(np.full(array.chunks, array.fill_value))])


def stores_in(folder: str) -> list[str]:
    """The finished results of cubes in a folder."""
    paths = (f"{folder}/{name}" for name in files.names_in(folder) if name.endswith(".zarr"))
    return [path for path in paths if (sealed_attributes(path) or {}).get("kind") == "cube"]


def unfinished_in(folder: str) -> list[str]:
    """The stems in a folder whose scratch data are still there."""
    return [name.removesuffix(".work") for name in files.names_in(folder) if name.endswith(".work")]


def summary_of(data: Any) -> dict[str, Any]:
    """What a run recorded about itself: counts, notes, noise and timings."""
    return json.loads(data.attrs["summary"])
