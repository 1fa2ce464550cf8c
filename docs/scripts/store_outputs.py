"""Run the notebooks that are named, or all of the tutorials, and store their outputs."""

import re
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
from nbclient import NotebookClient

TUTORIALS = Path(__file__).parents[2] / "tutorials"
PLACE_OF_A_WARNING = re.compile(r"^\S+:\d+: (?=\w+Warning)", re.MULTILINE)  # a path of the machine that ran it


def store_outputs(path: Path) -> None:
    notebook = nbformat.read(path, as_version=4)
    with TemporaryDirectory() as folder:
        resources = {"metadata": {"path": folder}}
        NotebookClient(notebook, record_timing=False, coalesce_streams=True, resources=resources).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                lines = PLACE_OF_A_WARNING.sub("", output.text).split("\n")
                output.text = "\n".join(line for line in lines if "\r" not in line)  # a progress bar has those
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(TUTORIALS.glob("*.ipynb")):
        store_outputs(Path(name))
