"""Job scripts for Slurm, PBS and SGE, which dask-jobqueue writes, and the commands that handle the jobs."""

import contextlib
import math
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from hisadask.cluster.definition import WORKER_EXPORTS, Definition
from hisadask.errors import HisaError

if TYPE_CHECKING:
    from distributed import Security

QUERIES = {"slurm": ["squeue", "--noheader", "--jobs"], "pbs": ["qstat"], "sge": ["qstat", "-j"]}
NO_SUCH_JOB = r"invalid job id|unknown job|has finished|do not exist"
LOG_LINES = 12


def batch_options(definition: Definition, security: "Security | None" = None) -> dict[str, Any]:
    """What dask-jobqueue needs in order to write a job script. It quotes nothing itself.

    A worker retires a little before its job's wall time, and another job is then submitted.
    """
    from dask.utils import parse_bytes

    workers, seconds = definition.workers or 1, definition.walltime_seconds
    margin = min(300, seconds // 5)
    memory_each = parse_bytes(definition.memory or "2GB")
    flags = ["--lifetime", f"{seconds - margin}s", "--lifetime-stagger", f"{margin // 3}s", *definition.worker_flags]
    if security:
        paths = security.get_tls_config_for_role("worker")
        flags += [
            "--protocol",
            "tls",
            "--tls-ca-file",
            paths["ca_file"],
            "--tls-cert",
            paths["cert"],
            "--tls-key",
            paths["key"],
        ]
    hours_only = f"{seconds // 3600:02d}{definition.walltime[-6:]}"
    options = {
        "name": "hisadask",
        "job_name": "hisadask",
        "cores": workers,
        "processes": workers,
        "memory": f"{memory_each * workers}B",
        "walltime": definition.walltime if definition.kind == "slurm" else hours_only,
        "queue": definition.queue,
        "project" if definition.kind == "sge" else "account": definition.account,
        "python": shlex.quote(definition.python or sys.executable),
        "log_directory": log_folder(definition) if definition.log_directory else None,
        "job_extra_directives": definition.directives,
        "job_script_prologue": [*definition.prologue, *(f"export {each}" for each in WORKER_EXPORTS)],
        "worker_extra_args": list(map(shlex.quote, flags)),
    }
    if definition.kind == "slurm":
        options |= _slurm_memory(definition, memory_each)
    if definition.kind == "sge":  # which counts memory by the slot, and gives one slot unless asked
        options["resource_spec"] = f"h_vmem={memory_each // 2**20}M"
        if workers > 1 and not any(each.startswith("-pe") for each in definition.directives):
            options["job_extra_directives"] = [
                f"-pe {definition.parallel_environment} {workers}",
                *definition.directives,
            ]
    return options


def _slurm_memory(definition: Definition, bytes_each: int) -> dict[str, Any]:
    """Slurm takes only one way of asking for memory, so any other way replaces dask-jobqueue's ``--mem``."""
    directives = definition.directives
    if not any(re.search(r"(^|\s)--mem(-per-[cg]pu)?[=\s]", each) for each in directives):
        if not definition.memory_per_cpu:
            return {}
        directives = [f"--mem-per-cpu={math.ceil(bytes_each / 2**20)}M", *directives]
    return {"job_directives_skip": ["--mem="], "job_extra_directives": directives}


def log_folder(definition: Definition) -> str:
    """Where jobs leave their logs."""
    folder = os.path.expanduser(definition.log_directory or ".")
    if re.search(r"\s", folder):
        raise HisaError(f"log_directory is {folder!r}, and a job script cannot hold a space there; choose another")
    return folder


class BatchSystem:
    """Submits, asks after and cancels the jobs of one scheduler."""

    def __init__(self, definition: Definition, security: "Security | None", scheduler_address: str) -> None:
        self._kind, self._definition, self._address = job_class(definition), definition, scheduler_address
        self._options = batch_options(definition, security)

    def script(self, name: str) -> str:
        """The script that ``submit`` would submit."""
        return self._job(name).job_script()

    def submit(self, name: str) -> str:
        """Submit a job whose workers have this name, or begin with it and a hyphen. Returns its id."""
        job = self._job(name)
        with job.job_file() as script:
            answer = _call([*shlex.split(job.submit_command), script])
        if answer.returncode or not (found := re.search(job.job_id_regexp, answer.stdout)):
            raise HisaError(f"{self._definition.kind} refused the job: {(answer.stderr or answer.stdout).strip()}")
        return found["job_id"]

    def _job(self, name: str) -> Any:
        return self._kind(self._address, **self._options | {"name": name})

    def has_ended(self, job_id: str) -> bool:
        """Whether the batch system says that a job is neither queued nor running."""
        answer = _call([*QUERIES[self._definition.kind], job_id])
        if answer.returncode:
            return bool(re.search(NO_SUCH_JOB, answer.stderr + answer.stdout, re.IGNORECASE))
        return not answer.stdout.strip() or (self._definition.kind == "pbs" and " C " in answer.stdout)

    def cancel(self, job_id: str) -> None:
        """Cancel a job, if it is still there."""
        _call([*shlex.split(self._kind.cancel_command), job_id])

    def log_of(self, job_id: str) -> str:
        """The names and the last lines of a job's logs."""
        folder, parts = Path(log_folder(self._definition)), []
        for path in sorted(folder.iterdir()):
            if re.search(rf"^(hisadask|slurm|{job_id}\.)", path.name) and re.search(
                rf"(?<!\d){job_id}(?!\d)", path.name
            ):
                with contextlib.suppress(OSError):
                    lines = path.read_text(errors="replace").strip().splitlines()[-LOG_LINES:]
                    if lines:
                        parts += [f"{path}:", *(f"  {line}" for line in lines)]
        return "\n".join(parts) or f"It left no log in {folder}."


def job_class(definition: Definition) -> Any:
    """dask-jobqueue's class of job, if jobs of that kind can be submitted here."""
    try:
        import dask_jobqueue
    except ImportError:
        raise HisaError(f"a {definition.kind} cluster needs dask-jobqueue, in hisadask[cluster]") from None
    kind = getattr(dask_jobqueue, f"{definition.kind.upper()}Cluster").job_cls
    if not shutil.which(kind.submit_command):
        raise HisaError(
            f"{kind.submit_command} is not on the PATH; run this where {definition.kind} jobs are submitted"
        )
    return kind


def _call(command: list[str]) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command, capture_output=True, text=True, errors="replace", timeout=120, stdin=subprocess.DEVNULL
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(command, 1, "", str(error))
