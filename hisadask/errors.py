"""The error and the warning that users are meant to read."""

import inspect
import traceback
import warnings

from hisadask.note_kinds import NoteKind


class HisaError(Exception):
    """Bad input or a failed run. The message names the file and the cause."""


class HisaWarning(UserWarning):
    """A result was made, but something about it needs the user's attention. ``kind`` says what, in a word."""

    def __init__(self, *args: object, kind: NoteKind = NoteKind.OTHER) -> None:
        super().__init__(*args)
        self.kind = kind


def refuse_newer_format(where: str, found: float, known: int) -> None:
    """Of a file that a later release wrote."""
    if found > known:
        raise HisaError(f"{where}: format {found:g} is newer than this hisadask reads ({known}); upgrade hisadask")


def warn(kind: NoteKind, sentence: str) -> None:
    """Raise a ``HisaWarning`` at the user's line that called into the package."""
    callers = [frame.f_globals.get("__package__") or "" for frame, _ in traceback.walk_stack(inspect.currentframe())]
    outermost = max(level for level, package in enumerate(callers, 1) if package.partition(".")[0] == "hisadask")
    warnings.warn(HisaWarning(sentence, kind=kind), stacklevel=outermost + 1)
