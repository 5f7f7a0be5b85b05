"""The validation curves of a training: as tables, and as the figure of docs/deep.md."""

import csv
from collections.abc import Mapping, Sequence
from pathlib import Path

from hisadask.outputs.figures.canvas import canvas
from workflows.training.validation import Check, last_steady_step


def write_curve(path: Path, curve: Sequence[Check]) -> None:
    """A row for each check."""
    with open(path, "w", newline="") as file:
        rows = [(check.step, round(check.loss, 5), round(check.score, 5)) for check in curve]
        csv.writer(file).writerows([Check._fields, *rows])


def read_curve(path: Path) -> list[Check]:
    """One that ``write_curve`` wrote."""
    with open(path, newline="") as file:
        return [Check(int(float(row["step"])), float(row["loss"]), float(row["score"])) for row in csv.DictReader(file)]


def draw_curves(path: Path, curves: Mapping[str, Sequence[Check]]) -> None:
    """A panel for each network, with the steps shaded in which its rate fell."""
    figure = canvas(9, 3.2)
    for axes, (name, curve) in zip(figure.subplots(1, len(curves)), curves.items(), strict=True):
        steps, _, scores = zip(*curve, strict=True)
        axes.plot(steps, scores, "o-")
        axes.axvspan(last_steady_step(curve), steps[-1], color="0.9", label="the rate falls to 0")
        axes.set(title=f"The {name} network", xlabel="step", ylabel="validation score", xlim=(0, None))
        axes.legend(loc="lower right", frameon=False)
    figure.savefig(path)
