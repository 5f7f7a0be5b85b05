"""The stages of both searches at one voxel, after the paper's figures 2 and 3."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from hisadask.io.reading.grid import Grid
from hisadask.outputs.figures.canvas import VELOCITY, canvas, typeset
from hisadask.sampling import FWHM_PER_SIGMA

SHOWN_KMS, SHOWN_ARCMIN = 35.0, 35.0


def why(data: xr.Dataset, explanation: Any) -> Figure:
    """Draw what ``ds.hisa.explain`` returned."""
    figure = canvas(14, 9)
    figure.suptitle(typeset(textwrap.fill(f"{explanation.place}: {explanation.verdict}", 130)))
    axes, (k, _, x) = figure.subplots(3, 2, sharex="col", height_ratios=(3, 2.4, 2)), explanation.index
    velocity, offset = (
        data.velocity.values,
        (np.arange(data.sizes["x"]) - x) * Grid.of_dataset(data).sampling().pixel_x_arcmin,
    )
    _spectral(axes[:, 0], velocity, abs(velocity - velocity[k]) <= SHOWN_KMS, explanation)
    _spatial(axes[:, 1], offset, abs(offset) <= SHOWN_ARCMIN, explanation)
    for column, here, search, rule in zip(
        axes.T,
        (velocity[k], 0),
        ("Spectral", "Spatial"),
        (explanation.spectral_rule, explanation.spatial_rule),
        strict=True,
    ):
        column[0].set_title(
            typeset(textwrap.fill(f"{search} search, pass {explanation.searched_pass}: {rule}", 64)), fontsize=10
        )
        for panel, label in zip(column, ("brightness (K)", "residual (K)", "amplitude (K)"), strict=True):
            panel.axvline(here, color="0.5", linewidth=0.6)
            panel.set_ylabel(label)
            handles, labels = panel.get_legend_handles_labels()
            panel.legend(
                handles, map(typeset, labels), fontsize=8, loc="upper left", bbox_to_anchor=(1, 1), frameon=False
            )
    return figure


def _spectral(axes: Any, velocity: np.ndarray, shown: np.ndarray, explanation: Any) -> None:
    trace, rules, v = explanation.spectral, explanation.config.spectral, velocity[shown]
    _brightness(
        axes[0], v, explanation.spectrum[shown], trace.smoothed[shown], trace.unabsorbed[shown], trace.iterations
    )
    axes[1].plot(v, (trace.smoothed - trace.unabsorbed)[shown], "k", label="R = S - U")
    axes[1].axhline(rules.threshold * trace.sigma_pos, color="k", linestyle="--", label="F sigma_pos")
    axes[2].fill_between(v, trace.detected[shown], step="mid", color="0.8", label="detected")
    half, notes, labelled = abs(velocity[1] - velocity[0]) / 2, [], set()
    for number, segment in enumerate((each for each in trace.segments if shown[each.k_min]), 1):
        low, high = sorted(velocity[[segment.first, segment.last]])
        axes[1].axvspan(
            low - half, high + half, color="C2" if "accepted" in segment.verdicts else "C3", alpha=0.2, linewidth=0
        )
        axes[1].text(velocity[segment.k_min], 0.02, str(number), transform=axes[1].get_xaxis_transform(), ha="center")
        notes.append(f"{number}: {' / '.join(dict.fromkeys(segment.verdicts))}")
        fits = zip(
            ("narrow", "broad"),
            (rules.narrow_fwhm_kms, rules.broad_fwhm_kms),
            segment.amplitudes,
            segment.verdicts,
            strict=True,
        )
        for colour, (name, fwhm, amplitude, verdict) in enumerate(fits):
            if amplitude > 0:
                near = velocity[segment.k_min] + np.linspace(-1.5, 1.5, 61) * fwhm
                label = f"{name} fit{'' if verdict == 'accepted' else ', rejected'}"
                shape = np.exp(-0.5 * ((near - velocity[segment.k_min]) * FWHM_PER_SIGMA / fwhm) ** 2)
                axes[2].plot(
                    near,
                    amplitude * shape,
                    f"C{colour}{'-' if verdict == 'accepted' else ':'}",
                    label=None if label in labelled else label,
                )
                labelled.add(label)
    axes[2].text(0.01, 0.97, typeset("\n".join(notes[:9])), transform=axes[2].transAxes, va="top", fontsize=8)
    axes[2].set(xlabel=VELOCITY, ylim=(0, max(5, 1.2 * axes[2].get_ylim()[1])))


def _spatial(axes: Any, offset: np.ndarray, shown: np.ndarray, explanation: Any) -> None:
    trace, factor, cut, x = (
        explanation.spatial,
        explanation.config.spatial.threshold,
        (explanation.index[1], shown),
        offset[shown],
    )
    observed, smoothed, u = explanation.image[cut], trace.smoothed[cut], trace.unabsorbed[cut]
    _brightness(axes[0], x, observed, smoothed, u, trace.iterations)
    axes[1].plot(x, observed - u, color="0.6", linewidth=0.8, label="O - U")
    axes[1].plot(x, factor * trace.sigma_obs[cut], "--", color="0.6", label="F sigma_obs")
    axes[1].plot(x, smoothed - u, "k", label="R = S - U")
    axes[1].plot(x, factor * trace.sigma_pos[cut], "k--", label="F sigma_pos")
    axes[2].fill_between(
        x,
        0,
        1,
        where=trace.flags[cut],
        step="mid",
        transform=axes[2].get_xaxis_transform(),
        color="C2",
        alpha=0.2,
        label="flagged",
    )
    axes[2].step(x, trace.suspected[cut], "k", where="mid", linewidth=1, label="suspected")
    axes[2].set_xlabel("offset along x (arcmin)")


def _brightness(
    axes: Any, along: np.ndarray, observed: np.ndarray, smoothed: np.ndarray, u: np.ndarray, loops: int
) -> None:
    axes.plot(along, observed, color="0.6", linewidth=0.8, label="O, observed")
    axes.plot(along, smoothed, "k", label="S, smoothed")
    axes.plot(along, u, "C3", label=f"U, after {loops} loops")
