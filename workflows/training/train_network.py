"""Train the networks of --method deep on the seeded skies of skies.py: first the context, then the fine.

Each learns at a steady rate until its validation score stops rising, and then the rate falls to 0. It needs
hisadask[training]. It resumes from FOLDER, and writes there each network's weights and its curve.
"""

import argparse
import shutil
import time
from pathlib import Path

import numpy as np
import torch

from hisadask.finders.deep.network import Weights
from hisadask.finders.deep.provenance import NETWORKS
from workflows.training import curves, validation
from workflows.training.batches import Library
from workflows.training.courses import CONTEXT, FINE, Course
from workflows.training.learner import Learner
from workflows.training.validation import Check

WARM_UP, SAVED_STEPS, CHECKED_STEPS = 50, 250, 1000
FALLING = 0.25
"""The rate falls over this share of the steps that were taken at the steady one."""
GOING_ON = 0.85
"""The share of the crops' faces that are not shown as edges of a cube."""
CHECKOUT = Path(__file__).parents[2]


class Training:
    """One network's, which goes on from its checkpoint if there is one."""

    def __init__(
        self, folder: Path, course: Course, seed: int, context_weights: Weights | None, start: Weights | None
    ) -> None:
        torch.manual_seed(2 * seed + course.stream)
        self._path, self._course, self._seed = folder / course.name, course, seed
        self._learner, self._library = Learner(course.inputs, start), Library(course, seed, context_weights)
        self._step, self._curve = 0, list[Check]()
        if self._path.with_suffix(".pt").exists():
            state, self._step, curve, begun = torch.load(self._path.with_suffix(".pt"))
            if begun != seed:
                raise SystemExit(f"{folder} was begun with --seed {begun}")
            self._learner.restore(state)
            self._curve = [Check(*check) for check in curve]
        unseen = Library(course, seed, context_weights, is_held_out=True)
        self._held_out = validation.held_out(unseen, folder / f"{course.name}-validation.pt")

    def finish(self) -> None:
        """Take the steps that are left, and write the weights."""
        while (rate := self._rate()) > 0:
            self._take_step(rate)
            if self._step % CHECKED_STEPS == 0 or self._rate() == 0:
                self._check()
            if self._step % SAVED_STEPS == 0:
                self._save()
        np.savez(self._path.with_suffix(".npz"), allow_pickle=False, **self._learner.weights())

    def _rate(self) -> float:
        """As a share of the steady one."""
        if (steady := validation.last_steady_step(self._curve)) is None:
            return min(1, (self._step + 1) / WARM_UP)
        return max(0, 1 - (self._step - steady) / (FALLING * steady))

    def _take_step(self, rate: float) -> None:
        lesson = self._library.batch(self._step)
        rng = np.random.default_rng((self._seed, self._step))
        goes_on = torch.from_numpy(rng.uniform(size=(len(lesson.maps), 3, 2)) < GOING_ON)
        self._learner.learn(lesson, goes_on, rate)
        self._step += 1

    def _check(self) -> None:
        self._curve.append(validation.checked(self._learner.averaged, self._held_out, self._step))
        curves.write_curve(self._path.with_suffix(".csv"), self._curve)
        print(f"{self._course.name}: {self._curve[-1]}, {time.process_time():.0f} core-seconds", flush=True)

    def _save(self) -> None:
        checkpoint = self._learner.state(), self._step, [tuple(check) for check in self._curve], self._seed
        torch.save(checkpoint, unfinished := self._path.with_suffix(".partial"))
        unfinished.replace(self._path.with_suffix(".pt"))


def _first_network(path: Path) -> Weights:
    """The weights in a file; the first network's, if it holds a stack of them."""
    arrays = dict(np.load(path))
    return {name: stack[0] for name, stack in arrays.items()} if arrays["head_bias"].ndim == 2 else arrays


def main() -> None:
    """Train what is missing."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--start", type=Path, help="weights from which both begin, in place of random ones")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--threads", type=int, default=2)
    parser.add_argument(
        "--install", action="store_true", help="copy the weights into the package, and the curves into docs/"
    )
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(given.threads)
    torch.set_flush_denormal(True)
    start, weights = _first_network(given.start) if given.start else None, None
    for course in (CONTEXT, FINE):
        if not (path := given.folder / f"{course.name}.npz").exists():
            Training(given.folder, course, given.seed, weights, start).finish()
        weights = dict(np.load(path))
    checks = {name: curves.read_curve(given.folder / f"{name}.csv") for name in NETWORKS}
    curves.draw_curves(given.folder / "training.png", checks)
    if given.install:
        shutil.copy(given.folder / "training.png", CHECKOUT / "docs/figures")
        for name in NETWORKS:
            shutil.copy(given.folder / f"{name}.npz", CHECKOUT / "hisadask/finders/deep")


if __name__ == "__main__":
    main()
