"""The tasks that merge finished mosaics into one survey."""

from typing import Any

import numpy as np
from astropy.table import Column
from astropy.table import Table as Catalog

from hisadask.features import statistics
from hisadask.features.catalog import PIXEL_COLUMNS, finalise
from hisadask.features.seams import components
from hisadask.features.statistics import BLANK, CUT, EDGE, Voxels
from hisadask.pipeline.job import Job
from hisadask.pipeline.layout import corner_of
from hisadask.pipeline.measuring import catalogued, placed
from hisadask.pipeline.rating import rate_features
from hisadask.reading.grid import Grid
from hisadask.science.belief import what_to_believe
from hisadask.store.catalog import read_table_group, without_flecks, write_ecsv, write_table_group
from hisadask.store.chunks import ChunkedArray
from hisadask.store.results import Output, write_array
from hisadask.store.tables import Table, write_table
from hisadask.store.variables import HISA_CUBES
from hisadask.survey.ownership import owners

MAP_TILE = 512
NEIGHBOURS = ((0, 1), (0, -1), (1, 0), (-1, 0))


def survey_share(jobs: dict[int, Job], key: int, column: int, grid: Grid, output: Output) -> None:
    """Sum up the voxels that mosaic ``key`` owns in one column, and list the labels they meet across seams."""
    job = jobs[key]
    region, rim = job.layout.column(column), job.layout.column(column, (1, 1))
    skies = {each: other.grid.sky for each, other in jobs.items()}
    owner, their_y, their_x = owners(skies, *job.grid.sky.galactic(*np.mgrid[rim[1:]]))
    label = job.variable("label").read(region)
    index = np.flatnonzero((label > 0) & (owner[1:-1, 1:-1] == key))
    k, y, x = np.unravel_index(index, label.shape)
    values = {"label": label.ravel()[index]}
    for name in (*(each for each in HISA_CUBES if each != "label"), "t_obs"):
        array = job.variable(name)
        values[name] = array.read(region).ravel()[index] if len(index) else np.zeros(0, array.dtype)

    at_edge, links = (k == 0) | (k == len(label) - 1), [np.zeros((0, 2), np.int64)]
    for dy, dx in NEIGHBOURS:
        across = owner[y + 1 + dy, x + 1 + dx]
        at_edge |= across < 0
        for other in set(np.unique(across).tolist()) - {-1, key}:
            on = np.flatnonzero(across == other)
            pixel = y[on] + 1 + dy, x[on] + 1 + dx
            met = _labels_at(jobs[other], job.grid.velocity[k[on]], their_y[pixel], their_x[pixel])
            pairs = np.column_stack([np.int64(key) << 32 | values["label"][on], np.int64(other) << 32 | met])
            links.append(np.unique(pairs[met > 0], axis=0))

    where = (np.column_stack([k, y, x]) + corner_of(region)).astype(np.uint16)
    t_u = values.pop("t_obs") - values["delta_t"]
    voxels = placed(job, region, where, t_u=t_u, touches=(at_edge * EDGE).astype(np.uint8), **values)
    sums = statistics.summarise(catalogued(job, region, voxels), job.sampling.channel_kms)
    write_table(
        f"{output.work}/{key}-{column}", links=np.concatenate(links), **_longitude_velocity(voxels, job, grid), **sums
    )


def survey_map(jobs: dict[int, Job], grid: Grid, region: tuple[slice, ...], arrays: dict[str, ChunkedArray]) -> None:
    """Fill one chunk of each (l, b) map from the nearest pixel of its owner."""
    owner, y, x = owners({key: job.grid.sky for key, job in jobs.items()}, *grid.sky.galactic(*np.mgrid[region]))
    for name, array in arrays.items():
        image = owner if name == "mosaic" else np.full(owner.shape, np.nan, np.float32)
        for key in (each for each in np.unique(owner).tolist() if each >= 0 and name != "mosaic"):
            image[owner == key] = _values_at(jobs[key].variable(name), y[owner == key], x[owner == key])
        array.write(region, image)


def survey_catalog(jobs: list[Job], grid: Grid, output: Output, meta: dict[str, Any]) -> dict[str, Any]:
    """Join the shares into the catalogue, the table of members and the (l, v) map."""
    parts, keys, links = [], [], []
    longitude_velocity = np.zeros((grid.shape[0], grid.shape[2]))
    for key, job in enumerate(jobs):
        shares = [Table(f"{output.work}/{key}-{column}").arrays() for column in job.layout.columns]
        for share in shares:
            np.add.at(longitude_velocity.ravel(), share["cells"], share["cell_sums"])
            links.append(share["links"].copy())
        part = statistics.combine(shares)
        own = read_table_group(f"{job.output.store}/catalog", ("label", "touches_blank", "touches_t_crit"))
        own = own[np.searchsorted(own["label"], part["label"])]
        part["touches"] |= np.asarray(own["touches_blank"] * BLANK + own["touches_t_crit"] * CUT, np.uint8)
        parts.append(part)
        keys.append(np.int64(key) << 32 | part["label"])

    member, pairs = np.concatenate(keys), np.concatenate(links)
    nodes = np.unique(np.concatenate([member, pairs.ravel()]))
    feature = components(len(nodes), *np.searchsorted(nodes, pairs.T))[1][np.searchsorted(nodes, member)]
    _, first, inverse = np.unique(feature, return_index=True, return_inverse=True)
    label = (np.argsort(np.argsort(first)) + 1)[inverse].astype(np.int32)
    for part, labels in zip(parts, np.split(label, np.cumsum([len(each) for each in keys])[:-1]), strict=True):
        part["label"] = labels
    table = finalise(statistics.combine(parts))
    table.remove_columns(PIXEL_COLUMNS)
    rate_features(table, jobs[0])

    sizes, names = (np.concatenate([part["n_voxels"] for part in parts]), np.array([job.output.stem for job in jobs]))
    members = Catalog(meta=meta)
    members["label"] = Column(label, description="The feature's number in the survey")
    members["mosaic"] = Column(names[member >> 32], description="The mosaic that holds this part")
    members["mosaic_label"] = Column((member & 0xFFFFFFFF).astype(np.int32), description="Its label in that mosaic")
    members["n_voxels"] = Column(sizes, description="Its voxels on the sky that the mosaic owns")
    members = members[np.lexsort((-sizes, label))]
    largest = members[np.searchsorted(members["label"], table["label"])]
    table["n_members"] = Column(
        np.bincount(label)[1:].astype(np.int32), description="Number of mosaic labels that make it"
    )
    table["mosaic"] = Column(largest["mosaic"], description="The mosaic that holds its largest part")
    table["mosaic_label"] = Column(largest["mosaic_label"], description="That part's label in the mosaic")
    table.meta.update(meta)

    attributes = {"units": "K arcmin", "long_name": "absorption summed over latitude", "coordinates": "glon"}
    write_array(
        f"{output.store}/longitude_velocity",
        ("velocity", "x"),
        longitude_velocity.astype(np.float32),
        attributes,
        output.work,
        {"x": min(MAP_TILE, grid.shape[2])},
    )
    write_table_group(f"{output.store}/catalog", table, output.work)
    write_table_group(f"{output.store}/members", members, output.work)
    listed = without_flecks(table, jobs[0].config.catalog.min_voxels)
    write_ecsv(f"{output.folder}/{output.stem}_members.ecsv", members, output.work)
    write_ecsv(output.catalog, listed, output.work)
    joined = int(np.count_nonzero(table["n_members"] > 1))
    return {
        "hisa_voxels": int(sizes.sum()),
        "features": len(table),
        "catalog_rows": len(listed),
        "across_seams": joined,
    } | what_to_believe(listed)


def _values_at(array: ChunkedArray, *index: np.ndarray) -> np.ndarray:
    box = tuple(slice(int(each.min()), int(each.max()) + 1) for each in index)
    return array.read(box)[tuple(each - part.start for each, part in zip(index, box, strict=True))]


def _labels_at(job: Job, velocity: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Labels in the nearest channels; 0 beyond the band."""
    nearest = np.rint(job.grid.channel_of(velocity))
    within = (nearest >= 0) & (nearest < job.grid.channels)
    channel = np.where(within, nearest, 0).astype(np.int64)
    return _values_at(job.variable("label"), channel, y, x) * within


def _longitude_velocity(voxels: Voxels, job: Job, grid: Grid) -> dict[str, np.ndarray]:
    """The voxels' sums in cells of the (l, v) map, such that its integral is their integrated absorption."""
    cards, (nv, _, nx) = dict(grid.sky.cards), grid.shape
    x = np.rint(((voxels.glon - cards["CRVAL1"] + 180) % 360 - 180) / cards["CDELT1"] + cards["CRPIX1"] - 1)
    k = np.rint((voxels.velocity - grid.velocity[0]) / grid.spectral.step_kms)
    cells, inverse = np.unique((k.clip(0, nv - 1) * nx + x.clip(0, nx - 1)).astype(np.int64), return_inverse=True)
    scale = job.sampling.channel_kms / abs(grid.spectral.step_kms * cards["CDELT1"] * 60)
    return {
        "cells": cells,
        "cell_sums": np.bincount(inverse, voxels.delta_t * voxels.pixel_arcmin2 * scale).astype(float),
    }
