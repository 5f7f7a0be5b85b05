"""Run the shell blocks of docs/guide.md as they stand, in order, in an empty folder, with the hisadask on the PATH."""

import re
import subprocess
import tempfile
import time
from pathlib import Path

GUIDE = Path(__file__).parents[1] / "docs/guide.md"

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        for block in re.findall(r"^```sh\n(.*?)^```", GUIDE.read_text(), re.MULTILINE | re.DOTALL):
            start = time.perf_counter()
            done = subprocess.run(["bash", "-ec", block], cwd=folder, capture_output=True, text=True)
            if done.returncode:
                raise SystemExit(f"This block failed:\n{block}\n{done.stdout}{done.stderr}")
            print(f"{block.splitlines()[0]}: {time.perf_counter() - start:.0f} s", flush=True)
