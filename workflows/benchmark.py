"""Benchmarks for docs/performance.md and docs/cluster.md. Run them on an idle machine, from the checkout."""

import argparse
from pathlib import Path

from workflows.speed.bench import ROOT, Bench, checked_out
from workflows.speed.cubes import ingest, mosaic, scaling, start, workers
from workflows.speed.kernels import limits, reference
from workflows.speed.science import science
from workflows.speed.surveys import ragged, survey

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (start, mosaic, workers, scaling, ingest, reference, limits, survey, ragged, science)
}
IN_THIS_PROCESS = {"reference", "limits", "science"}


def main() -> None:
    """Compile the kernels, and then run each benchmark that is named."""
    listing = "\n".join(f"  {name:10} {benchmark.__doc__}" for name, benchmark in BENCHMARKS.items())
    parser = argparse.ArgumentParser(description=__doc__, epilog=listing, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path, help="a scratch folder with 25 GB free; models in it are used again")
    parser.add_argument("names", nargs="+", choices=list(BENCHMARKS), metavar="NAME")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE", help="a parameter of the searches")
    parser.add_argument("--commit", help="time the package as it was at this commit")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--mosaics", type=int, default=6, help="for science: 6 make 2 x 3, and 36 the CGPS")
    parser.add_argument("--no-search", action="store_true", help="for science: use the survey that is there")
    parser.add_argument("--shrink", type=int, default=1, choices=(1, 2, 4), help="divide the large maps' sides")
    given = parser.parse_args()
    if given.commit and IN_THIS_PROCESS.intersection(given.names):
        parser.error(f"--commit does not work with {', '.join(sorted(IN_THIS_PROCESS))}, which run in this process")
    folder = given.folder.resolve() / (f"shrunk-{given.shrink}" if given.shrink > 1 else "")
    folder.mkdir(parents=True, exist_ok=True)
    bench = Bench(
        folder,
        package_folder=checked_out(given.commit, folder / given.commit) if given.commit else ROOT,
        settings=tuple(given.set),
        workers=given.workers,
        shrink=given.shrink,
        mosaics=given.mosaics,
        reuses_survey=given.no_search,
    )
    bench.run("run", bench.model("warm", (48, 256, 256)), "warm", "--tile", 128)  # it has a wide feature, and seams
    for name in given.names:
        print(f"\n== {name}: {BENCHMARKS[name].__doc__}", flush=True)
        BENCHMARKS[name](bench)


if __name__ == "__main__":
    main()
