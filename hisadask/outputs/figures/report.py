"""The report: one HTML page that needs nothing else."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import numpy as np
from astropy.table import Table, vstack
from matplotlib.figure import Figure

from hisadask.config import Config, parameters, unit_and_section
from hisadask.finder import FINDERS
from hisadask.io.store.results import summary_of
from hisadask.io.stored_notes import grouped_warnings, notes_in
from hisadask.outputs.figures import cubes, features
from hisadask.outputs.figures.canvas import canvas, legend_above, typeset
from hisadask.outputs.figures.pages import TEMPLATES, embedded
from hisadask.outputs.figures.survey import overview
from hisadask.results.catalog import catalog_of
from hisadask.results.maps import with_maps
from hisadask.results.selection import select, selection_in_words
from hisadask.results.spectra import line_spectra
from hisadask.results.stored import config_of
from hisadask.science.expected_false import RECOMMENDED_P_REAL, what_to_believe
from hisadask.version import __version__

GENERATOR = "hisadask report"
STRONGEST, MOST_MAPS = 12, 4
SHOWN = {
    "label": ("Label", 0),
    "name": ("Name", 0),
    "glon": ("l", 3),
    "glat": ("b", 3),
    "velocity": ("v", 1),
    "p_real": ("Chance real", 2),
    "n_voxels": ("Voxels", 0),
    "area": ("Area", 1),
    "line_depth": ("ΔT", 1),
    "line_fwhm": ("Δv", 1),
    "integrated_absorption": ("Integral", 0),
    "mean_t_u": ("Background", 0),
    "delta_theta": ("Δθ", 1),
    "mosaic": ("Cube", 0),
    "flags": ("Flags", 0),
}
"""Columns of the page's catalogue: their headings and decimals."""


def render_report(mosaics: list[Any], survey: Any = None, unfinished: Sequence[str] = ()) -> str:
    """The page for one or more results, or for a survey and its mosaics."""
    by_name = {each.attrs["name"]: each for each in mosaics}
    summaries = {name: summary_of(each) for name, each in by_name.items()}
    catalog = _catalog(by_name) if survey is None else catalog_of(survey)
    belief, shown = what_to_believe(catalog), mosaics if survey is None else [survey]
    reliable = catalog[catalog["p_real"] >= RECOMMENDED_P_REAL]
    strongest = reliable if len(reliable) else catalog
    strongest = strongest[np.argsort(strongest["integrated_absorption"])[:STRONGEST]]

    notes = {kind: _grouped(summaries, kind) for kind in ("assumptions", "remarks")}
    notes["warnings"] = _warnings(summaries, survey)
    if unfinished:
        notes["warnings"].insert(0, f"This folder is unfinished: {', '.join(unfinished)} is left out of this page.")
    listed = set(catalog.colnames) - ({"mosaic"} if len(mosaics) <= 1 else set())
    by_pass = [
        sum(counts) for counts in zip_longest(*(each["voxels_by_pass"] for each in summaries.values()), fillvalue=0)
    ]
    return TEMPLATES.get_template("report.html").render(
        generator=GENERATOR,
        version=__version__,
        title=", ".join(each.attrs["name"] for each in shown),
        finders=[FINDERS[method] for method in sorted({config_of(each).method for each in shown})],
        selection=selection_in_words(catalog.meta.get("selection", [])),
        edited=catalog.meta.get("edited"),
        belief=belief,
        rows=len(catalog),
        summaries=summaries,
        merged=None if survey is None else summary_of(survey),
        notes=notes,
        pictures=[picture for each in shown[:MOST_MAPS] for picture in _pictures(each)],
        unmapped=max(0, len(shown) - MOST_MAPS),
        passes=embedded(cubes.passes(by_pass, "")) if len(by_pass) > 1 else None,
        reliability=embedded(_reliability(catalog)) if np.isfinite(catalog["p_real"]).any() else None,
        strongest=_cards(strongest, by_name, survey),
        kind=_kind(shown[0]),
        columns=[_column(catalog, name) for name in SHOWN if name in listed],
        parameters=_parameters(mosaics or shown),
        timings=_timings(summaries),
        headers={name: each.attrs["fits_header"] for name, each in by_name.items()},
    )


def _warnings(summaries: dict[str, Any], survey: Any) -> list[str]:
    if survey is None and len(summaries) == 1:
        return list(next(iter(summaries.values()))["warnings"])
    of_survey = [] if survey is None else notes_in(summary_of(survey), "warnings")
    return [note.sentence for note in dict.fromkeys(grouped_warnings(summaries) + of_survey)]


def _pictures(data: Any) -> list[tuple[str, str]]:
    """Maps of the reliable features, or of all if none is, with their captions."""
    catalog, which = catalog_of(data), f"all {_kind(data)}"
    if (catalog["p_real"] >= RECOMMENDED_P_REAL).any():
        data, which = select(data, min_p_real=RECOMMENDED_P_REAL), f"the reliable {_kind(data)}"
    data = with_maps(data)
    if data.attrs["kind"] == "survey":
        caption = f"The absorption of {which}, summed over velocity and over latitude. Red lines part the mosaics."
        return [(embedded(overview(data)), caption)]
    drawn = {
        f"The absorption of {which} in colour, over the emission in grey.": features.over_emission(
            data, catalog_of(data)
        ),
        f"Four maps of {which}. Beige is blank, or has no absorption to measure.": cubes.maps(data),
        f"The absorption of {which}, summed over latitude.": cubes.longitude_velocity(data),
    }
    return [(embedded(figure), caption) for caption, figure in drawn.items()]


def _catalog(results: dict[str, Any]) -> Table:
    tables = []
    for name, result in results.items():
        table = catalog_of(result)
        table["mosaic"] = np.full(len(table), name)
        tables.append(table)
    return vstack(tables, metadata_conflicts="silent")


def _grouped(summaries: dict[str, Any], kind: str) -> list[str]:
    """Each sentence once, with the cubes that it is about."""
    cubes_of = defaultdict(list)
    for name, summary in summaries.items():
        for sentence in summary[kind]:
            cubes_of[sentence].append(name)
    return [
        sentence if len(names) == len(summaries) else f"{', '.join(names)}: {sentence}"
        for sentence, names in cubes_of.items()
    ]


def _kind(data: Any) -> str:
    return "clouds" if "clouds" in data.attrs else "features"


def _cards(rows: Table, results: dict[str, Any], survey: Any) -> list[dict[str, Any]]:
    """The rows' spectra are gathered in one pass over each result."""
    holders = [survey] * len(rows) if survey is not None else [results[name] for name in rows["mosaic"]]
    spectra = {}
    for data in {id(data): data for data in holders}.values():
        spectra[id(data)] = line_spectra(data, rows[np.array([holder is data for holder in holders])])
    return [
        {
            "row": dict(row),
            "doubts": features.doubts(row),
            "picture": embedded(features.feature_card(data, row, spectra[id(data)][int(row["label"])])),
        }
        for row, data in zip(rows, holders, strict=True)
    ]


def _column(catalog: Table, name: str) -> dict[str, Any]:
    column = catalog[name]
    values = np.asarray(column)
    if values.dtype.kind == "f":
        values = np.where(np.isfinite(values), values.astype(float).round(SHOWN[name][1]), None)  # type: ignore[call-overload]
    return {
        "name": name,
        "unit": format(column.unit, "unicode") if column.unit else "",
        "meaning": column.description or "",
        "heading": SHOWN[name][0],
        "decimals": SHOWN[name][1],
        "values": values.tolist(),
    }


def _reliability(catalog: Table) -> Figure:
    figure, rated = canvas(5.5, 3.4), catalog[np.isfinite(catalog["p_real"])]
    axes, edges = figure.subplots(), np.linspace(0, 1, 21).tolist()
    for weights, label in ((np.ones(len(rated)), "features"), (np.asarray(rated["n_voxels"]), "their voxels")):
        axes.hist(rated["p_real"], edges, weights=100 * weights / weights.sum(), histtype="step", label=label)
    axes.axvline(RECOMMENDED_P_REAL, color="k", linestyle=":", label="recommended cut")
    axes.set(xlabel=typeset("p_real"), ylabel="share (%)")
    legend_above(axes)
    return figure


def _parameters(results: list[Any]) -> list[dict[str, Any]]:
    used, defaults, rows = [config_of(each).flat() for each in results], Config().flat(), []
    for key, field in parameters():
        values = ", ".join(dict.fromkeys(str(each[key]) for each in used))
        rows.append(
            {
                "key": key,
                "value": values,
                "unit": unit_and_section(field)[0],
                "meaning": field.description,
                "changed": values != str(defaults[key]),
            }
        )
    return rows


def _timings(summaries: dict[str, Any]) -> dict[str, dict[str, float]]:
    totals: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    for stage in (stage for summary in summaries.values() for stage in summary["timings"]):
        for name, cost in stage["costs"].items():
            for key in ("tasks", "seconds", "bytes_read", "bytes_written"):
                totals[name][key] += cost[key]
    return totals
