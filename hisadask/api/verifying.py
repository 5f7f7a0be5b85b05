"""Checking stores against their checksums."""

from hisadask.errors import HisaError
from hisadask.io.store import files
from hisadask.io.store.results import Output, faults_of, sealed_attributes
from hisadask.io.store.zipped import is_sealed_zip, zipped_faults
from hisadask.pipeline.survey.members import merged_before
from hisadask.results.surveys import outdated_because


def verify(path: files.Location) -> dict[str, list[str]]:
    """Read every chunk of a store, or of all the stores of an output folder, and check it.

    A store of format 1 has no checksums, so only missing and malformed chunks show in it.

    Parameters
    ----------
    path
        A ``.zarr`` store, which may be zipped, or an output folder. A survey's mosaics are checked with it, and
        it is not whole if one of them has changed since they were merged.

    Returns
    -------
    The faults of each store. It is whole if it has none.

    Examples
    --------
    >>> list(hisadask.verify("result").values())
    [[]]
    """
    folder = files.resolve(path)
    if not files.exists(folder):
        raise HisaError(f"{path}: no such store or folder")
    if files.is_file(folder):
        return {folder: list(zipped_faults(folder)) if is_sealed_zip(folder) else ["it has no seal"]}
    if folder.endswith(".zarr") or files.exists(f"{folder}/zarr.json"):
        return {folder: _faults(folder)}

    stems = {name.rpartition(".")[0] for name in files.names_in(folder) if name.endswith((".zarr", ".work"))}
    stores = sorted({Output(folder, stem).store for stem in stems} | set(merged_before(folder).values()))
    if not stores:
        raise HisaError(f"{path}: this folder holds no hisadask store")
    return {store: _faults(store) if files.exists(store) else ["it is missing"] for store in stores}


def _faults(store: str) -> list[str]:
    if faults := list(faults_of(store)):
        return faults
    attributes = sealed_attributes(store) or {}
    cause = outdated_because(store, attributes) if attributes.get("kind") == "survey" else ""
    return [cause] if cause else []
