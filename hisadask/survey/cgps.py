"""The 36 mosaics of CGPS phase I in one submission: hisadask cgps DATA OUT.

The data are public at the Canadian Astronomy Data Centre (www.cadc-ccda.hia-iha.nrc-cnrc.gc.ca, collection
CGPS), and were produced by the Canadian Galactic Plane Survey Consortium. For each mosaic, put these files
in one folder, gzipped or not:

    CGPS_<mosaic>_HI_line_image.fits   CGPS_<mosaic>_HI_line_wght.fits   CGPS_<mosaic>_1420_MHz_I_image.fits

Further options, such as --cluster slurm.toml or --dry-run, go on to hisadask survey.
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


def main(arguments: list[str] | None = None) -> int:
    """Check that every file is there, list the cubes, run them, and write the report."""
    parser = argparse.ArgumentParser(
        "hisadask cgps", description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("data", type=Path, help="the folder of FITS files")
    parser.add_argument("output", type=Path, help="the output folder")
    given, rest = parser.parse_known_args(arguments)
    found = {(name, kind): sorted(given.data.glob(f"CGPS_{name}_{kind}.fits*")) for name in MOSAICS for kind in KINDS}
    if missing := [f"CGPS_{name}_{kind}.fits" for (name, kind), paths in found.items() if not paths]:
        print(f"{given.data} lacks {len(missing)} of {len(found)} files: {', '.join(missing[:6])}", file=sys.stderr)
        return 1
    given.output.mkdir(parents=True, exist_ok=True)
    cubes = [str(found[name, KINDS[0]][0].resolve()) for name in MOSAICS]
    (given.output / "cgps.toml").write_text(f"cubes = {json.dumps(cubes, indent=2, ensure_ascii=False)}\n", "utf-8")
    hisadask = [sys.executable, "-m", "hisadask"]
    status = subprocess.call([*hisadask, "survey", given.output / "cgps.toml", "-o", given.output, *rest])
    if status or "--dry-run" in rest:
        return status
    return subprocess.call([*hisadask, "report", given.output, "-o", given.output / "report.html"])
