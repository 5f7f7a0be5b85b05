"""The numba options of every kernel.

Kernels are serial and release the GIL, since Dask supplies the threads. There is no fastmath: it would
make ``isnan`` false, and let the order of a sum depend on the size of a chunk.
"""

from collections.abc import Callable
from typing import TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., object])


def kernel(function: Function) -> Function:
    """Compile ``function`` on its first call, and cache the code on disk if any place is writable."""
    try:
        return cast(Function, numba.njit(nogil=True, cache=True, error_model="numpy")(function))
    except RuntimeError:
        return cast(Function, numba.njit(nogil=True, error_model="numpy")(function))
