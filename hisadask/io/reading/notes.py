"""What was assumed about an input, and what the user should be warned of."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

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


def kind_of(sentence: str) -> str:
    """What two notes share if they say the same thing of different cubes, with other numbers or file names."""
    return " ".join(word for word in sentence.split() if word.strip(".,;:").isalpha())[:40]


def grouped_warnings(summaries: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """Each kind of warning once, as the first cube has it, with the cubes that have it. Numbers may differ."""
    kinds: dict[str, list[tuple[str, str]]] = defaultdict(list)
    for name, summary in summaries.items():
        for sentence in summary["warnings"]:
            kinds[kind_of(sentence)].append((name, sentence))
    lines = []
    for (name, sentence), *others in kinds.values():
        named = ", ".join(other for other, _ in others) if len(others) < 3 else f"{len(others)} more"
        lines.append(f"{name}{f' (and {named})' * bool(others)}: {sentence}")
    return lines
