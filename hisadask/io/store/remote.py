"""Object stores, whose connections fail for a while, and whose replies get lost."""

import re
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from importlib import metadata
from typing import Any

from hisadask.errors import HisaError

PATIENCE_SECONDS, PAUSE_SECONDS = 20.0, 1.0
"""For so long a request that gets no answer is made again."""
LEAST_AIOBOTOCORE = (2, 19)
"""With an older one, s3fs drops the condition of a write without a word."""
UNMET_CONDITION = ("PreconditionFailed", "ConditionalRequestConflict", "NoSuchKey", "404")
BUSY = ("ServiceUnavailable", "SlowDown", "InternalError", "500", "502", "503", "504")


class PatientSystem:
    """An fsspec file system that outlasts a short outage, and reports a long one as an ``OSError``.

    Every request of ours may be made twice.
    """

    def __init__(self, system: Any, url: str) -> None:
        self._system, self._url = system, url

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return partial(self._ask, getattr(self._system, name))

    def _ask(self, request: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while True:
            try:
                return request(*arguments, **options)
            except Exception as error:
                if not _is_outage(error):
                    raise
                if time.monotonic() >= deadline:
                    raise ConnectionError(f"{self._url}: the store does not answer ({error})") from error
            time.sleep(PAUSE_SECONDS)


def system_of(url: str) -> tuple[PatientSystem, str]:
    """The file system of a URL, and the path within it."""
    import fsspec

    if "::" in url:
        raise HisaError(f"{url}: fsspec would read :: as a chain of URLs; choose a name without it")
    try:
        system, inner = fsspec.core.url_to_fs(url, use_listings_cache=False)
    except (ImportError, ValueError) as error:
        raise HisaError(f"{url}: {error}") from None
    return PatientSystem(system, url), inner


def put_if_unchanged(system: PatientSystem, inner: str, before: bytes | None, data: bytes) -> bool:
    """S3's conditional write. If the reply is lost, the next try fails against the first, so a refusal is checked."""
    require_conditional_writes()
    bucket, key, _ = system.split_path(inner)
    try:
        condition = {"IfNoneMatch": "*"}
        if before is not None:  # the tag is taken first, so it cannot be that of a later file than the one compared
            condition = {"IfMatch": system.call_s3("head_object", Bucket=bucket, Key=key)["ETag"]}
            if system.cat_file(inner) != before:
                return False
        system.call_s3("put_object", Bucket=bucket, Key=key, Body=data, **condition)
    except OSError as error:
        if not isinstance(error, FileExistsError) and _code_of(error) not in UNMET_CONDITION:
            raise
        try:
            return system.cat_file(inner) == data
        except FileNotFoundError:
            return False
    return True


@cache
def require_conditional_writes() -> None:
    """Refuse a client library with which a lock would not hold."""
    installed = metadata.version("aiobotocore")
    if tuple(map(int, re.findall(r"\d+", installed)[:2])) < LEAST_AIOBOTOCORE:
        least = ".".join(map(str, LEAST_AIOBOTOCORE))
        raise HisaError(f"locks on S3 need aiobotocore {least} or later, and this is {installed}; upgrade it")


def _code_of(error: Exception) -> str | None:
    response = getattr(error.__cause__, "response", None)
    return response.get("Error", {}).get("Code") if isinstance(response, dict) else None


def _is_outage(error: Exception) -> bool:
    """The errors of botocore and aiohttp are no ``OSError``. A library that is not loaded has raised none."""
    kinds: list[type] = [ConnectionError, TimeoutError]
    if botocore := sys.modules.get("botocore.exceptions"):
        kinds += [botocore.ConnectionError, botocore.HTTPClientError, botocore.IncompleteReadError]
    if aiohttp := sys.modules.get("aiohttp"):
        kinds += [aiohttp.ClientConnectionError, aiohttp.ClientPayloadError]
    return isinstance(error, tuple(kinds)) or _code_of(error) in BUSY
