"""The tasks that take from each finished mosaic its share of a survey."""

import numpy as np

from hisadask.io.store.chunks import ChunkedArray
from hisadask.io.store.layout import corner_of, shape_of
from hisadask.io.store.results import Output
from hisadask.io.store.tables import write_table
from hisadask.io.store.variables import MAPS
from hisadask.results.patches.maps import absorption_tile
from hisadask.results.patches.mosaics import Territory
from hisadask.results.patches.placement import Region
from hisadask.results.patches.rows import MEASURED, NEIGHBOURS, row_sums
from hisadask.results.patches.view import HisaVoxels, Patch, View


def survey_share(view: View, key: int, column: int, output: Output) -> None:
    """Sum up the voxels that mosaic ``key`` owns in one column, and list the labels they meet across seams."""
    patch = Patch(view, key, column)
    found = patch.hisa(*MEASURED)
    catalogued = found.take(patch.is_catalogued[patch.pixels_of(found.where)])
    write_table(f"{output.work}/{key}-{column}", links=_links(patch, found), **row_sums(patch, catalogued).arrays())


def survey_map(view: View, tile: Region, arrays: dict[str, ChunkedArray], output: Output) -> None:
    """Fill one tile of each (l, b) map, and keep its part of the (l, v) map."""
    maps = absorption_tile(view, tile)
    owner = np.full(shape_of(tile), -1)
    if keys := view.mosaics.near(view.grid, *tile):
        owner = Territory(view.mosaics, keys[0], view.grid, tile).usual_owner
    arrays["mosaic"].write(tile, owner)
    for name in MAPS:
        arrays[name].write(tile, np.where(owner >= 0, maps[name], np.nan))
    write_table(part_of_longitude_velocity(output, tile), sums=maps["longitude_velocity"])


def part_of_longitude_velocity(output: Output, tile: Region) -> str:
    """The scratch file of one tile."""
    return "{}/tile-{}-{}".format(output.work, *corner_of(tile))


def _links(patch: Patch, found: HisaVoxels) -> np.ndarray:
    """(link, 2): the patch's labels, and those of other mosaics that own a neighbouring voxel, as key << 32 | label."""
    territory, links = patch.territory_within(1), [np.zeros((0, 2), np.int64)]
    if not territory.is_contested or not len(found.where):
        return links[0]
    region = slice(int(found.where[0, 0]) - 1, int(found.where[-1, 0]) + 2), *territory.box
    beside = (found.where[:, None] + NEIGHBOURS - corner_of(region)).reshape(-1, 3)
    wanted = np.zeros(shape_of(region), bool)
    wanted[tuple(beside.T)] = True
    wanted &= np.isfinite(patch.cube.read("t_obs", region))
    leaves = np.flatnonzero(~territory.owned(region[0], wanted)[tuple(beside.T)])
    if not len(leaves):
        return links[0]

    channel, y, x = beside[leaves].T
    line, velocity = y * wanted.shape[2] + x, patch.cube.grid.velocity_and_beyond[channel + region[0].start + 1]
    owner, label = territory.claims.owners(line, velocity), found.label[leaves // len(NEIGHBOURS)]
    for other in set(territory.claims.by_mosaic) - {patch.key}:
        theirs, claim = np.flatnonzero(owner == other), territory.claims.by_mosaic[other]
        met = claim.values("label", line[theirs], claim.channels(velocity[theirs]))
        pairs = np.column_stack([np.int64(patch.key) << 32 | label[theirs], np.int64(other) << 32 | met])
        links.append(np.unique(pairs[met > 0], axis=0))
    return np.concatenate(links)
