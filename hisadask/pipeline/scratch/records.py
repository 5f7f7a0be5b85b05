"""The records that pass between the stages of a pass, through scratch files. Positions are (channel, y, x)."""

from typing import NamedTuple

import numpy as np


class SightLineNoise(NamedTuple):
    """Maps of one column that every pass of the spectral search uses; see ``SpectralNoise``."""

    stop: np.ndarray
    cull_scale: np.ndarray


class Extracted(NamedTuple):
    """The voxels that both searches have flagged, in raster order; see ``voxel_tables``."""

    where: np.ndarray
    delta_t: np.ndarray
    """0 where a filter rejected the voxel."""
    found_in_pass: np.ndarray
    too_faint: np.ndarray
    """Rejected by the cut on T_U alone."""
    has_changed: np.ndarray
    """Whether this pass gave it another delta_t than the last."""


class ColumnPieces(NamedTuple):
    """The connected pieces of one column's union of flags. The *core* is what both searches flagged."""

    runs: np.ndarray
    """(run, 4), as in ``Pieces``; only those of pieces that have a core or lie on a seam."""
    run_piece: np.ndarray
    longest: np.ndarray
    """(piece, 3): the longest rows along each axis."""
    has_core: np.ndarray
    core: np.ndarray
    """(voxel, 3), in the whole cube."""
    core_piece: np.ndarray


class SeamFeatures(NamedTuple):
    """The features that lie on seams. Column ``c`` has rows ``starts[c]:starts[c + 1]`` of piece and feature."""

    starts: np.ndarray
    piece: np.ndarray
    feature: np.ndarray
    longest: np.ndarray
    has_core: np.ndarray


class ColumnShells(NamedTuple):
    """One column's shell voxels, by *slot*: first the ``shared`` features on seams, then the column's own."""

    shared: np.ndarray
    longest: np.ndarray
    core_slot: np.ndarray
    core_t_obs: np.ndarray
    starts: np.ndarray
    where: np.ndarray
    t_off: np.ndarray
    node_boxes: np.ndarray
    """With ``nodes``, the shells of wide shared features in place of their voxels; see ``wide_shells.summed``."""
    nodes: np.ndarray


class FinalPieces(NamedTuple):
    """The pieces of one column's HISA: the raster index of each one's first voxel, and each voxel's piece."""

    first: np.ndarray
    piece: np.ndarray


class Labels(NamedTuple):
    """The label of each final piece. Column ``c`` has rows ``starts[c]:starts[c + 1]``."""

    starts: np.ndarray
    label: np.ndarray
