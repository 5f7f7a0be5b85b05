"""What every task of one cube is told: where things lie, never the things themselves."""

from dataclasses import dataclass
from typing import NamedTuple, TypeVar, cast

import numpy as np

from hisadask.config import Config
from hisadask.errors import HisaError
from hisadask.io.reading.grid import Grid
from hisadask.io.store import files
from hisadask.io.store.chunks import ChunkedArray
from hisadask.io.store.layout import Layout
from hisadask.io.store.results import Output
from hisadask.io.store.scaled_integers import Steps
from hisadask.io.store.tables import Table, write_table
from hisadask.io.store.variables import VARIABLES
from hisadask.sampling import Sampling

Record = TypeVar("Record")


@dataclass(frozen=True)
class Job:
    """One cube's output, chunking, parameters and grid."""

    output: Output
    layout: Layout
    config: Config
    grid: Grid
    sampling: Sampling
    steps: Steps | None = None
    """How ``t_obs`` is stored, if as the input's own integers."""

    def variable(self, name: str) -> ChunkedArray:
        """A cube or a map of the result. Noise does not compress, so ``t_obs`` is stored as it is."""
        axes, steps = -len(VARIABLES[name].dimensions), self.steps if name == "t_obs" else None
        return ChunkedArray(
            f"{self.output.store}/{name}",
            self.layout.shape[axes:],
            self.layout.chunks[axes:],
            "int16" if steps else VARIABLES[name].dtype,
            "none" if name == "t_obs" else "noshuffle",
            self.output.work,
            steps=steps,
        )

    def read(self, name: str, region: tuple[slice, ...]) -> np.ndarray:
        """A box of a cube or a map. What lies beyond it is NaN, or 0 for integers."""
        return self.variable(name).read(region)

    def may_have_hisa(self, region: tuple[slice, ...]) -> bool:
        """False if the stored chunks show that a box has none."""
        return not self.variable("label").is_known_empty(region)

    def folder(self, pass_number: int, kind: str) -> str:
        """A scratch folder of one pass."""
        return f"{self.output.work}/pass-{pass_number}/{kind}"

    def save(self, pass_number: int, part: int, record: NamedTuple, **indices: np.ndarray) -> None:
        """Write a record of arrays, and any ``indices`` that go with it."""
        write_table(f"{self.folder(pass_number, type(record).__name__)}/{part}", **record._asdict(), **indices)

    def load(self, kind: type[Record], pass_number: int, part: int) -> Record:
        """A saved record. Each of its arrays is read when it is first used."""
        return cast(Record, self.table(kind, pass_number, part))

    def table(self, kind: type, pass_number: int, part: int) -> Table:
        """The file of a saved record, for reading some of its rows."""
        try:
            return Table(f"{self.folder(pass_number, kind.__name__)}/{part}")
        except FileNotFoundError as error:
            raise HisaError(f"{error.filename}: this scratch file is missing; start again with --overwrite") from None

    def has(self, name: str) -> bool:
        """Whether the result has this optional map."""
        return files.exists(f"{self.output.store}/{name}/zarr.json")
