"""What every task of one cube is told: where things lie, never the things themselves."""

from dataclasses import dataclass

import numpy as np

from hisadask.config import Config
from hisadask.errors import HisaError
from hisadask.io import files
from hisadask.io.chunks import ChunkedArray
from hisadask.io.grid import Grid
from hisadask.io.store import Output
from hisadask.io.tables import Table, write_table
from hisadask.io.variables import VARIABLES
from hisadask.pipeline.layout import Layout
from hisadask.sampling import Sampling


@dataclass(frozen=True)
class Job:
    """One cube's output, chunking, parameters and grid."""

    output: Output
    layout: Layout
    config: Config
    grid: Grid
    sampling: Sampling

    def variable(self, name: str) -> ChunkedArray:
        """A cube or a map of the result. Noise does not compress, so ``t_obs`` is stored as it is."""
        axes = -len(VARIABLES[name].dimensions)
        return ChunkedArray(
            f"{self.output.store}/{name}",
            self.layout.shape[axes:],
            self.layout.chunks[axes:],
            VARIABLES[name].dtype,
            "none" if name == "t_obs" else "noshuffle",
            self.output.work,
        )

    def folder(self, number: int, kind: str) -> str:
        """A scratch folder of one pass."""
        return f"{self.output.work}/pass-{number}/{kind}"

    def flags(self, number: int, search: str) -> ChunkedArray:
        """The flags of the ``spectral`` or ``spatial`` search, up to and including one pass."""
        return ChunkedArray(self.folder(number, search), self.layout.shape, self.layout.chunks, "bool", "bitshuffle")

    def table(self, number: int, kind: str, part: int | str) -> Table:
        """A scratch table."""
        try:
            return Table(f"{self.folder(number, kind)}/{part}")
        except FileNotFoundError as error:
            raise HisaError(f"{error.filename}: this scratch file is missing; start again with --overwrite") from None

    def save(self, number: int, kind: str, part: int | str, /, **arrays: np.ndarray) -> None:
        """Write a scratch table."""
        write_table(f"{self.folder(number, kind)}/{part}", **arrays)

    def has(self, name: str) -> bool:
        """Whether the result has this optional map."""
        return files.exists(f"{self.output.store}/{name}/zarr.json")
