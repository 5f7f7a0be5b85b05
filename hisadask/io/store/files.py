"""The few file operations that a run needs, alike for local paths and fsspec URLs."""

import errno
import json
import os
import re
import shutil
import threading
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

from hisadask.errors import HisaError
from hisadask.io.store import remote

Location = str | PathLike[str]


class _Traffic(threading.local):
    """Bytes that this thread has moved to and from stores."""

    read = 0
    written = 0


TRAFFIC = _Traffic()


def is_url(path: str) -> bool:
    """Whether fsspec, not the operating system, serves ``path``."""
    return "://" in path


def resolve(path: Location) -> str:
    """An absolute path or a URL, which means the same to every worker. Its parts are joined by /, even on Windows."""
    text = os.fspath(path).removeprefix("file://")
    return text.rstrip("/") if is_url(text) else os.path.abspath(os.path.expanduser(text)).replace(os.sep, "/")


def split(path: str) -> tuple[str, str]:
    """The folder and the last part of a path or URL. A backslash divides only a Windows path."""
    is_windows = not is_url(path) and (os.name == "nt" or re.match(r"[A-Za-z]:[\\/]|\\\\", path))
    divided = (path.replace("\\", "/") if is_windows else path).rstrip("/")
    folder, _, name = divided.rpartition("/")
    return path[: len(folder)], name


def name_of(path: str) -> str:
    """The last part of a path or URL."""
    return split(path)[1]


def exists(path: str) -> bool:
    """Whether a file or folder is there."""
    if not is_url(path):
        return os.path.lexists(path)
    system, inner = remote.system_of(path)
    return system.exists(inner)


def names_in(folder: str) -> list[str]:
    """The sorted names in a folder; none if it is missing."""
    with suppress(FileNotFoundError, NotADirectoryError):
        if not is_url(folder):
            return sorted(os.listdir(folder))
        system, inner = remote.system_of(folder)
        return sorted(name_of(each) for each in system.ls(inner, detail=False))
    return []


def modified_times(folder: str) -> dict[str, float]:
    """When each file in a folder was last written, in seconds, as far as its file system tells."""
    with suppress(FileNotFoundError, NotADirectoryError):
        if not is_url(folder):
            with os.scandir(folder) as entries:
                return {entry.name: entry.stat().st_mtime for entry in entries}
        system, inner = remote.system_of(folder)
        return {name_of(entry["name"]): _seconds_of(entry) for entry in system.ls(inner, detail=True)}
    return {}


def _seconds_of(entry: dict[str, Any]) -> float:
    moment = entry.get("LastModified") or entry.get("mtime") or entry.get("created") or 0.0
    return moment.timestamp() if hasattr(moment, "timestamp") else moment


def make_folder(path: str) -> None:
    """Make a folder and its parents. Object stores have no folders."""
    if not is_url(path):
        os.makedirs(path, exist_ok=True)


def remove(path: str) -> None:
    """Remove a file or a whole folder, if it is there."""
    with suppress(FileNotFoundError):
        if is_url(path):
            system, inner = remote.system_of(path)
            with ThreadPoolExecutor(16) as pool:  # fsspec's rm would take [, * and ? in the path for a pattern
                list(pool.map(system.rm_file, system.find(inner)))
        elif os.path.isdir(path) and not os.path.islink(path):
            shutil.rmtree(path, ignore_errors=True)  # a retired worker may still be writing its last file
            shutil.rmtree(path)
        else:
            os.remove(path)


def read(path: str, start: int = 0, stop: int | None = None) -> bytes:
    """The bytes ``start:stop`` of a file."""
    if is_url(path):
        system, inner = remote.system_of(path)
        data = b"" if stop == start else system.cat_file(inner, start=start, end=stop)
    else:
        with open(path, "rb") as file:
            file.seek(start)
            data = file.read(-1 if stop is None else stop - start)
    TRAFFIC.read += len(data)
    return data


def read_if_there(path: str) -> bytes | None:
    """A file's bytes; None if it is missing."""
    try:
        return read(path)
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None


def write_if_unchanged(path: str, before: bytes | None, data: bytes) -> bool:
    """Write a small file only if it still holds ``before``, or for None is still missing. Returns whether it did.

    S3 decides that itself, in one step. Elsewhere only the creation of a file is one step.
    """
    system, inner = remote.system_of(path) if is_url(path) else (None, path)
    if system is not None and hasattr(system, "call_s3"):
        return remote.put_if_unchanged(system, inner, before, data)
    if read_if_there(path) != before:
        return False
    if before is None and system is None:
        Path(partial := f"{path}.{uuid.uuid4().hex}.partial").write_bytes(data)
        try:
            os.link(partial, path)
        except FileExistsError:
            return False
        except OSError:  # a file system without links
            os.replace(partial, path)
        finally:
            Path(partial).unlink(missing_ok=True)
    else:
        write(path, [data])
    return read_if_there(path) == data


def sync(path: str) -> None:
    """Wait until a local file, or a folder's list of names, is on the disk."""
    if is_url(path) or os.name == "nt":
        return
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some file systems cannot
            raise
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Location, staging: str | None = None) -> Iterator[Path]:
    """A local path to write, which takes the place of ``path`` only once it is whole."""
    target = Path(path)
    partial = Path(staging or target.parent, f".{uuid.uuid4().hex}.partial")
    try:
        yield partial
        os.replace(partial, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(target)) from None
    finally:
        partial.unlink(missing_ok=True)


def write(path: str, parts: Iterable[Any], staging: str | None = None) -> None:
    """Write buffers one after another. A reader sees the whole file or none of it."""
    if is_url(path):
        system, inner = remote.system_of(path)
        system.pipe_file(inner, data := b"".join(parts))
        TRAFFIC.written += len(data)
        return
    with replacing(path, staging) as partial, open(partial, "wb") as file:
        for part in parts:
            TRAFFIC.written += file.write(part)


def read_json(path: str) -> Any:
    """A JSON file's content; None if it is missing."""
    try:
        return json.loads(read(path))
    except (FileNotFoundError, NotADirectoryError):
        return None
    except ValueError:
        raise HisaError(f"{path}: the file is damaged: it is not valid JSON") from None


def write_json(path: str, content: Any, staging: str | None = None) -> None:
    """Write JSON, whole or not at all."""
    write(path, [json.dumps(content).encode()], staging)


def free_bytes(path: str) -> float:
    """Free space where ``path`` is or would be; infinite for a URL."""
    if is_url(path):
        return float("inf")
    return shutil.disk_usage(next(each for each in (Path(path), *Path(path).parents) if each.exists())).free


def readable_size(count: float) -> str:
    """A number of bytes for people.

    >>> readable_size(1.14e9)
    '1.1 GB'
    """
    power = max(1, min(4, (len(str(int(count))) - 1) // 3))
    return f"{count / 1000**power:.1f} {'kMGT'[power - 1]}B"


def append(path: str, text: str) -> None:
    """Add text to a file. An object store has to rewrite it."""
    data = text.encode(errors="backslashreplace")
    if is_url(path):
        write(path, [read(path) if exists(path) else b"", data])
    else:
        with open(path, "ab") as file:
            file.write(data)


def is_file(path: str) -> bool:
    """Whether a local file, not a folder, is there."""
    return not is_url(path) and os.path.isfile(path)
