"""Short vectors of floats for numba kernels.

Without fastmath, LLVM will not vectorise a sum or a maximum, nor keep a block of sums in registers.
These operations state the vectors outright, and LLVM maps them to whatever registers the processor has.
Each lane rounds as scalar IEEE code would, so a value never depends on its neighbours.

Loads and stores take a flat index into a C-contiguous array and check no bounds. Wherever a
vector is expected, a scalar stands for that value in every lane.
"""

from hisadask.kernels.lanes.tiles import LANES, ROWS, add_outer, load_tile, prefetch_tile, store_tile, tile_of
from hisadask.kernels.lanes.vectors import (
    aligned,
    any_greater,
    fma,
    greater_of,
    highest,
    if_above,
    if_greater,
    if_number,
    item,
    keep_rolled,
    load,
    lowest_bit,
    root,
    store,
    total,
    zeros,
)

__all__ = [
    "LANES",
    "ROWS",
    "add_outer",
    "aligned",
    "any_greater",
    "fma",
    "greater_of",
    "highest",
    "if_above",
    "if_greater",
    "if_number",
    "item",
    "keep_rolled",
    "load",
    "load_tile",
    "lowest_bit",
    "prefetch_tile",
    "root",
    "store",
    "store_tile",
    "tile_of",
    "total",
    "zeros",
]
