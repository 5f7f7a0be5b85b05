"""What each of the two networks is taught: which skies, how large, and in what crops."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from hisadask.finders.deep.inputs import CONTEXT_MAPS, INPUTS

Crops = tuple[int, tuple[int, int, int]]
"""The number and the shape of a batch's crops."""
SMALL, MIDDLE, LARGE = (10, (20, 32, 32)), (4, (24, 48, 48)), (2, (32, 64, 64))
LONG, LONGEST = (3, (40, 40, 40)), (2, (48, 48, 48))
"""A broad line fills a shorter crop, which then has no clean channel to show how rough the emission is."""


class Course(NamedTuple):
    """The recipe of one network."""

    name: str
    stream: int
    """Keeps its skies apart from the other's."""
    inputs: int
    mix: Mapping[str, float]
    """Each family's share of the skies."""
    sides: tuple[int, ...]
    """Of the skies' maps, in the fine network's pixels. Small ones teach what a small cube needs."""
    steps_a_sky: float
    """So few that a voxel is shown once or twice. At six times, the context network learnt its skies by heart."""
    thinned_from: float
    """A sky of this side or more is made with pixels of twice the size, for a quarter of the work."""
    skies_in_use: int
    crops: tuple[Crops, ...]
    """Taken in turn. Skies differ so much that many small crops teach fastest; large ones teach the lowest level."""
    skies_a_simulation: float
    """After so many skies, those of fluid gas come from new simulations."""

    def crops_at(self, step: int) -> Crops:
        """Those of one step, counted from 0."""
        return self.crops[step % len(self.crops)]


CONTEXT = Course(
    name="context",
    stream=0,
    inputs=INPUTS,
    mix={"layered": 0.18, "fluid": 0.06, "profiles": 0.09, "smooth": 0.09, "thick": 0.39, "holes": 0.18, "lone": 0.01},
    sides=(64, 128, 192, 192, 256, 256, 256, 320),
    steps_a_sky=1.5,
    thinned_from=192,
    skies_in_use=200,
    crops=(LONG, LONG, LONG, LONGEST),
    skies_a_simulation=4000 / 1.5,
)
FINE = Course(
    name="fine",
    stream=1,
    inputs=INPUTS + CONTEXT_MAPS,
    mix={"layered": 0.2, "fluid": 0.33, "profiles": 0.1, "smooth": 0.08, "thick": 0.15, "holes": 0.07, "lone": 0.07},
    sides=(48, 96, 96, 128, 128, 192, 256),
    steps_a_sky=4,
    thinned_from=math.inf,
    skies_in_use=200,
    crops=(SMALL, MIDDLE, SMALL, MIDDLE, LARGE),
    skies_a_simulation=400,
)
