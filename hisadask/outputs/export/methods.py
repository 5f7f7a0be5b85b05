"""A draft of a paper's methods paragraph for one table, in LaTeX, with its references as BibTeX."""

import json
import textwrap
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from astropy.table import Table

from hisadask.io.reading.grid import Grid
from hisadask.io.store import files
from hisadask.outputs.export.published import latex_text
from hisadask.results.selection import selection_in_words
from hisadask.results.stored import config_of
from hisadask.science.assumptions import GasAssumptions

REFERENCES = {
    "Gibson2005": (
        "Gibson, S. J. and Taylor, A. R. and Higgs, L. A. and Brunt, C. M. and Dewdney, P. E.",
        "An Automated Method for the Detection and Extraction of H I Self-Absorption in High-Resolution 21 cm Line "
        "Surveys",
        "ApJ 626 214",
    ),
    "Gibson2000": (
        "Gibson, S. J. and Taylor, A. R. and Higgs, L. A. and Dewdney, P. E.",
        "A New View of Cold H I Clouds in the Milky Way",
        "ApJ 540 851",
    ),
    "Brand1993": ("Brand, J. and Blitz, L.", "The Velocity Field of the Outer Galaxy", "A\\&A 275 67"),
    "Reid2019": (
        "Reid, M. J. and Menten, K. M. and Brunthaler, A. and others",
        "Trigonometric Parallaxes of High-mass Star-forming Regions: Our View of the Milky Way",
        "ApJ 885 131",
    ),
}
"""By key: authors, title, and the journal with its volume and page."""
KELVIN, PC, KMS, PRESSURE = r"\,K", r"\,pc", r"\,km\,s$^{-1}$", r"\,K\,cm$^{-3}$"
NAMED = {"Brand and Blitz 1993": "Brand1993", "Reid et al. 2019": "Reid2019"}


def write_methods(path: Path, text: str) -> None:
    """The paragraph, which needs natbib."""
    text = textwrap.fill(text, 110, break_long_words=False, break_on_hyphens=False)
    files.write(str(path), [f"% A draft from hisadask. Name and cite your survey too.\n{text}\n".encode()])


def write_references(path: Path, text: str) -> None:
    """Those that the paragraph cites."""
    entries = []
    for key, (authors, title, place) in REFERENCES.items():
        fields = {"author": authors, "title": f"{{{title}}}", "year": key[-4:]}
        fields |= dict(zip(("journal", "volume", "pages"), place.split(), strict=True))
        lines = "".join(f"  {name} = {{{value}}},\n" for name, value in fields.items())
        if f"{{{key}}}" in text:
            entries.append(f"@article{{{key},\n{lines}}}\n")
    files.write(str(path), ["\n".join(entries).encode()])


def paragraph(table: Table, data: xr.Dataset, mosaics: list[dict[str, Any]]) -> str:
    """From the data to the gas. For a survey, ``mosaics`` has the root attributes of each."""
    cubes = mosaics or [data.attrs]
    summaries = [json.loads(attributes["summary"]) for attributes in cubes]
    grid = Grid.of_attributes(cubes[0])
    parts = [_the_data(grid, summaries, table), _the_search(data, summaries), _the_rows(table), _the_gas(table)]
    return " ".join(filter(None, parts))


def _the_data(grid: Grid, summaries: list[dict[str, Any]], table: Table) -> str:
    what = (
        f"{len(summaries)} overlapping H\\,{{\\sc i}} mosaics" if len(summaries) > 1 else r"an H\,{\sc i} 21\,cm cube"
    )
    beam = (
        rf"a beam of ${grid.beam.major * 60:.2f}' \times {grid.beam.minor * 60:.2f}'$"
        if grid.beam
        else "no stated beam"
    )
    if len(summaries) > 1:
        beam += " in the first"
    channels = rf"channels of {abs(grid.spectral.step_kms):.3g}\,km\,s$^{{-1}}$"
    if "resolution_kms" in table.meta:
        channels += rf" (resolution {table.meta['resolution_kms']:.3g}\,km\,s$^{{-1}}$)"
    levels = {"quiet_k": "in the quietest third of the band", "bright_k": "against bright emission"}
    noises = [
        rf"{np.median(values):.2g}\,K {where}"
        for key, where in levels.items()
        if (values := [each["noise"][key] for each in summaries if each.get("noise", {}).get(key)])
    ]
    noise = f" The noise is {' and '.join(noises)}." if noises else ""
    return f"We searched {what} with {beam} and {channels}.{noise}"


def _the_search(data: xr.Dataset, summaries: list[dict[str, Any]]) -> str:
    config, version = config_of(data), latex_text(str(data.attrs["hisadask_version"]))
    if config.finder.detects_by_network:
        how = (
            "its neural networks, which were trained on model skies, and kept the voxels whose chance of absorption "
            rf"is at least {config.deep.min_chance:g}. As in \citet{{Gibson2005}}, we required"
        )
    else:
        passes = len(summaries[0].get("voxels_by_pass", ()))
        how = r"the spectral and spatial searches of \citet{Gibson2005}"
        if passes > 1:
            how += f", in {passes} passes"
        how += ". We required"
    changes = [change for change in config.changes() if not change.startswith("method")]
    changed = f" Parameters that differ from the defaults are {latex_text(', '.join(changes))}." if changes else ""
    return (
        f"We found self-absorption with hisadask {version}, by {how} an unabsorbed brightness of at least "
        rf"{config.extraction.t_crit_k:g}\,K.{changed}"
    )


def _the_rows(table: Table) -> str:
    kind, p_real = "clouds" if "clouds" in table.meta else "features", np.asarray(table["p_real"], float)
    text = "Connected voxels form features"
    text += f", which we split into clouds at their saddles ({table.meta['clouds']})." if kind == "clouds" else "."
    text += f" Our selection ({selection_in_words(table.meta.get('selection', []))}) has {len(table):,} {kind}."
    if "edited" in table.meta:
        text += f" {table.meta['edited']}."
    if len(table) and np.isfinite(p_real).all():
        false = f"about {np.sum(1 - p_real):,.1f}" if np.sum(1 - p_real) >= 0.1 else "fewer than 0.1"
        rater = "the ratings of neural networks, which" if "network" in table.meta else "ratings that"
        text += (
            f" By {rater} were calibrated on model skies, {false} of them ({np.mean(1 - p_real):.1%}) are "
            "expected to be false."
        )
    elif len(table):
        text += " Not all are rated, so the false share is unknown."
    return latex_text(f"{text} Velocities are in the frame {table.meta.get('velocity_frame', 'unknown')}.")


def _the_gas(table: Table) -> str:
    if (gas := GasAssumptions.of(table.meta)) is None:
        return ""
    distances = f"Distances are {latex_text(gas.distances)}. " if gas.distances else ""
    for words, key in NAMED.items():
        distances = distances.replace(words, rf"\citet{{{key}}}")
    if gas.t_spin is not None:
        closing = f"a spin temperature $T_s$ {_stated(gas.t_spin, KELVIN)}"
    else:
        closing = f"a pressure $P/k$ {_stated(gas.pressure, PRESSURE)}, a path length {_stated(gas.path_length_pc, PC)}"
    return (
        rf"{distances}The gas follows from the radiative transfer of \citet{{Gibson2000}}. We assumed {closing}, "
        f"a share $p$ {_stated(gas.p)} of the emission behind the gas, an atomic fraction $f_n$ {_stated(gas.f_n)}, "
        f"a continuum behind it {_stated(gas.t_c, KELVIN)}, "
        f"and a spectral response {_stated(gas.resolution_kms, KMS)}. "
        + latex_text(gas.caveat).replace(r"T\_s", "$T_s$").replace(r"f\_n", "$f_n$")
    )


def _stated(value: str | None, unit: str = "") -> str:
    """A number with its unit; or the words that stand for one, such as ``by row``."""
    text = latex_text(str(value))
    return f"of {text}{unit}" if text[:1].isdigit() else f"({text})"
