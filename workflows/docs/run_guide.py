"""Run the blocks of docs/guide.md as they stand, in order, in an empty folder, with the hisadask on the PATH."""

import argparse
import contextlib
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

DOCS = Path(__file__).resolve().parents[2] / "docs"
FIGURES = {"why": "why", "absorption": "absorption", "feature": "feature", "census": "table/sky_census"}


def run_blocks() -> None:
    """In the working folder. The blocks of Python share their names."""
    names: dict[str, Any] = {}
    for language, block in re.findall(r"^```(sh|python)\n(.*?)^```", (DOCS / "guide.md").read_text(), re.M | re.S):
        start = time.perf_counter()
        if language == "python":
            exec(block, names)
        else:
            done = subprocess.run(["bash", "-exc", block], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
            with open("guide.log", "a") as log:
                log.write(done.stdout)
            if done.returncode:
                raise SystemExit(f"This block failed:\n{done.stdout}")
        print(f"{block.splitlines()[0]}: {time.perf_counter() - start:.0f} s", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--keep", type=Path, help="a new folder to work in; the guide's figures are then renewed from it"
    )
    keep = parser.parse_args().keep
    if keep:
        keep.mkdir()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(keep or scratch):
        run_blocks()
        for name, made in FIGURES.items() if keep else ():
            shutil.copy(f"{made}.png", DOCS / f"figures/{name}.png")
