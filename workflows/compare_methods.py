"""The paper's method beside the deep one: the tables and the plot of docs/validation.md. It resumes from FOLDER.

DATA is a folder with the real slice and spectra that the manual names. They are used for testing only.
"""

import argparse
import shutil
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from astropy.io import fits

from hisadask import Sampling
from hisadask.finders.search.cube_noise import measure_noise
from hisadask.outputs.figures.canvas import canvas
from hisadask.validation.evaluation import realism, truth
from hisadask.validation.skies.profiles import read_profiles
from workflows.checks import method_families
from workflows.checks.known_skies import UNRATED, KnownSky
from workflows.checks.method_families import METHODS, Counts

FIRST_SEED, LEAST_IN_TENTH = 50_000, 200
HEADLINE = ("physical", "fluid", "cloudlets", "slice+null")
Pooled = dict[str, dict[str, Counts]]


def seeds_of(family: str, first_seed: int, models: int) -> range:
    """The families of the headline figures get three times as many."""
    return range(first_seed, first_seed + models * (3 if family in HEADLINE else 1))


def pooled_counts(folder: Path, data: Path | None, first_seed: int, models: int, methods: list[str]) -> Pooled:
    """By family and method, summed over the seeds."""
    pooled: Pooled = {}
    for name, model_of in method_families.families(data).items():
        saved = []
        for seed in seeds_of(name, first_seed, models):
            sky = KnownSky(folder / f"{name}-{seed}", model_of(seed))
            paths = {method: sky.folder / f"{method}.npz" for method in methods}
            for method in (method for method, path in paths.items() if not path.exists()):
                np.savez(paths[method], allow_pickle=False, **method_families.count(sky, method))
            saved.append({method: dict(np.load(path)) for method, path in paths.items()})
        pooled[name] = {
            method: {key: np.sum([each[method][key] for each in saved], axis=0) for key in saved[0][method]}
            for method in methods
        }
    return pooled


def table(heading: str, rows: Iterable[list[str]]) -> None:
    """Print Markdown."""
    lines = [heading.split("|"), ["---"] * (heading.count("|") + 1), *rows]
    print(
        "".join(
            f"\n| {' | '.join(line)} |".replace("nan%", "-").replace("+nan", "-").replace("nan", "-") for line in lines
        ),
        flush=True,
    )


def scores_row(name: str, by_method: dict[str, Counts]) -> list[str]:
    """Each score for each method."""
    formats = {"found_below_10k": ".2f", "found_below_20k": ".2f", "true_share": ".2f", "false_share": ".3%"}
    formats |= {"sure_false_share": ".3%", "integral_recovered": ".2f", "depth_ratio": ".2f"}
    scores = [truth.scores(sums) for sums in by_method.values()]
    return [name, *(", ".join(format(each[key], style) for each in scores) for key, style in formats.items())]


def false_features_row(name: str, by_method: dict[str, Counts]) -> list[str]:
    """For each method: the false features, and how many the summaries expect."""
    cells = ("{:,.0f}; {:,.0f} ({:,.0f}-{:,.0f})".format(*sums["false_features"]) for sums in by_method.values())
    return [name, *cells]


def ratings_row(name: str, method: str, sums: Counts) -> list[str]:
    """How the ratings of voxels, and then of features, held. A tenth counts if it has enough for a share."""
    row = [name, method]
    for key, least in (("voxel_ratings", LEAST_IN_TENTH), ("feature_ratings", LEAST_IN_TENTH // 4)):
        count, rated, true = sums[key].reshape(3, 10, -1).sum(axis=2)
        with np.errstate(invalid="ignore"):
            misses = ((true - rated) / count)[count >= least]
            if "null" in name:
                row += [f"{count[-1] / count.sum():.1%} of {count.sum():,.0f} reach it", ""]
            else:
                worst = misses[abs(misses).argmax()] if len(misses) else np.nan
                row += [f"{true[-1] / count[-1]:.3f} of {count[-1]:,.0f}", f"{worst:+.2f}"]
    return [*row, f"{sums['clear_unrated']:.0f}"]


def puck_rows(name: str, by_method: dict[str, Counts]) -> Iterable[list[str]]:
    """For each diameter: the found share below -20 K and, in brackets, the recovered integral, by line width."""
    for method, sums in by_method.items():
        deep, found, put_in, recovered = sums["by_puck"].reshape(4, 4, 4)
        for row, low in enumerate(method_families.DIAMETERS_ARCMIN[:-1]):
            cells = zip(found[row] / np.maximum(deep[row], 1), recovered[row] / put_in[row], strict=True)
            yield [name, method, f"{low:g}'", *(f"{share:.2f} ({integral:.2f})" for share, integral in cells)]


def statistics_row(name: str, cubes: list[np.ndarray]) -> list[str]:
    """What is measured alike on the real slice and on models."""
    noises, sampling = [measure_noise(cube, Sampling()) for cube in cubes], Sampling()
    columns = (
        [noise.correlation.velocity.values[:3] for noise in noises],
        [noise.correlation.x.values[:4] for noise in noises],
        [np.interp([0, 74], *np.transpose(noise.by_brightness)) for noise in noises],
        [realism.roughness(cube, sampling) for cube in cubes],
        [realism.line_shapes(cube, sampling) for cube in cubes],
    )
    return [name, *(", ".join(f"{value:.2f}" for value in np.mean(column, axis=0)) for column in columns)]


def draw(pooled: Pooled, path: Path) -> None:
    """Completeness against reliability, as the cut on f_true rises."""
    figure = canvas(8.5, 4.6)
    axes = figure.subplots()
    for colour, name in enumerate(each for each in pooled if "null" not in each and "isolated" not in each):
        for method, sums in pooled[name].items():
            count, _, true = np.cumsum(sums["voxel_ratings"][:, ::-1], axis=1)
            found = np.cumsum(sums["below_10_by_rating"][::-1]) / sums["below_10"]
            style, kept = f"C{colour}o{'-' if method == 'deep' else '--'}", count > 0
            axes.plot(found[kept], true[kept] / count[kept], style, markevery=[-1], label=f"{name}, {method}")
    axes.set(xlabel=r"completeness: found share of voxels with $\Delta T \leq -10$ K", xlim=(0, 1))
    axes.set(ylabel="reliability: true share of found voxels")
    axes.legend(fontsize=8, loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(path)


def main() -> None:
    """Run what is missing, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--data", type=Path, metavar="DATA")
    parser.add_argument("--models", type=int, default=1, help="for each family; 3 times that for the headline ones")
    parser.add_argument("--seed", type=int, default=FIRST_SEED)
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=list(METHODS))
    parser.add_argument("--install", action="store_true", help="copy the plot into docs/")
    parser.add_argument("--prepare", action="store_true", help="do only what needs no network")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    if given.prepare:
        for name, model_of in method_families.families(given.data).items():
            for seed in seeds_of(name, given.seed, given.models):
                KnownSky(given.folder / f"{name}-{seed}", model_of(seed)).result("paper", UNRATED)
        return
    pooled = pooled_counts(given.folder, given.data, given.seed, given.models, given.methods)

    heading = "Sky|Found below -10 K|Found below -20 K|True share|False, of bright voxels|False and rated 0.9"
    heading += "|Integral recovered|Depth over the truth"
    table(heading, (scores_row(*family) for family in pooled.items()))
    table("|".join(["Sky", *given.methods]), (false_features_row(*family) for family in pooled.items()))
    heading = "Sky|Method|Voxels at 0.9: true|Largest miss|Features at 0.9: true|Largest miss|Unrated"
    table(heading, (ratings_row(name, *each) for name, by_method in pooled.items() for each in by_method.items()))
    rows = (row for name in ("flat", "peak") for row in puck_rows(name, pooled[f"isolated pucks, {name}"]))
    table("Emission|Method|From|0.8-2 km/s|2-4|4-6|6-8", rows)
    draw(pooled, given.folder / "methods.png")
    if given.install:
        shutil.copy(given.folder / "methods.png", Path(__file__).parents[1] / "docs/figures")
    if given.data:
        on_real_data(given.data, given.folder, given.methods)


def on_real_data(data: Path, folder: Path, methods: list[str]) -> None:
    """Real dips as clouds and as gaps, and the models' statistics beside the slice's."""
    rows = []
    for name, dip in method_families.real_dips(data).items():
        shares = [
            [method_families.found_share_of_dip(dip, cloud, METHODS[each]) for each in methods]
            for cloud in (True, False)
        ]
        rows.append([name, *(", ".join(f"{share:.2f}" for share in pair) for pair in shares)])
    table("Dip|Found as a cloud|Found when it spans the map", rows)

    real = read_profiles(str(data / "cgps_lv_slice.csv"), np.random.default_rng(0)).spectra.T[:, None, 161:]
    rows = [statistics_row("The real slice, at l > 143 deg", [real.astype(np.float32)])]
    for name in ("physical", "fluid", "cloudlets", "slice+null", "cgps+turbulent", "paper"):
        paths = sorted(folder.glob(f"{name}-*/model.fits"))
        rows.append(statistics_row(name, [fits.getdata(path)[0].astype(np.float32) for path in paths]))
    table("Sky|Correlation, 1-3 channels|1-4 pixels|Noise at 0 and 74 K|Roughness (K)|Line width (km/s), number", rows)


if __name__ == "__main__":
    main()
