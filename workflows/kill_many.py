"""Kill a small survey a hundred times, by both methods in turn, and check that it always ends as an undisturbed one.

Each run is a fork of this process and has no cluster, so it starts at once. ``kill_test`` does the same with workers.
"""

import argparse
import multiprocessing
import random
import time
from pathlib import Path

import hisadask
from hisadask.api.execution import Compute, execute, plan_survey
from hisadask.pipeline.planning.plan import Options
from hisadask.pipeline.survey.listing import list_mosaics
from workflows.kill_test import digest

METHODS = ("paper", "deep")


def run(folder: Path, name: str, method: str) -> None:
    """Run or resume the survey."""
    options = Options(hisadask.Config().updated({"method": method}), tile=40)
    survey = plan_survey(list_mosaics(folder / "in"), [], folder / name, options, keep=True)
    execute(survey.batch, Compute(progress=False), survey)
    for failure in survey.batch.failures.values():
        raise failure


def forked(folder: Path, name: str, method: str, seconds: float | None = None) -> int | None:
    """The exit status of a run that is killed after some seconds, unless it has ended."""
    child = multiprocessing.get_context("fork").Process(target=run, args=(folder, name, method))
    child.start()
    child.join(seconds)
    child.kill()
    child.join()
    return child.exitcode


def main(folder: Path, kills: int, seed: int) -> None:
    """Each kill hits a run of its own."""
    model = hisadask.Model(seed, (40, 64, 64), median_k=95).of_kind("cgps+turbulent+pucks")
    hisadask.write_model_survey(folder / "in", model, (1, 2), 24)
    spans, rng, done = {}, random.Random(seed), 0
    for method in METHODS:
        run(folder, f"warm-{method}", method)
        start = time.perf_counter()
        forked(folder, method, method)
        spans[method] = time.perf_counter() - start
    for attempt in range(3 * kills):
        name, method = f"killed-{attempt}", METHODS[done % 2]
        if forked(folder, name, method, moment := rng.uniform(0, spans[method])) == 0:
            continue
        if forked(folder, name, method) or digest(folder / name) != digest(folder / method):
            raise SystemExit(f"{name}, killed at {moment:.2f} s, failed or differs")
        print(f"{(done := done + 1)}: {method} at {moment:.2f} s: identical", flush=True)
        if done == kills:
            return
    raise SystemExit("too many runs ended before they were killed")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="a new scratch folder")
    parser.add_argument("--kills", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
