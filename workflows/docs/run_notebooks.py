"""Execute the notebooks in an empty folder, and write them to OUTPUT with their outputs, free of paths.

Give notebooks/ itself as OUTPUT to refresh those that ship. A second argument picks them by the start of their names.
"""

import json
import os
import re
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]


def cleaned(notebook: Any, folder: str) -> str:
    """The notebook as text, without its folder, its timings, or the outputs that need a live kernel."""
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        cell.metadata.pop("execution", None)
        if "live" in cell.metadata.get("tags", ()):
            cell.outputs = []
    text = nbformat.writes(notebook).replace(json.dumps(os.path.realpath(folder) + os.sep)[1:-1], "")
    text = re.sub(r'(?<=")[^"\s]*ipykernel_\d+/\d+\.py:\d+: ', "", text)  # a warning names the kernel's own file
    for path in (folder, str(ROOT.resolve()), sys.prefix):
        if json.dumps(path)[1:-1] in text:
            raise SystemExit(f"an output holds the path {path}")
    return text + "\n"


if __name__ == "__main__":
    output = Path(sys.argv[1])
    output.mkdir(parents=True, exist_ok=True)
    for path in sorted(ROOT.glob(f"notebooks/{''.join(sys.argv[2:])}*.ipynb")):
        notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
        with TemporaryDirectory() as folder:
            NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
        (output / path.name).write_text(cleaned(notebook, folder))
        print(f"{path.name}: ran in {time.perf_counter() - start:.0f} s", flush=True)
