"""The 36 mosaics of CGPS phase I in one submission: hisadask cgps DATA OUT.

The data are public at the Canadian Astronomy Data Centre (www.cadc-ccda.hia-iha.nrc-cnrc.gc.ca, collection
CGPS), and were produced by the Canadian Galactic Plane Survey Consortium. For each mosaic, put these files
in one folder, gzipped or not:

    CGPS_<mosaic>_HI_line_image.fits   CGPS_<mosaic>_HI_line_wght.fits   CGPS_<mosaic>_1420_MHz_I_image.fits

After the survey, OUT/table gets the catalogue, the maps and the census of the reliable features, with kinematic
distances, and OUT/report.html the report. Further options, such as --cluster slurm.toml or --dry-run, go on to hisadask
survey; those that choose the workers serve every step.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path

from hisadask.cli.options import Workers
from hisadask.cli.printing import say
from hisadask.cli.publishing import say_census
from hisadask.errors import HisaError

COLUMNS = ("V", "W", "X", "Y", "A", "B", "C", "D", "E", "F", "G", "H", "IJ", "K", "L", "M", "N", "O")
"""From l = 144.75 down to 76.75 degrees, in steps of 4. Row 1 is at b = -1 and row 2 at b = +3."""
MOSAICS = [f"M{column}{row}" for column in COLUMNS for row in (1, 2)]
KINDS = ("HI_line_image", "HI_line_wght", "1420_MHz_I_image")
WORKER_OPTIONS = {"workers": int, "scheduler": str, "cluster": str}


def main(arguments: list[str] | None = None) -> int:
    """Check that every file is there, list the cubes, run them, and publish the reliable features."""
    parser = argparse.ArgumentParser(
        "hisadask cgps", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("data", type=Path, help="the folder of FITS files")
    parser.add_argument("output", type=Path, help="the output folder")
    parser.add_argument("--clouds", action="store_true", help="publish clouds rather than whole features")
    parser.add_argument("--min-p-real", type=float, default=0.9, help="the least rating that is published; 0.9")
    for name, kind in WORKER_OPTIONS.items():
        parser.add_argument(f"--{name}", type=kind, help="as for hisadask survey")
    given, rest = parser.parse_known_args(arguments)
    found = {(name, kind): sorted(given.data.glob(f"CGPS_{name}_{kind}.fits*")) for name in MOSAICS for kind in KINDS}
    if missing := [f"CGPS_{name}_{kind}.fits" for (name, kind), paths in found.items() if not paths]:
        print(f"{given.data} lacks {len(missing)} of {len(found)} files: {', '.join(missing[:6])}", file=sys.stderr)
        return 1
    given.output.mkdir(parents=True, exist_ok=True)
    cubes = [str(found[name, KINDS[0]][0].resolve()) for name in MOSAICS]
    (given.output / "cgps.toml").write_text(f"cubes = {json.dumps(cubes, indent=2, ensure_ascii=False)}\n", "utf-8")
    chosen = {name: value for name in WORKER_OPTIONS if (value := getattr(given, name)) is not None}
    flags = [f"--{name}={value}" for name, value in chosen.items()]
    survey = ["survey", given.output / "cgps.toml", "-o", given.output, *rest, *flags]
    status = subprocess.call([sys.executable, "-m", "hisadask", *survey])
    if status or "--dry-run" in rest:
        return status
    try:
        _publish(given.output, Workers(**chosen), given.min_p_real, given.clouds)
    except HisaError as error:
        say(f"hisadask: error: {error}", error=True)
        return 1
    return 0


def _publish(folder: Path, workers: Workers, min_p_real: float, clouds: bool) -> None:
    """The table, the census and the report, of rows that are split and chosen once."""
    from hisadask.api import products
    from hisadask.api.opening import open_one
    from hisadask.api.preparation import Preparation
    from hisadask.science.rotation import Rotation

    gas, page = {"distance": "kinematic", "rotation": Rotation("reid-2019")}, folder / "report.html"
    products.check_report_path(page, overwrite=False)
    with Preparation(workers.compute(), {"min_p_real": min_p_real}, clouds).of(open_one(folder)) as (survey,):
        paths = products.write_exports(survey, products.Exports(gas=gas), folder / "table", overwrite=True)
        say("\n".join(map(str, paths)))
        say_census(products.take_census(survey, gas, folder / "table", overwrite=True), str(folder / "table"))
        products.write_report([survey], page)
    say(str(page))
