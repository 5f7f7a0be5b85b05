"""The report: one HTML page that needs nothing else."""

import base64
import io
from collections import defaultdict
from typing import Any

import jinja2
import numpy as np
from astropy.table import Table, vstack
from matplotlib.figure import Figure

from hisadask.config import Config, parameters, unit_and_section
from hisadask.figures import cubes
from hisadask.figures.canvas import canvas
from hisadask.figures.survey import overview
from hisadask.science import selection
from hisadask.store.results import summary_of
from hisadask.version import __version__

GENERATOR = "hisadask report"
STRONGEST, MOST_MAPS = 8, 4
SHOWN = {"label": 0, "name": 0, "glon": 3, "glat": 3, "velocity": 1, "n_voxels": 0, "reliability": 3, "area": 1}
SHOWN |= {"peak_delta_t": 1, "integrated_absorption": 1, "mean_t_u": 1, "delta_v": 1, "delta_theta": 1, "mosaic": 0}
"""Columns of the page's catalogue, and their decimals."""
TEMPLATES = jinja2.Environment(loader=jinja2.PackageLoader("hisadask.figures", "."), autoescape=True)
TEMPLATES.policies["json.dumps_kwargs"] = {"separators": (",", ":")}


def render_report(mosaics: list[Any], survey: Any = None) -> str:
    """The page for one or more results, or for a survey and its mosaics."""
    by_name = {each.attrs["name"]: each for each in mosaics}
    summaries = {name: summary_of(each) for name, each in by_name.items()}
    catalog = _catalog(by_name) if survey is None else selection.catalog_of(survey)
    title = ", ".join(by_name) if survey is None else survey.attrs["name"]
    if survey is None:
        pictures = [draw(each) for each in mosaics[:MOST_MAPS] for draw in (cubes.maps, cubes.longitude_velocity)]
    else:
        pictures = [overview(survey)]
    by_pass = np.zeros(max(len(each["voxels_by_pass"]) for each in summaries.values()), int)
    for each in summaries.values():
        by_pass[: len(each["voxels_by_pass"])] += each["voxels_by_pass"]
    notes = {kind: _grouped(summaries, kind) for kind in ("warnings", "assumptions", "remarks")}
    notes["warnings"] += summary_of(survey)["warnings"] if survey is not None else []
    return TEMPLATES.get_template("report.html").render(
        generator=GENERATOR,
        version=__version__,
        title=title,
        methods=sorted({selection.config_of(each).method for each in mosaics}),
        summaries=summaries,
        merged=None if survey is None else summary_of(survey),
        notes=notes,
        pictures=[_embedded(each) for each in pictures],
        unmapped=max(0, len(mosaics) - MOST_MAPS) * (survey is None),
        passes=_embedded(cubes.passes(by_pass.tolist(), "")),
        reliability=_embedded(_reliability(catalog)) if np.isfinite(catalog["reliability"]).any() else None,
        strongest=[_card(row, by_name) for row in catalog[np.argsort(catalog["integrated_absorption"])[:STRONGEST]]],
        columns=[_column(catalog, name) for name in SHOWN if name != "mosaic" or len(mosaics) > 1],
        parameters=_parameters(mosaics),
        timings=_timings(summaries),
        headers={name: each.attrs["fits_header"] for name, each in by_name.items()},
    )


def _catalog(results: dict[str, Any]) -> Table:
    tables = []
    for name, result in results.items():
        table = selection.catalog_of(result)
        table["mosaic"], table["mosaic_label"] = np.full(len(table), name), table["label"]
        tables.append(table)
    return vstack(tables, metadata_conflicts="silent")


def _embedded(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=90)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()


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


def _card(row: Any, results: dict[str, Any]) -> dict[str, Any]:
    result = results[str(row["mosaic"])]
    own = selection.find_row(selection.catalog_of(result, 1), int(row["mosaic_label"]))
    return {"row": dict(row), "picture": _embedded(cubes.feature_card(result, own))}


def _column(catalog: Table, name: str) -> dict[str, Any]:
    column = catalog[name]
    values = np.asarray(column)
    if values.dtype.kind == "f":
        values = np.where(np.isfinite(values), values.astype(float).round(SHOWN[name]), None)  # type: ignore[call-overload]
    return {
        "name": name,
        "unit": str(column.unit or ""),
        "meaning": column.description or "",
        "decimals": SHOWN[name],
        "values": values.tolist(),
    }


def _reliability(catalog: Table) -> Figure:
    figure, rated = canvas(5.5, 3.4), catalog[np.isfinite(catalog["reliability"])]
    axes = figure.subplots()
    for weights, label in ((np.ones(len(rated)), "features"), (np.asarray(rated["n_voxels"]), "their voxels")):
        axes.hist(
            rated["reliability"],
            np.linspace(0, 1, 21).tolist(),
            weights=100 * weights / weights.sum(),
            histtype="step",
            label=label,
        )
    axes.set(xlabel="reliability of the feature (mean f_true)", ylabel="share (%)")
    axes.legend(loc="upper center")
    return figure


def _parameters(results: list[Any]) -> list[dict[str, Any]]:
    used, defaults, rows = [selection.config_of(each).flat() for each in results], Config().flat(), []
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
