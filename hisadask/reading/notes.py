"""What was assumed about an input, and what the user should be warned of."""

from dataclasses import dataclass, field

from hisadask.errors import HisaError


@dataclass
class Notes:
    """Sentences about one file. They are printed, and stored with its result."""

    name: str
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def refuse(self, cause: str, option: str = "") -> HisaError:
        """An error that names the file, the cause, and the ``[input]`` option that settles it."""
        return HisaError(f"{self.name}: {cause}{f'; settle it with --set input.{option}' if option else ''}")
