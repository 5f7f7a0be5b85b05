"""The record, in an output folder, of what made each file that we wrote there."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

from hisadask.errors import refuse_newer_format
from hisadask.io.store import files
from hisadask.io.store.results import state_folder

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Origin:
    """What a file is made from."""

    product: str
    """Such as ``maps``. The files of one product replace each other as a set."""
    choices: Mapping[str, str]
    """In words, by subject: the result, the selection and whatever else this file depends on."""
    recipe: str
    """A digest of those and of all else that decides the file's content."""

    def differences(self, other: "Origin") -> list[str]:
        """The subjects on which both depend, and disagree."""
        return [subject for subject, choice in self.choices.items() if other.choices.get(subject, choice) != choice]


@dataclass(frozen=True)
class Written:
    """A file as we wrote it."""

    origin: Origin
    size: int
    sha256: str

    @classmethod
    def of(cls, path: Path, origin: Origin) -> "Written":
        """Of a file that has just been written."""
        return cls(origin, path.stat().st_size, _digest(path))

    def is_at(self, path: Path) -> bool:
        """Whether that file is still just what we wrote."""
        is_plain = path.is_file() and not path.is_symlink()
        return is_plain and path.stat().st_size == self.size and _digest(path) == self.sha256


def record_path(folder: Path, stem: str) -> str:
    """Each stem has a record of its own, so that commands on different results need not take turns."""
    return f"{state_folder(str(folder))}/{stem}.files.json"


def read_record(folder: Path, stem: str) -> dict[str, Written]:
    """By name, those of the recorded files that are there. A damaged record vouches for none."""
    path = record_path(folder, stem)
    try:
        record = json.loads(files.read_if_there(path) or b"")
        refuse_newer_format(path, record["format"], FORMAT_VERSION)
        present = set(os.listdir(folder))
        return {
            name: Written(Origin(**entry["origin"]), entry["size"], entry["sha256"])
            for name, entry in record["files"].items()
            if name in present
        }
    except (ValueError, KeyError, TypeError, AttributeError):
        return {}


def write_record(folder: Path, stem: str, written: Mapping[str, Written], staging: Path) -> None:
    """Whole or not at all. It holds no time, so the same files have the same record."""
    record = {"format": FORMAT_VERSION, "files": {name: asdict(entry) for name, entry in written.items()}}
    with files.replacing(record_path(folder, stem), str(staging)) as partial:
        partial.write_text(json.dumps(record, indent=1, sort_keys=True))
        files.sync(str(partial))


def _digest(path: Path) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
