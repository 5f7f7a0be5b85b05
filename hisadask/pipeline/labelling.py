"""Labelling as tasks: each column alone, then one reduction over the seams."""

import numpy as np

from hisadask.features import seams
from hisadask.features.labels import Pieces, label_block, voxels_of
from hisadask.pipeline.extracted import load_extracted
from hisadask.pipeline.job import Job
from hisadask.pipeline.layout import corner_of, shape_of


def face_name(axis: int, direction: int) -> str:
    """The name of a face in a column's table."""
    return f"face{axis}{direction:+d}"


def label_union(job: Job, number: int, column: int) -> int:
    """Label the union of the flags in one column. Returns its number of voxels."""
    region = job.layout.column(column)
    union, spatial = job.flags(number, "spectral").read(region), job.flags(number, "spatial").read(region)
    core = union & spatial
    union |= spatial
    pieces = label_block(union)
    where, piece = voxels_of(pieces, core)
    has_core = np.bincount(piece, minlength=len(pieces.longest)) > 0
    faces, needed = _faces(job, column, union, pieces), has_core.copy()
    for face in faces.values():
        needed[face[:, seams.PIECE]] = True
    kept = np.flatnonzero(needed[pieces.run_piece])  # only features with a voxel in both searches need T_U
    job.save(
        number,
        "pieces",
        column,
        runs=pieces.runs.take(kept, axis=0),
        run_piece=pieces.run_piece[kept],
        longest=pieces.longest,
        has_core=has_core,
        core=where + np.array(corner_of(region), np.uint16),
        core_piece=piece,
        **faces,
    )
    return int(np.count_nonzero(union))


def join_seams(job: Job, number: int) -> None:
    """Make features of the pieces on seams, with their longest rows and whether they need T_U."""
    joined = _join(job, number, "pieces")
    longest, has_core = joined.crossing.copy(), np.zeros(len(joined.crossing), bool)
    for column, pieces, features in zip(job.layout.columns, joined.pieces, joined.features, strict=True):
        table = job.table(number, "pieces", column)
        np.maximum.at(longest, features, table["longest"][pieces])
        has_core[features[table["has_core"][pieces]]] = True
    job.save(
        number,
        "pieces",
        "joined",
        starts=np.cumsum([0, *map(len, joined.pieces)]),
        piece=np.concatenate(joined.pieces),
        feature=np.concatenate(joined.features),
        longest=longest,
        has_core=has_core,
    )


def label_hisa(job: Job, number: int, column: int) -> None:
    """Label the final mask in one column."""
    region, voxels = job.layout.column(column), load_extracted(job, number, column)
    mask, corner = np.zeros(shape_of(region), bool), np.array(corner_of(region))
    mask[tuple((voxels.where[voxels.delta_t < 0] - corner).T)] = True
    pieces = label_block(mask)
    first = np.ravel_multi_index(tuple((pieces.first + corner).T), job.layout.shape)
    piece = np.repeat(pieces.run_piece, pieces.runs[:, 3] - pieces.runs[:, 2])
    job.save(number, "final", column, first=first, piece=piece, **_faces(job, column, mask, pieces))


def number_features(job: Job, number: int) -> int:
    """Give each piece of the final mask its label. Returns the number of features."""
    firsts = [job.table(number, "final", column)["first"].copy() for column in job.layout.columns]
    labels = seams.number_features(firsts, _join(job, number, "final"))
    job.save(number, "final", "labels", starts=np.cumsum([0, *map(len, labels)]), label=np.concatenate(labels))
    return max(int(each.max(initial=0)) for each in labels)


def _faces(job: Job, column: int, mask: np.ndarray, pieces: Pieces) -> dict[str, np.ndarray]:
    sides = (side for side in seams.SIDES if job.layout.neighbour(column, *side) is not None)
    return {face_name(*side): seams.face_of(mask, pieces, *side) for side in sides}


def _join(job: Job, number: int, kind: str) -> seams.Joined:
    return seams.join(
        job.layout.tiles, job.layout.tile, lambda column, *side: job.table(number, kind, column)[face_name(*side)]
    )
