"""The numba options of every kernel.

Kernels are serial and release the GIL, since Dask supplies the threads. There is no fastmath: it would
make ``isnan`` false, and let the order of a sum depend on the size of a chunk.

A kernel makes no array; its caller gives it room to work in. So numba's reference counting can be left out, and with
it, and the wrappers that nothing calls, much of the time that compiling takes.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar, cast

import numba
from numba.extending import register_jitable

from hisadask.errors import HisaError
from hisadask.kernels.kernel_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., object])
OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}


def kernel(function: Function) -> Function:
    """Compile ``function`` on its first call, and cache the code on disk if any place is writable."""
    if numba.config.DISABLE_JIT:
        return cast(Function, lambda *_, **__: require_compiler())
    compiled = numba.njit(nogil=True, **OPTIONS)(function)
    with suppress(RuntimeError, OSError):
        compiled._cache = KernelCache(function)
    return cast(Function, compiled)


def require_compiler() -> None:
    """Refuse to go on with numba switched off. The kernels are written in vectors that plain Python does not have."""
    if numba.config.DISABLE_JIT:
        raise HisaError("NUMBA_DISABLE_JIT is set, and hisadask's kernels run only when compiled; unset it")


def subroutine(function: Function) -> Function:
    """A part of a kernel, compiled with it. Called from Python, it stays plain Python."""
    return cast(Function, register_jitable(**OPTIONS)(function))


def inlined(function: Function) -> Function:
    """A subroutine that is too brief for the cost of a call. It takes longer to compile."""
    return cast(Function, register_jitable(forceinline=True, **OPTIONS)(function))
