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

COLUMNS = ("V", "W", "X", "Y", "A", "B", "C", "D", "E", "F", "G", "H", "IJ", "K", "L", "M", "N", "O")
"""From l = 144.75 down to 76.75 degrees, in steps of 4. Row 1 is at b = -1 and row 2 at b = +3."""
MOSAICS = [f"M{column}{row}" for column in COLUMNS for row in (1, 2)]
KINDS = ("HI_line_image", "HI_line_wght", "1420_MHz_I_image")
WORKER_OPTIONS = ("--workers", "--scheduler", "--cluster")


def main(arguments: list[str] | None = None) -> int:
    """Check that every file is there, list the cubes, run them, and publish the reliable features."""
    parser = argparse.ArgumentParser(
        "hisadask cgps", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter, allow_abbrev=False
    )
    parser.add_argument("data", type=Path, help="the folder of FITS files")
    parser.add_argument("output", type=Path, help="the output folder")
    parser.add_argument("--clouds", action="store_true", help="publish clouds rather than whole features")
    parser.add_argument("--min-p-real", default="0.9", help="the least rating that is published; 0.9")
    for option in WORKER_OPTIONS:
        parser.add_argument(option, help="as for hisadask survey")
    given, rest = parser.parse_known_args(arguments)
    found = {(name, kind): sorted(given.data.glob(f"CGPS_{name}_{kind}.fits*")) for name in MOSAICS for kind in KINDS}
    if missing := [f"CGPS_{name}_{kind}.fits" for (name, kind), paths in found.items() if not paths]:
        print(f"{given.data} lacks {len(missing)} of {len(found)} files: {', '.join(missing[:6])}", file=sys.stderr)
        return 1
    given.output.mkdir(parents=True, exist_ok=True)
    cubes = [str(found[name, KINDS[0]][0].resolve()) for name in MOSAICS]
    (given.output / "cgps.toml").write_text(f"cubes = {json.dumps(cubes, indent=2, ensure_ascii=False)}\n", "utf-8")
    workers = [f"{option}={value}" for option in WORKER_OPTIONS if (value := vars(given)[option[2:]])]
    chosen = [given.output, "--min-p-real", given.min_p_real, *(["--clouds"] if given.clouds else [])]
    into_table = ["-o", given.output / "table", "--distance", "kinematic", "--rotation", "reid-2019", "--overwrite"]
    steps = [["survey", given.output / "cgps.toml", "-o", given.output, *rest]]
    if "--dry-run" not in rest:
        steps += [["export", *chosen, *into_table], ["census", *chosen, *into_table]]
        steps.append(["report", *chosen, "-o", given.output / "report.html"])
    for step in steps:
        if status := subprocess.call([sys.executable, "-m", "hisadask", *step, *workers]):
            return status
    return 0
