"""Execute every notebook in an empty folder, and keep the executed copies there."""

import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient

if __name__ == "__main__":
    output = Path(sys.argv[1])
    output.mkdir(parents=True, exist_ok=True)
    for path in sorted(Path(__file__).parents[1].glob(f"notebooks/{''.join(sys.argv[2:])}*.ipynb")):
        notebook, start = nbformat.read(path, as_version=4), time.perf_counter()
        if any(cell.get("outputs") for cell in notebook.cells):
            sys.exit(f"{path.name} holds output, which would put this machine's paths in the repository; clear it")
        with TemporaryDirectory() as folder:
            NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
        nbformat.write(notebook, output / path.name)
        print(f"{path.name}: ran in {time.perf_counter() - start:.0f} s", flush=True)
