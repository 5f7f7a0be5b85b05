"""The numba options of every kernel.

Kernels are serial and release the GIL, since Dask supplies the threads. There is no fastmath: it would
make ``isnan`` false, and let the order of a sum depend on the size of a chunk.

A kernel makes no array; its caller gives it room to work in. So numba's reference counting can be left out, and with
it, and the wrappers that nothing calls, much of the time that compiling takes.
"""

import sys
import zlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from llvmlite.binding import get_host_cpu_name
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., object])
OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile ``function`` on its first call, and cache the code on disk if any place is writable."""
    try:
        return cast(Function, numba.njit(nogil=True, cache=True, **OPTIONS)(function))
    except RuntimeError:
        return cast(Function, numba.njit(nogil=True, **OPTIONS)(function))


def subroutine(function: Function) -> Function:
    """A part of a kernel, compiled with it. Called from Python, it stays plain Python."""
    return cast(Function, register_jitable(**OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A subroutine that is too brief for the cost of a call. It takes longer to compile."""
    return cast(Function, register_jitable(forceinline=True, **OPTIONS)(function))


def cache_mark(name: str) -> Path | None:
    """A file that can stand for some kernels in the cache; None if there is no cache.

    Its name follows the source, numba, Python and the processor. It ends as numba's files do, so it goes with them.
    """
    folder = cast(Any, kernel(cache_mark)).stats.cache_path
    return Path(folder, f"{name}-{_stamp()}.nbi") if folder else None


@cache
def _stamp() -> str:
    sources = sorted(path.stat().st_mtime for path in Path(__file__).parent.rglob("*.py"))
    processor = numba.config.CPU_NAME or get_host_cpu_name(), numba.config.CPU_FEATURES
    return f"{zlib.crc32(repr((sources, numba.__version__, sys.version, processor)).encode()):08x}"
