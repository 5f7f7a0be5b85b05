"""Find HI self-absorption in 21 cm survey cubes, by the method of Gibson et al. 2005.

Names are imported when they are first used, so that the command line starts at once. ``__init__.pyi`` lists them,
for this module and for editors alike.
"""

import re
from importlib import import_module
from pathlib import Path
from typing import Any

from hisadask.version import __version__ as __version__

_STUB = Path(__file__).with_suffix(".pyi").read_text()
_HOMES = {name: home for home, name in re.findall(r"^from (\S+) import (\w+) as", _STUB, re.MULTILINE)}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'hisadask' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
