"""Draw the README's picture: large clouds in a model, their true absorption, and what the deep method finds."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from hisadask import Config, Model, Sampling
from hisadask.outputs.figures.canvas import DEPTHS, canvas, cells_of, sky_map, typeset
from workflows.checks.known_skies import KnownSky

MODEL = replace(Model(70_000, (64, 384, 384), Sampling(0.5, 0.5)).of_kind("thick+clouds"), noise_k=2.0)
FIGURE = Path(__file__).parents[2] / "docs/figures/large-clouds.png"
ROWS, APART_CHANNELS, DEEPEST_K, SHOWN_FROM_K = 2, 12, 45.0, 3.0


def richest_channels(truth: np.ndarray) -> list[int]:
    """Those with the most true absorption, well apart. What was found has no say."""
    chosen: list[int] = []
    for channel in np.argsort(truth.sum(axis=(1, 2))):
        if all(abs(channel - other) >= APART_CHANNELS for other in chosen):
            chosen.append(int(channel))
    return chosen[:ROWS]


def main() -> None:
    """Search the model in FOLDER, and write the figure."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    sky = KnownSky(parser.parse_args().folder, MODEL)
    result = sky.result("deep", Config(method="deep"))
    truth = np.array([sky.gas_delta_t(channel) for channel in range(MODEL.shape[0])])

    figure = canvas(12, 4.5 * ROWS)
    cells = iter(cells_of(figure, ROWS, 3))
    for channel in richest_channels(truth):
        found = result.isel(velocity=channel)
        true = found.delta_t.copy(data=np.where(truth[channel] < -SHOWN_FROM_K, truth[channel], 0))
        observed = sky_map(figure, next(cells), result, found.t_obs, "gray", label=typeset("T_obs (K)"))
        observed.set_title(typeset(f"Observed, at {float(found.velocity):.1f} km/s"))
        for title, delta_t in ((f"True, beyond {SHOWN_FROM_K:g} K", true), ("Found", found.delta_t)):
            panel = sky_map(figure, next(cells), result, delta_t, DEPTHS, (-DEEPEST_K, 0), typeset("delta_t (K)"))
            panel.set_title(title)
    figure.savefig(FIGURE, dpi=80)


if __name__ == "__main__":
    main()
