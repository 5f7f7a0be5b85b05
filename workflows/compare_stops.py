"""The rules for the spectral stop, side by side: the tables of docs/method.md. It resumes from FOLDER.

They are compared on the paper's example, on the claims of its section 3.4, and on the families of validation.md.
DATA is a folder with the real slice that the manual names; the example is built from its profiles.
"""

import argparse
from pathlib import Path

import numpy as np
from astropy.table import Table
from scipy import ndimage

import hisadask
from hisadask import Model, Sampling
from hisadask.finders.search.cube_noise import measure_noise
from hisadask.finders.search.spectral import trace_spectrum
from hisadask.finders.search.spectral_stop import spectral_noise
from hisadask.sampling import FWHM_PER_SIGMA
from hisadask.validation.evaluation import truth
from hisadask.validation.skies.profiles import read_profiles
from hisadask.validation.skies.sky import Sky
from workflows.checks.known_skies import UNRATED, KnownSky
from workflows.checks.method_families import families
from workflows.compare_methods import FIRST_SEED, table

RULES = {rule: UNRATED.updated({"spectral.noise_rule": rule}) for rule in ("converged", "measured", "paper")}
RULES["by band"] = UNRATED.updated({"spectral.empty_band_scale": 1.4})
FAMILIES = ("physical", "fluid", "cgps+turbulent")
GLOBULE_K, GLOBULE_KMS, CGPS_CHANNELS, CLAIMS_SHAPE = 42.0, 2.5, 256, (128, 384, 384)


def example_rows(data: Path) -> list[list[str]]:
    """Real profiles in a whole CGPS band, each with a line like the Globule's and fresh noise."""
    spectra, sampling = read_profiles(str(data / "cgps_lv_slice.csv"), np.random.default_rng(0)).spectra, Sampling()
    outcomes: dict[str, list[list[float]]] = {name: [] for name in RULES}
    for seed, spectrum in enumerate(ndimage.uniform_filter1d(spectra, 7, axis=0)[180::35]):
        emission = np.pad(spectrum[::-1], (60, CGPS_CHANNELS - 60 - len(spectrum)))[:, None, None]
        offset = (np.arange(CGPS_CHANNELS) - emission.argmax()) * FWHM_PER_SIGMA / sampling.channels(GLOBULE_KMS)
        noise = Sky(Model(seed, (CGPS_CHANNELS, 32, 32), pucks=0, median_k=1e-6).of_kind("synthesis")).cubes().t_obs
        line = GLOBULE_K * np.exp(-0.5 * offset**2)[:, None, None]
        cube = (emission - line + noise * (1 + emission / 105)).astype(np.float32)
        measured = measure_noise(cube, sampling)
        for name, config in RULES.items():
            stop = spectral_noise(cube, measured, config.spectral, sampling).stop[16, 16]
            trace = trace_spectrum(cube, 16, 16, stop, config.spectral, sampling)
            converged = (trace.smoothed - trace.unabsorbed).max() < config.spectral.stop_fraction * trace.smoothed.max()
            outcomes[name].append([converged, trace.sigma_pos, len(trace.segments)])
    return [
        [name, *(format(mean, style) for mean, style in zip(np.mean(rows, 0), (".0%", ".1f", ".1f"), strict=True))]
        for name, rows in outcomes.items()
    ]


def claims_rows(folder: Path, models: int) -> list[list[str]]:
    """Each claim, with what each rule gives on the same models."""
    model = Model(FIRST_SEED, CLAIMS_SHAPE)
    evaluations = hisadask.evaluate(folder, model, models=models, compare=RULES, workers=1, progress=False)
    tables = [Table.read(f"{evaluation.folder}/claims.ecsv") for evaluation in evaluations]
    return [
        [rows[0]["claim"], rows[0]["paper"], *(f"{row['ours']:.3g}" for row in rows)]
        for rows in zip(*tables, strict=True)
    ]


def family_row(folder: Path, family: str, models: int) -> list[str]:
    """For each rule: the share found below -20 K, and the share of bright voxels that are false."""
    seeds, row = range(FIRST_SEED, FIRST_SEED + models), [family]
    skies = [KnownSky(folder / f"{family}-{seed}", families(None)[family](seed)) for seed in seeds]
    for name, config in RULES.items():
        tallies = [truth.tally(sky.matched(sky.result(f"stop {name}", config))) for sky in skies]
        scores = truth.scores({key: np.sum([tally[key] for tally in tallies], axis=0) for key in tallies[0]})
        row.append(f"{scores['found_below_20k']:.2f}; {scores['false_share']:.2%}")
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="it may be that of compare_methods, whose models it then shares")
    parser.add_argument("--data", type=Path, metavar="DATA")
    parser.add_argument("--models", type=int, default=2, help="of each kind")
    given = parser.parse_args()
    if given.data:
        table("Rule|Ends by the 3% rule|sigma_pos (K)|Segments", example_rows(given.data))
    table("|".join(["Claim", "Paper", *RULES]), claims_rows(given.folder / "claims", given.models))
    table("|".join(["Sky", *RULES]), (family_row(given.folder, family, given.models) for family in FAMILIES))
