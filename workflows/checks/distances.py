"""Kinematic distances beside the parallaxes of the masers of Reid et al. 2019, as a table and a figure.

A maser counts if its distance is not flagged. In the inner Galaxy the side is the one nearer to its parallax, as a
probe would choose it. Nothing is fitted here, but Reid et al. fitted their curve to these masers.
"""

import argparse
from pathlib import Path

import numpy as np
from astropy.table import Table

from hisadask import Rotation, kinematic_distances
from hisadask.outputs.figures.canvas import canvas, save
from hisadask.science.distances import distances_on_sides

GOOD_PARALLAX = 0.15


def beside_parallaxes(path: Path, rotation: Rotation) -> Table:
    """The unflagged masers' distances, with ``parallax_pc`` and its error."""
    masers = Table.read(path, format="ascii.csv")
    places = Table({"glon": masers["l"], "glat": masers["b"], "velocity": masers["vlsr"]})
    parallax_pc, both = 1e3 / masers["plx_mas"].data, kinematic_distances(places, rotation)
    is_far = abs(both["distance_far"].data - parallax_pc) < abs(both["distance"].data - parallax_pc)
    table = distances_on_sides(places, np.where(is_far, "far", "near"), rotation)
    table["parallax_pc"], table["parallax_error"] = (
        parallax_pc,
        parallax_pc * masers["e_plx"].data / masers["plx_mas"].data,
    )
    is_near = ~is_far & (table["parallax_error"].data < GOOD_PARALLAX * parallax_pc)
    table["is_near_and_good"] = is_near
    return table[table["distance_flag"] == "ok"]


def covered(table: Table, with_parallax_error: bool = False) -> float:
    """The share whose parallax lies within the errors."""
    miss = table["parallax_pc"].data - table["distance"].data
    error = np.where(miss > 0, table["distance_error_plus"].data, table["distance_error_minus"].data)
    return float(
        np.mean(abs(miss) <= (np.hypot(error, table["parallax_error"].data) if with_parallax_error else error))
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("masers", type=Path, help="a CSV table of l, b, vlsr, plx_mas and e_plx")
    parser.add_argument("--figure", type=Path)
    given = parser.parse_args()
    figure = canvas(9, 4.6)
    print("| Curve | Masers | Median ratio | Within our errors | With the parallax's too |\n|---|---|---|---|---|")
    for axes, rotation in zip(figure.subplots(1, 2, sharey=True), (Rotation(), Rotation("reid-2019")), strict=True):
        table = beside_parallaxes(given.masers, rotation)
        for which, rows in (("all", table), ("near side, parallax to 15%", table[table["is_near_and_good"]])):
            ratio = np.median(rows["distance"].data / rows["parallax_pc"].data)
            shares = f"{covered(rows):.0%} | {covered(rows, with_parallax_error=True):.0%}"
            print(f"| {rotation.curve} | {len(rows)}, {which} | {ratio:.2f} | {shares} |")
        errors = np.array([table["distance_error_minus"], table["distance_error_plus"]]) / 1e3
        style = {"fmt": "o", "markersize": 2.5, "elinewidth": 0.5, "ecolor": "0.65"}
        axes.errorbar(
            table["parallax_pc"] / 1e3, table["distance"] / 1e3, errors, table["parallax_error"] / 1e3, **style
        )
        axes.plot([0.5, 30], [0.5, 30], "k-", linewidth=0.7)
        axes.set(
            xscale="log",
            yscale="log",
            xlim=(0.5, 30),
            ylim=(0.5, 30),
            xlabel="1 / parallax (kpc)",
            title=rotation.curve,
        )
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_ticks([1, 2, 5, 10, 20], ["1", "2", "5", "10", "20"])
    figure.axes[0].set_ylabel("kinematic distance (kpc)")
    if given.figure:
        save(figure, given.figure, overwrite=True)
