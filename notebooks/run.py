"""Run the notebooks, each in a fresh kernel. One that needs the papers' data is skipped without it."""

import argparse
import os
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER, DATA = Path(__file__).parent, "JAXEW_PAPER_DATA"


def run(path: Path, write: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    if DATA not in os.environ and DATA in nbformat.writes(notebook):
        print(f"{path.name}: skipped, as {DATA} is not set")
        return
    start = time.perf_counter()
    options = {"timeout": 900, "record_timing": False, "coalesce_streams": True}
    NotebookClient(notebook, extra_arguments=["--log-level=ERROR"], **options).execute(cwd=FOLDER)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                if "Warning" in output.text:
                    sys.exit(f"{path.name} warns: {output.text}")
                cell.outputs = [other for other in cell.outputs if other is not output]  # progress bars
    if write:
        nbformat.write(notebook, path)
    print(f"{path.name}: {time.perf_counter() - start:.0f} s", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, default=sorted(FOLDER.glob("*.ipynb")))
    parser.add_argument("--write", action="store_true", help="keep the new outputs")
    options = parser.parse_args()
    if DATA in os.environ:
        os.environ[DATA] = str(Path(os.environ[DATA]).resolve())
    os.environ.pop("MPLBACKEND", None)  # the kernel's own backend puts figures in place
    for path in options.paths:
        run(path, options.write)


if __name__ == "__main__":
    main()
