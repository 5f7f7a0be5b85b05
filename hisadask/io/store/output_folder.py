"""Bringing a set of files into a user's folder, so that no kill leaves old and new ones side by side.

All the files are first written to a hidden folder, where the same command finds them again. Then the old ones go, the
record is written, and the new ones are moved in.
"""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from hisadask.errors import HisaError, warn
from hisadask.io.store import files, mixed_files
from hisadask.io.store.exclusive import exclusive
from hisadask.io.store.output_record import Origin, Written, read_record, write_record
from hisadask.io.store.results import state_folder
from hisadask.note_kinds import NoteKind

Overwrite = bool | Literal["outdated"]
"""Which files may be replaced: none, any, or just those that are as we wrote them and no longer what is asked for."""
PATIENCE_SECONDS = 3600


class PlannedFile(NamedTuple):
    """What writes a file to a given path, and from what."""

    write: Callable[[Path], object]
    origin: Origin


@dataclass(frozen=True)
class OutputFolder:
    """The files of one stem in a folder on disk."""

    path: Path
    stem: str

    def write(self, planned: Mapping[str, PlannedFile], origins: list[Origin], overwrite: Overwrite) -> None:
        """Write the files of these names, or none if one is in the way. Those that are up to date are left.

        ``origins`` has that of each product that is made. Its earlier files go if they disagree with it.
        """
        lock = f"{state_folder(str(self.path))}/{self.stem}.files.lock"
        with exclusive(lock, str(self.path), PATIENCE_SECONDS):
            record = read_record(self.path, self.stem)
            needed = {name: file for name, file in planned.items() if self._is_needed(name, file, record, overwrite)}
            arriving = {name: self._stage(name, file) for name, file in needed.items()}
            outdated = [name for name in record if overwrite and name not in planned]
            outdated = [name for name in outdated if self._is_superseded(name, record[name], origins)]
            self._swap(record, outdated, arriving)
            if outdated:
                sentence = f"Removed from {self.path}, as they were made with other choices: {', '.join(outdated)}."
                warn(NoteKind.OUTDATED_FILES, sentence)
            mixed_files.warn_of_others(self.path, self.stem, read_record(self.path, self.stem), list(planned))

    @property
    def _staging(self) -> Path:
        return Path(state_folder(str(self.path)), f"{self.stem}.staged")

    def _is_needed(self, name: str, file: PlannedFile, record: dict[str, Written], overwrite: Overwrite) -> bool:
        """Whether a file has to be written. Refuses one that is in the way."""
        target = self.path / name
        if target.is_dir():
            raise HisaError(f"{target} is a folder; move it, or choose another folder")
        if not os.path.lexists(target) or (overwrite and overwrite != "outdated"):
            return True
        is_ours = name in record and record[name].is_at(target)
        if is_ours and record[name].origin == file.origin:
            return False
        if is_ours and overwrite:
            return True
        if name in record and not is_ours:
            raise HisaError(
                f"{target} exists, and was changed after it was written; move it, or lose that with --overwrite"
            )
        differences = record[name].origin.differences(file.origin) if is_ours else []
        why = f", and differs in its {' and '.join(differences)}" if differences else ""
        raise HisaError(f"{target} exists{why}; choose another folder, or replace it with --overwrite")

    def _staged(self, name: str, origin: Origin) -> Path:
        return self._staging / origin.recipe / name

    def _stage(self, name: str, file: PlannedFile) -> Written:
        staged, draft = self._staged(name, file.origin), self._staging / "draft" / name
        if not staged.exists():
            files.remove(str(draft.parent))
            draft.parent.mkdir(parents=True)
            file.write(draft)
            files.sync(str(draft))
            staged.parent.mkdir(exist_ok=True)
            os.replace(draft, staged)
        return Written.of(staged, file.origin)

    def _is_superseded(self, name: str, old: Written, origins: list[Origin]) -> bool:
        """Whether its product is now made otherwise. A file that somebody has changed is no longer ours to remove."""
        successors = [origin for origin in origins if origin.product == old.origin.product]
        return any(map(old.origin.differences, successors)) and old.is_at(self.path / name)

    def _swap(self, record: dict[str, Written], outdated: list[str], arriving: dict[str, Written]) -> None:
        for name in (*outdated, *arriving):
            (self.path / name).unlink(missing_ok=True)
        record = {name: written for name, written in record.items() if name not in outdated} | arriving
        self._staging.mkdir(exist_ok=True)
        write_record(self.path, self.stem, record, self._staging)
        mixed_files.keep_notice(self.path, self.stem, record, self._staging)
        for name, written in arriving.items():
            os.replace(self._staged(name, written.origin), self.path / name)
        files.sync(str(self.path))
        files.remove(str(self._staging))
