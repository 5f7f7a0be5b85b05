"""How a table's columns are declared: each once, with its type, unit, UCD and meaning."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Column, Table

BLANKS = {"f": np.nan, "i": 0, "u": 0, "b": False, "U": ""}


class Field(NamedTuple):
    """The declaration of one column. The UCD is the Virtual Observatory's word for what it holds."""

    name: str
    dtype: str
    unit: str
    ucd: str
    meaning: str

    @property
    def blank(self) -> Any:
        """What stands in a row that has no value."""
        return BLANKS[np.dtype(self.dtype).kind]

    def column(self, values: Any) -> Column:
        """Some values as this column."""
        typed = np.asarray(values).astype(self.dtype, copy=False)
        return Column(typed, self.name, unit=self.unit or None, description=self.meaning, meta={"ucd": self.ucd})


class Schema:
    """The columns of one kind of table, in their order.

    >>> speeds = Schema(Field("v", "float32", "km/s", "spect.dopplerVeloc", "Velocity"))
    >>> speeds.table({"v": [1, 2]})["v"].unit
    Unit("km / s")
    """

    def __init__(self, *fields: Field) -> None:
        self._fields = {field.name: field for field in fields}

    def __iter__(self) -> Iterator[Field]:
        return iter(self._fields.values())

    def __getitem__(self, name: str) -> Field:
        return self._fields[name]

    @property
    def names(self) -> list[str]:
        """Those of all its columns."""
        return list(self._fields)

    def only(self, *names: str) -> "Schema":
        """Some of its columns."""
        return Schema(*(self[name] for name in names))

    def table(self, values: Mapping[str, Any]) -> Table:
        """A table with every column. Any other values are ignored."""
        return Table([field.column(values[field.name]) for field in self], copy=False)

    def put(self, table: Table, **values: Any) -> None:
        """Set some of its columns in a table. A new one goes last."""
        for name, column in values.items():
            table[name] = self[name].column(column)
