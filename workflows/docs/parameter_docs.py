"""Write docs/parameters.md from the schema."""

import json
from pathlib import Path

from hisadask.config import Config, parameters, unit_and_section

LIMITS = {"gt": ">", "ge": ">=", "lt": "<", "le": "<="}
OPENING = """# Parameters

`make docs` generates this page from `hisadask/config.py`. `hisadask config` prints the same as TOML.

The defaults are changed by `--config FILE.toml`, then by `--set section.key=value`. In Python, `config=` takes a
file, a `hisadask.Config` or a mapping such as `{"spectral.gain": 0.1}`. Where a section of Gibson et al. 2005 is
named, the default is theirs; [method.md](method.md) gives the reasons for the others.
"""


def page() -> str:
    """The page's text."""
    lines, defaults, current = [OPENING.rstrip()], Config().flat(), None
    for key, field in parameters():
        section, _, name = key.rpartition(".")
        if section != current:
            current = section
            lines += ["", f"## {f'[{section}]' if section else 'Top level'}", ""]
            lines += ["| Key | Default | Unit | Allowed | Section | Meaning |", "|---|---|---|---|---|---|"]
        limits = [
            f"{sign} {getattr(each, word)}"
            for each in field.metadata
            for word, sign in LIMITS.items()
            if hasattr(each, word)
        ]
        choices = [each for each in getattr(field.annotation, "__args__", ()) if isinstance(each, str)]
        default, (unit, paper) = (
            "unset" if defaults[key] is None else f"`{json.dumps(defaults[key])}`",
            unit_and_section(field),
        )
        lines.append(
            f"| `{name}` | {default} | {unit} | {', '.join(limits + choices)} | {paper} | {field.description} |"
        )
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    Path(__file__).parents[2].joinpath("docs", "parameters.md").write_text(page())
