"""The page on what changed between two results."""

from typing import Any

import numpy as np
import xarray as xr
from astropy.table import Table
from matplotlib.figure import Figure

from hisadask.outputs.figures.canvas import DEPTHS, canvas, cells_of, depth_limits, sky_map, typeset
from hisadask.outputs.figures.pages import TEMPLATES, embedded
from hisadask.results.maps import maps_of, with_maps
from hisadask.results.selection import selection_in_words
from hisadask.results.settling import unbounded
from hisadask.science.comparing import STATUSES, agreement_in_words, on_one_grid

LISTED = 40


def render_comparison(before: xr.Dataset, after: xr.Dataset, table: Table) -> str:
    """The counts of each status, both maps and their difference, and the largest features that changed."""
    totals, by_overlap = [], table[np.argsort(-table["shared_voxels"], kind="stable")]
    for status in STATUSES:
        counts = []
        for when in ("before", "after"):
            rows = by_overlap[np.unique(by_overlap[f"label_{when}"], return_index=True)[1]]
            rows = rows[(rows["status"] == status) & (rows[f"label_{when}"] > 0)]
            counts += [len(rows), int(rows[f"n_voxels_{when}"].sum())]
        totals.append((status, counts))
    changed = table[table["status"] != "kept"]
    return TEMPLATES.get_template("comparison.html").render(
        title=after.attrs["name"],
        parameters=table.meta["changed_parameters"],
        selection=selection_in_words(table.meta.get("selection", [])),
        agreement=agreement_in_words(table),
        totals=totals,
        picture=embedded(maps(before, after)),
        changed=[dict(row) for row in changed[:LISTED]],
        count=len(changed),
    )


def maps(before: xr.Dataset, after: xr.Dataset) -> Figure:
    """The integrated absorption of both, and the change."""
    old, new = (
        maps_of(with_maps(data)).integrated_absorption for data in on_one_grid(unbounded(before), unbounded(after))
    )
    shown = {axis: np.isin(new[axis], after[axis]) for axis in ("y", "x")}
    old, new = old.isel(shown).compute(), new.isel(shown).compute()
    figure, limits = canvas(13, 5.2), depth_limits(np.array([old, new]))
    change, label = new.copy(data=new.values - old.values), typeset("integrated absorption (K km/s)")
    panels: dict[str, Any] = {
        "before": (old, DEPTHS, limits, label),
        "after": (new, DEPTHS, limits, label),
        "after less before": (
            change,
            "RdBu_r",
            (limits[0] / 2, -limits[0] / 2),
            typeset("change (K km/s); blue is more absorption"),
        ),
    }
    for cell, (title, style) in zip(cells_of(figure, 1, 3), panels.items(), strict=True):
        sky_map(figure, cell, new.to_dataset().assign_attrs(after.attrs), *style).set_title(title)
    return figure
