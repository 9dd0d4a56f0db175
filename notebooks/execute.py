"""Run the notebooks, and fail on an error, a warning or a path of this machine in their output."""

import argparse
import json
import sys
import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

HERE = Path(__file__).resolve().parent
WIDGET = "application/vnd.jupyter.widget-view+json"


def execute(path: Path, save: bool) -> None:
    """Run one notebook in an empty directory, and with `save` store its new outputs."""
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as empty:
        client = NotebookClient(
            notebook,
            timeout=600,
            record_timing=False,
            store_widget_state=False,
            coalesce_streams=True,
        )
        client.execute(cwd=empty)
    local_paths = (str(HERE.parent), sys.prefix + "/lib", empty)
    for cell in notebook.cells:
        if cell.cell_type != "code":
            continue
        # A progress bar is a widget, which means nothing once its kernel is gone.
        cell.outputs = [each for each in cell.outputs if WIDGET not in each.get("data", {})]
        for output in cell.outputs:
            text = json.dumps(output)
            if output.get("name") == "stderr" or any(each in text for each in local_paths):
                sys.exit(f"{path.name}, cell {cell.execution_count}: a warning or a path in {text}")
    if save:
        nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all of them")
    parser.add_argument("--save", action="store_true", help="store the new outputs in the files")
    options = parser.parse_args()
    for path in options.notebooks or sorted(HERE.glob("*.ipynb")):
        start = time.monotonic()
        execute(path, options.save)
        print(f"{path.name}: {time.monotonic() - start:.0f} s", flush=True)
