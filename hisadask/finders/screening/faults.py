"""The kinds of fault that the screening tells apart."""

from enum import Enum


class Fault(Enum):
    """What may have made a voxel look like HISA. The values are the bits of the cube ``faults``."""

    CONTINUUM = 1
    SIDELOBE = 2
    DIM = 4
    NOISE = 8
    CHANNEL = 16
    FRINGE = 32
    FIELD = 64
    SPIKE = 128
