"""What was assumed about an input, and what the user should be warned of."""

from dataclasses import dataclass, field

from hisadask.errors import HisaError


@dataclass
class Notes:
    """Sentences about one file. They are printed, and stored with its result."""

    name: str
    assumptions: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    takes_options: bool = True
    """The ``[input]`` options act on the cube alone, and not on the maps that go with it."""

    def refuse(self, cause: str, option: str = "") -> HisaError:
        """An error that names the file, the cause, and the ``[input]`` option that settles it."""
        remedy = (
            f"settle it with --set input.{option}" if self.takes_options else "add or correct that card in its header"
        )
        return HisaError(f"{self.name}: {cause}" + f"; {remedy}" * bool(option))
