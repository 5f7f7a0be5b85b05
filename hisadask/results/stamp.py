"""How a record travels with a Dataset.

xarray drops a Dataset's ``encoding`` in ``where`` and in arithmetic, and hands on its attributes. So the record rides
on the attribute ``hisadask_format``, as a subclass of ``int`` that is written to any file as the plain number.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import yaml
from astropy.io.misc.yaml import AstropyDumper


class Stamp(int):
    """The format's number, and a record that is made when it is first asked for."""

    maker: Callable[[], Any]
    is_light: bool
    """Whether the record holds no array of a user's. If it may, a pickle leaves it out."""

    @classmethod
    def of(cls, number: int, maker: Callable[[], Any], is_light: bool) -> "Stamp":
        """With the fields of the same names."""
        stamp = cls(number)
        stamp.maker, stamp.is_light = maker, is_light
        return stamp

    @cached_property
    def record(self) -> Any:
        """A ``Provenance``."""
        return self.maker()

    def __deepcopy__(self, _: Any) -> "Stamp":
        return self

    def __reduce_ex__(self, _: Any) -> tuple[Any, ...]:
        return (Stamp.of, (int(self), self.maker, True)) if self.is_light else (int, (int(self),))


for _dumper in (yaml.Dumper, yaml.SafeDumper, AstropyDumper):
    _dumper.add_representer(Stamp, lambda dumper, stamp: dumper.represent_int(int(stamp)))
