"""Cluster files: what ``--cluster FILE`` may say."""

import os
import re
from os import PathLike
from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from hisadask.config import Section, read_toml, validated

WORKER_ENVIRONMENT = {
    **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"),
    # Make glibc keep freed buffers. Otherwise each task faults its pages in anew, a fifth of its time.
    "MALLOC_TRIM_THRESHOLD_": str(2**30),
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_ARENA_MAX": "1",
}
WORKER_EXPORTS = [f"{key}={value}" for key, value in WORKER_ENVIRONMENT.items()]
WORKER_EXPORTS += [f"DASK_DISTRIBUTED__WORKER__MEMORY__{step}=False" for step in ("TARGET", "SPILL", "PAUSE")]
LEAST_WORKER_BYTES = 1.5e9
BATCH_SYSTEMS = ("slurm", "pbs", "sge")


class Tls(Section):
    """Certificate files. With none, a cluster that we start makes temporary ones."""

    ca_file: str | None = None
    cert: str | None = None
    key: str | None = None

    @model_validator(mode="after")
    def _all_or_none(self) -> Self:
        paths = self.ca_file, self.cert, self.key
        if any(paths) and not all(paths):
            raise ValueError("give all of ca_file, cert and key, or none")
        for path in paths:
            if path and not os.path.isfile(os.path.expanduser(path)):
                raise ValueError(f"no such file: {path}")
        return self


class Definition(Section):
    """A cluster to start or join. Each worker has one thread."""

    kind: Literal["local", "scheduler", "ssh", "slurm", "pbs", "sge"] = "local"
    workers: int | None = Field(default=None, ge=1)
    """local: all workers. ssh: those on each host. Batch systems: those in each job."""
    memory: str | None = None
    """For each worker."""
    dashboard: str = "127.0.0.1:8787"
    tls: Tls | None = None
    address: str | None = None
    """scheduler: the one to join."""
    host: str = "127.0.0.1"
    """ssh and batch systems: the address on this machine at which workers reach the scheduler."""
    hosts: list[str] = []  # noqa: RUF012 (pydantic copies it)
    ssh_options: list[str] = []  # noqa: RUF012
    python: str | None = None
    min_jobs: int = Field(default=0, ge=0)
    max_jobs: int = Field(default=4, ge=1)
    walltime: str = Field(default="02:00:00", pattern=r"^(\d+-)?\d+:\d\d:\d\d$")
    queue: str | None = None
    account: str | None = None
    log_directory: str | None = None
    prologue: list[str] = []  # noqa: RUF012
    """Shell lines to run before a worker starts, such as ``module load``."""
    directives: list[str] = []  # noqa: RUF012
    memory_per_cpu: bool = False
    """slurm: ask for the memory with ``--mem-per-cpu`` rather than ``--mem``."""
    parallel_environment: str = "smp"
    """sge: the one that gives a job a slot for each worker, on one host."""

    @field_validator("queue", "account", "log_directory", "host", "hosts", "parallel_environment")
    @classmethod
    def _one_word(cls, value: Any) -> Any:
        for word in [value] if isinstance(value, str) else value or ():
            if not re.fullmatch(r"[\w@./~][\w@.,:/+=~-]*", word):
                raise ValueError(
                    "this goes into a job script or command, so it must be one word without shell characters"
                )
        return value

    @field_validator("directives")
    @classmethod
    def _one_line(cls, value: list[str]) -> list[str]:
        if not all(each.isprintable() for each in value):
            raise ValueError("a directive must be one line")
        return value

    @field_validator("memory")
    @classmethod
    def _a_size(cls, value: str | None) -> str | None:
        if value is not None and not re.fullmatch(r"\d+(\.\d+)? ?[MGT]i?B", value, re.IGNORECASE):
            raise ValueError('write a size such as "2GB"')
        return value

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if self.kind == "scheduler" and (not self.address or (self.tls and not self.tls.cert)):
            raise ValueError('kind = "scheduler" needs an address, and certificate files if it uses TLS')
        if self.kind == "ssh" and not self.hosts:
            raise ValueError('kind = "ssh" needs hosts')
        if self.min_jobs > self.max_jobs:
            raise ValueError("min_jobs must not exceed max_jobs")
        return self

    def most_threads(self) -> int:
        """The most workers that it will have. A local cluster has one a core, as far as the memory goes."""
        from dask.system import CPU_COUNT
        from distributed.system import MEMORY_LIMIT

        if self.kind in ("local", "scheduler"):
            return self.workers or max(1, min(CPU_COUNT, int(MEMORY_LIMIT // LEAST_WORKER_BYTES)))
        return (self.workers or 1) * (len(self.hosts) if self.kind == "ssh" else self.max_jobs)

    @property
    def worker_flags(self) -> list[str]:
        """Options that keep a worker's servers on loopback, as far as the scheduler's address allows."""
        alone = ["--host", "127.0.0.1"] if self.host in ("127.0.0.1", "localhost") else []
        return ["--no-dashboard", "--dashboard-address", "127.0.0.1:0", *alone]

    @property
    def walltime_seconds(self) -> int:
        """The length of a batch job."""
        parts = [int(each) for each in re.split("[-:]", self.walltime)]
        return sum(part * unit for part, unit in zip(parts[::-1], (1, 60, 3600, 86400), strict=False))


def read_definition(path: str | PathLike[str]) -> Definition:
    """Read and check a cluster file."""
    return validated(Definition, read_toml(path), str(path))
