"""Compiled kernels on disk.

numba's own cache notices a change only in a kernel's own file, trusts what it reads, and fails on a full disk. This one
lies in the same folders. A file is named for the kernel, its argument types, the compiler and the processor, so
machines can share a folder. It begins with a digest of its content and of every source that the kernel can draw on, so
a file that is stale or damaged is passed over, and then replaced.
"""

import hashlib
import os
import pickle
import re
import sys
import uuid
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

PACKAGE = Path(__file__).parents[1]
IMPORT = re.compile(rb"^ *(?:from hisadask([\w.]*) import (\([^)]*\)|.*)|import hisadask([\w.]+))", re.MULTILINE)
DIGEST_BYTES = hashlib.sha256().digest_size


class KernelCache(FunctionCache):
    """The cache of one kernel. Whatever goes wrong with it costs a compile, and no more."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        name = re.sub(r"[^\w.]", "", f"{function.__module__}.{function.__qualname__}")
        sources = sources_digest([Path(function.__code__.co_filename)])
        self._cache_file = _KernelFiles(Path(self.cache_path), name, sources)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """The compiled kernel; None if it has to be compiled."""
        with suppress(Exception):
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        """Keep a compiled kernel, if there is room and permission."""
        with suppress(OSError):
            super().save_overload(signature, compiled)


class _KernelFiles:
    """A file for each of numba's keys. There is no index for two processes to race over."""

    def __init__(self, folder: Path, name: str, sources: bytes) -> None:
        self._folder, self._name, self._sources = folder, name, sources

    def load(self, key: Any) -> Any:
        content = self._path(key).read_bytes()
        digest, pickled = content[:DIGEST_BYTES], content[DIGEST_BYTES:]
        return pickle.loads(pickled) if digest == self._digest(key, pickled) else None

    def save(self, key: Any, compiled: Any) -> None:
        pickled = dumps(compiled)
        partial = self._folder / f"{uuid.uuid4().hex}.partial"
        try:
            partial.write_bytes(self._digest(key, pickled) + pickled)
            os.replace(partial, self._path(key))
        finally:
            partial.unlink(missing_ok=True)

    def flush(self) -> None:
        for path in self._folder.glob(f"{self._name}-*.nbc"):
            path.unlink(missing_ok=True)

    def _path(self, key: Any) -> Path:
        signature, processor, _ = key
        return self._folder / f"{self._name}-{compiler_tag(processor, signature)}.nbc"

    def _digest(self, key: Any, pickled: bytes) -> bytes:
        return hashlib.sha256(self._sources + repr(key).encode() + pickled).digest()


def compiler_tag(*target: object) -> str:
    """A word that stands for the compiler, its settings, and what it compiles for."""
    versions = numba.__version__, llvmlite.__version__, sys.modules["numpy"].__version__, sys.version
    settings = numba.config.BOUNDSCHECK, repr(numba.config.OPT)
    return hashlib.sha256(repr((versions, settings, target)).encode()).hexdigest()[:16]


def sources_digest(paths: Iterable[Path]) -> bytes:
    """SHA-256 of some modules, and of all that they import from this package, however indirectly."""
    waiting, digests = list(paths), {}
    while waiting:
        if (path := waiting.pop()) not in digests:
            digests[path], imported = _read_module(path)
            waiting += imported
    return hashlib.sha256(b"".join(sorted(digests.values()))).digest()


def kernel_modules() -> list[Path]:
    """The package's files that define a kernel."""
    return [path for path in PACKAGE.rglob("*.py") if b"\n@kernel" in path.read_bytes()]


@cache
def _read_module(path: Path) -> tuple[bytes, list[Path]]:
    """Its digest, and the files of this package that it imports. Like the module, they are read once."""
    source, imported = path.read_bytes(), []
    for parent, names, whole in IMPORT.findall(source):
        module = PACKAGE.joinpath(*(parent or whole).decode().split("."))
        for candidate in (module, *(module / name for name in re.findall(r"\w+", names.decode()))):
            imported += [file for file in (Path(f"{candidate}.py"), candidate / "__init__.py") if file.is_file()]
    return hashlib.sha256(source).digest(), imported
