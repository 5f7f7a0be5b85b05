"""Saying so when files of different results, selections or assumptions lie in one folder: in a warning, and in a notice
that stays beside them for as long as they do."""

import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from hisadask.errors import warn
from hisadask.io.store import files
from hisadask.io.store.output_record import Origin, Written
from hisadask.note_kinds import NoteKind

NOTICE_START = "hisadask: the files in this folder were not all made alike."
MOST_NAMED = 6
RELEASED_ENDINGS = re.compile(
    r"(t_u|delta_t|label|found_in_pass|delta_v|delta_theta|f_true|voxels|longitude_velocity|optical_depth"
    r"|column_density|integrated_absorption|peak_delta_t|mean_velocity|line_width)\.fits"
    r"|catalog\.(fits|vot|csv|tex|mrt)|catalog_notes\.txt|methods\.tex|references\.bib|features\.reg"
    r"|(gas_distribution|census|matches|comparison|probes)\.ecsv|(census|counts|probes)\.(pdf|png)|comparison\.html"
    r"|feature\d+_((t_obs|delta_t|in_feature)\.fits|spectrum\.ecsv)"
)
"""What was written before folders had a record. Such a file is remarked on, and never removed."""


def warn_of_others(folder: Path, stem: str, record: Mapping[str, Written], new: Sequence[str]) -> None:
    """Of the files that do not go with the ``new`` ones. One that has been changed since is of unknown origin."""
    warn_of_unlike(folder, stem, record, [record[name].origin for name in new])
    changed = [name for name, written in record.items() if name not in new and not written.is_at(folder / name)]
    if unknown := changed + _unrecorded(folder, stem, record):
        warn(
            NoteKind.MIXED_FILES,
            f"{folder} also holds files that were changed or have no record, and may be of another selection or other "
            f"assumptions: {_some_of(unknown)}. Write them again or remove them.",
        )


def warn_of_unlike(folder: Path, stem: str, record: Mapping[str, Written], origins: Sequence[Origin]) -> None:
    """Of the recorded files that differ from any of these origins."""
    subjects = {
        name: {subject for origin in origins for subject in origin.differences(written.origin)}
        for name, written in record.items()
    }
    if unlike := [name for name in subjects if subjects[name]]:
        differing = " and ".join(sorted(set().union(*subjects.values())))
        warn(
            NoteKind.MIXED_FILES,
            f"{folder} also holds earlier files that differ from these in their {differing}: {_some_of(unlike)}. "
            f"Write them again or remove them; {_notice_name(stem)} has the details of exports.",
        )


def keep_notice(folder: Path, stem: str, record: Mapping[str, Written], staging: Path) -> None:
    """Write the notice, or remove it if all the files agree. A user's own file of that name is left."""
    path = folder / _notice_name(stem)
    start = NOTICE_START.encode()
    if os.path.lexists(path) and not (path.is_file() and files.read(str(path), 0, len(start)) == start):
        return
    lines = _disagreements(record)
    if unknown := _unrecorded(folder, stem, record):
        lines += ["", "Of unknown origin", *(f"    {name}" for name in unknown)]
    if lines:
        files.write(str(path), ["\n".join([NOTICE_START, *lines, ""]).encode(errors="backslashreplace")], str(staging))
    else:
        path.unlink(missing_ok=True)


def _disagreements(record: Mapping[str, Written]) -> list[str]:
    names_by_choice: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name, written in sorted(record.items()):
        for subject, choice in written.origin.choices.items():
            names_by_choice[subject][choice].append(name)
    lines = []
    for subject, by_choice in sorted(names_by_choice.items()):
        if len(by_choice) > 1:
            for choice, names in by_choice.items():
                lines += ["", f"{subject.capitalize()}: {choice}", *(f"    {name}" for name in names)]
    return lines


def _unrecorded(folder: Path, stem: str, record: Mapping[str, Written]) -> list[str]:
    names = (name for name in files.names_in(str(folder)) if name.startswith(f"{stem}_") and name not in record)
    return [name for name in names if RELEASED_ENDINGS.fullmatch(name.removeprefix(f"{stem}_"))]


def _notice_name(stem: str) -> str:
    return f"{stem}_MIXED.txt"


def _some_of(names: list[str]) -> str:
    listed = ", ".join(names[:MOST_NAMED])
    return f"{listed} and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else listed
