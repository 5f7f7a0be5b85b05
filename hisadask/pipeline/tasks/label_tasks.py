"""Labelling as tasks: each column alone, then one reduction over the seams."""

from typing import NamedTuple

import numpy as np

from hisadask.finders.extraction import bits, seams
from hisadask.finders.extraction.labels import Pieces, label_block, voxels_of
from hisadask.io.store.layout import corner_of, shape_of
from hisadask.pipeline.scratch.flag_cubes import Flags
from hisadask.pipeline.scratch.job import Job
from hisadask.pipeline.scratch.records import ColumnPieces, Extracted, FinalPieces, Labels, SeamFeatures
from hisadask.pipeline.scratch.voxel_tables import load_voxels, moved
from hisadask.pipeline.tasks.search_tasks import spectral_flags


class FlagCounts(NamedTuple):
    """The voxels that each search flagged, and those that both did."""

    spectral: int = 0
    spatial: int = 0
    both: int = 0


def label_union(job: Job, pass_number: int, column: int) -> FlagCounts:
    """Label the union of the flags in one column."""
    spatial = Flags.of(job, pass_number, "spatial")
    return label_flags(
        job, pass_number, column, spectral_flags(job, pass_number, column), spatial.array.read(spatial.column(column))
    )


def label_flags(job: Job, pass_number: int, column: int, spectral: np.ndarray, spatial: np.ndarray) -> FlagCounts:
    """The same, given the flags as words."""
    region, union, both = job.layout.column(column), spectral | spatial, spectral & spatial
    pieces = label_block(union)
    core, core_piece = voxels_of(pieces, both)
    has_core = np.bincount(core_piece, minlength=len(pieces.longest)) > 0

    # Only a feature with a voxel in both searches needs T_U, and that voxel may lie across a seam.
    faces, needed = _faces(job, column, union, pieces), has_core.copy()
    for face in faces.values():
        needed[face[:, seams.PIECE]] = True
    kept = np.flatnonzero(needed[pieces.run_piece])

    core = moved(core, corner_of(region))
    runs, run_piece = pieces.runs.take(kept, axis=0), pieces.run_piece[kept]
    job.save(pass_number, column, ColumnPieces(runs, run_piece, pieces.longest, has_core, core, core_piece), **faces)
    return FlagCounts(*map(bits.count, (spectral, spatial, both)))


def join_seams(job: Job, pass_number: int) -> None:
    """Make features of the pieces on seams, with their longest rows and whether they need T_U."""
    joined = _join(job, pass_number, ColumnPieces)
    longest, has_core = joined.crossing.copy(), np.zeros(len(joined.crossing), bool)
    for column, pieces, features in zip(job.layout.columns, joined.pieces, joined.features, strict=True):
        in_column = job.load(ColumnPieces, pass_number, column)
        np.maximum.at(longest, features, in_column.longest[pieces])
        has_core[features[in_column.has_core[pieces]]] = True

    starts = np.cumsum([0, *map(len, joined.pieces)])
    piece, feature = np.concatenate(joined.pieces), np.concatenate(joined.features)
    job.save(pass_number, 0, SeamFeatures(starts, piece, feature, longest, has_core))


def label_hisa(job: Job, pass_number: int, column: int) -> None:
    """Label the final mask in one column."""
    region, voxels = job.layout.column(column), load_voxels(job, Extracted, pass_number, column)
    mask, corner = np.zeros(shape_of(region), bool), np.array(corner_of(region))
    mask[tuple((voxels.where[voxels.delta_t < 0] - corner).T)] = True

    words = bits.packed(mask)
    pieces = label_block(words)
    first = np.ravel_multi_index(tuple((pieces.first + corner).T), job.layout.shape)
    piece = np.repeat(pieces.run_piece, pieces.runs[:, 3] - pieces.runs[:, 2])
    job.save(pass_number, column, FinalPieces(np.asarray(first), piece), **_faces(job, column, words, pieces))


def number_features(job: Job, pass_number: int) -> int:
    """Give each piece of the final mask its label. Returns the number of features."""
    firsts = [job.load(FinalPieces, pass_number, column).first.copy() for column in job.layout.columns]
    labels = seams.number_features(firsts, _join(job, pass_number, FinalPieces))
    job.save(pass_number, 0, Labels(np.cumsum([0, *map(len, labels)]), np.concatenate(labels)))
    return max(int(in_column.max(initial=0)) for in_column in labels)


def labels_of(job: Job, pass_number: int, column: int) -> np.ndarray:
    """The label of each HISA voxel of a column, in raster order."""
    table = job.table(Labels, pass_number, 0)
    by_piece = table.rows("label", *table["starts"][column : column + 2])
    return by_piece[job.load(FinalPieces, pass_number, column).piece]


def read_face(job: Job, kind: type, pass_number: int, column: int, axis: int, direction: int) -> np.ndarray:
    """The flagged voxels on one face of a column. They lie in the file of its pieces, which are of ``kind``."""
    return job.table(kind, pass_number, column)[_face_name(axis, direction)]


def _face_name(axis: int, direction: int) -> str:
    return f"face{axis}{direction:+d}"


def _faces(job: Job, column: int, words: np.ndarray, pieces: Pieces) -> dict[str, np.ndarray]:
    width = shape_of(job.layout.column(column))[2]
    sides = (side for side in seams.SIDES if job.layout.neighbour(column, *side) is not None)
    return {_face_name(*side): seams.face_of(words, width, pieces, *side) for side in sides}


def _join(job: Job, pass_number: int, kind: type) -> seams.Joined:
    return seams.join(job.layout.tiles, job.layout.tile, lambda *face: read_face(job, kind, pass_number, *face))
