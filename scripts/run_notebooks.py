"""Run every notebook, or those named, and stop at the first error. `--store` saves their output."""

import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).parents[1] / "notebooks"


def run(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    code = "".join(cell.source for cell in notebook.cells if cell.cell_type == "code")
    if absent := [name for name in re.findall(r'read_csv\("(.+?)"', code) if not (FOLDER / name).exists()]:
        print(f"skipped {path.name}: {absent[0]} is not beside this checkout", flush=True)
        return
    NotebookClient(notebook, timeout=900, record_timing=False, resources={"metadata": {"path": FOLDER}}).execute()
    if "--store" in sys.argv:
        nbformat.write(notebook, path)
    print(f"ran {path.name}", flush=True)


if __name__ == "__main__":
    named = [Path(argument) for argument in sys.argv[1:] if argument != "--store"]
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(run, named or sorted(FOLDER.glob("*.ipynb"))))
