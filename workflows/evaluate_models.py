"""Section 3 of the paper, harder skies, the shipped reliability tables, and their calibration.

Every step resumes. Further options, such as --cluster FILE, go on to hisadask evaluate.
"""

import argparse
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
TABLES = {"paper": 6, "cgps": 4, "cgps+weighted": 4}
"""The kinds that a shipped table is made from, and their numbers of models."""
HARDER = ("null", "turbulent", "turbulent+null", "filaments", "cgps+null", "cgps+turbulent", "cgps+turbulent+null")
FRESH_MODELS = {"paper": 1, "cgps": 1, "cgps+weighted": 1}
FRESH_SEED, HARDER_MODELS = 3000, 1
BY_TABLE = ("--set", "rating.source=table")


def main() -> None:
    """Run the chosen steps."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--steps", default="tables,harder,calibration")
    parser.add_argument(
        "--install", action="store_true", help="copy the tables into the package and the figures into docs/"
    )
    parser.add_argument("--times", type=int, default=1, help="use this many times as many models")
    given, rest = parser.parse_known_args()

    def evaluate(name: str, kind: str, models: int, *more: str | Path | int) -> None:
        print(f"\n== {name}", flush=True)
        options = ["-o", given.folder / name, "--kind", kind, "--models", given.times * models, *BY_TABLE, *more, *rest]
        subprocess.run([sys.executable, "-m", "hisadask", "evaluate", *map(str, options)], check=True)

    for kind, models in TABLES.items() if "tables" in given.steps else ():
        evaluate(kind, kind, models)
    for kind in HARDER if "harder" in given.steps else ():
        evaluate(
            kind,
            kind,
            HARDER_MODELS,
            "--reliability",
            given.folder / ("cgps" if "cgps" in kind else "paper") / "reliability.npz",
        )
    for kind, models in FRESH_MODELS.items() if "calibration" in given.steps else ():
        table = given.folder / kind / "reliability.npz"
        evaluate(f"fresh-{kind}", kind, models, "--seed", FRESH_SEED, "--reliability", table)
    if given.install:
        for kind in TABLES:
            shutil.copy(
                given.folder / kind / "reliability.npz", ROOT / "hisadask/io/store/reliability_tables" / f"{kind}.npz"
            )
        for name in ("counts", "fractions", "drifts"):
            shutil.copy(given.folder / "paper" / f"{name}.png", ROOT / "docs/figures")


if __name__ == "__main__":
    main()
