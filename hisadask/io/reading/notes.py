"""What was assumed about an input, and what the user should be warned of."""

from dataclasses import dataclass, field

from hisadask.errors import HisaError
from hisadask.note_kinds import Note, NoteKind


@dataclass
class Notes:
    """Sentences about one file. They are printed, and stored with its result."""

    name: str
    assumptions: list[Note] = field(default_factory=list)
    warnings: list[Note] = field(default_factory=list)
    takes_options: bool = True
    """The ``[input]`` options act on the cube alone, and not on the maps that go with it."""

    def assume(self, kind: NoteKind, sentence: str) -> None:
        """Note how something that the file leaves open was settled."""
        self.assumptions.append(Note(kind, sentence))

    def warn(self, kind: NoteKind, sentence: str) -> None:
        """Note something that needs the user's attention."""
        self.warnings.append(Note(kind, sentence))

    def refuse(self, cause: str, option: str = "") -> HisaError:
        """An error that names the file, the cause, and the ``[input]`` option that settles it."""
        if not option:
            return HisaError(f"{self.name}: {cause}")
        remedy = (
            f"settle it with --set input.{option}" if self.takes_options else "add or correct that card in its header"
        )
        return HisaError(f"{self.name}: {cause}; {remedy}")
