"""What changes in the course of a training: the crops, the rate, and what counts."""

from typing import NamedTuple

from workflows.training.batches import Crops

SMALL, MIDDLE, LARGE, WHOLE = (10, (20, 32, 32)), (4, (24, 48, 48)), (2, (32, 64, 64)), (2, (28, 80, 80))
CROPS = ((SMALL, SMALL, SMALL, MIDDLE), (SMALL, MIDDLE, MIDDLE, LARGE), (MIDDLE, LARGE, MIDDLE, WHOLE))
"""The number and the shape of the crops, in turn, for each third of the training. Skies differ so much that many small
crops teach fastest; large ones then teach the lowest level a world without edges."""
GOING_ON = 0.85
"""After the first third, the share of the crops' faces that are not shown as edges of a cube."""
WARM_UP = 50
FALLING = 0.75
"""The share of the steps over which the rate falls."""
FINISHING, FINISHING_RATE = 0.08, 0.2
"""Then come this share more, from this share of the rate down to 0 again, in which compact clouds count for more."""


class StepPlan(NamedTuple):
    """How one step is taken. ``rate`` is a share of the full rate."""

    crops: Crops
    rate: float
    hides_edges: bool
    favours_compact: bool


def all_steps(steps: int) -> int:
    """The length of a training of so many main steps, with those that finish it."""
    return steps + round(FINISHING * steps)


def schedule(step: int, steps: int) -> StepPlan:
    """The plan of a step, counted from 0, in a training of so many main steps."""
    third = min(2, 3 * step // steps)
    is_finishing = step >= steps
    if is_finishing:
        last = all_steps(steps)
        rate = FINISHING_RATE * min((step + 1 - steps) / WARM_UP, (last - step) / (last - steps))
    else:
        rate = min(1, (step + 1) / WARM_UP, (steps - step) / (FALLING * steps))
    return StepPlan(CROPS[third][step % 4], rate, hides_edges=third > 0, favours_compact=is_finishing)
