"""On a machine's first run, compiling the kernels of the late stages in a second process.

numba compiles one kernel at a time in a process, and keeps each on disk, where the run then finds it.
"""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from hisadask.config import Config
from hisadask.deep import convolution
from hisadask.sampling import Sampling


@contextmanager
def compiling_ahead(config: Config | None) -> Iterator[None]:
    """Do so meanwhile, unless there is no ``config``, no cache on disk, or nothing left to compile."""
    last: Any = convolution.project
    folder = last.stats.cache_path
    if config is None or folder is None or any(Path(folder).glob("convolution.project-*.nbc")):
        yield
        return
    command, quiet = [sys.executable, "-m", __name__, config.method], subprocess.DEVNULL
    with subprocess.Popen(command, stdin=quiet, stdout=quiet, stderr=quiet) as helper:
        try:
            yield
        finally:
            helper.terminate()


def compile_late_kernels(method: str) -> None:
    """Call them on a few voxels."""
    from hisadask.deep.binning import Binning, interpolated
    from hisadask.deep.network import judge
    from hisadask.features.whole import extract_cube
    from hisadask.features.widths import angular_widths, line_widths

    cube, sampling = np.random.default_rng(0).normal(90, 5, (8, 32, 32)).astype(np.float32), Sampling()
    flags, where = cube < 85, np.argwhere(cube < 85).astype(np.uint16)
    if method == "paper":
        extract_cube(cube, flags, flags, None, Config().extraction, sampling)
    angular_widths(flags[0], sampling)
    line_widths(where[:, 0], where[:, 1].astype(np.int64), np.full(len(where), -1, np.float32), sampling)
    binning = Binning(cube.shape, sampling)
    binned = binning.binned(cube)
    interpolated(binned, binning.around((slice(0, 8), slice(0, 32), slice(0, 32)))[1], np.zeros((0, 3), np.int64))
    list(judge(binned, binning.channel_kms, [0]))


if __name__ == "__main__":
    compile_late_kernels(sys.argv[1])
