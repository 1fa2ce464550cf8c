"""The tutorials run as a user would run them. Each notebook asserts its own check against runpp."""

import json
import os
import subprocess
import sys
from pathlib import Path

import nbformat
import pandas as pd
import pytest
from nbclient import NotebookClient

TUTORIALS = Path(__file__).parents[2] / "tutorials"
NOTEBOOKS = sorted(TUTORIALS.glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


@pytest.fixture
def own_kernel(tmp_path, monkeypatch):
    """The name of a kernel that runs this interpreter, whatever kernels the user has installed."""
    folder = tmp_path / "jupyter" / "kernels" / "scopf-test"
    folder.mkdir(parents=True)
    argv = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (folder / "kernel.json").write_text(json.dumps({"argv": argv, "display_name": "test", "language": "python"}))
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"), prepend=os.pathsep)
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel then draws inline
    return folder.name


def code_cells(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def test_the_tutorials_page_lists_every_tutorial():
    page = (TUTORIALS / "README.md").read_text(encoding="utf-8")
    assert NOTEBOOKS
    assert [path.name for path in [*NOTEBOOKS, *TUTORIALS.glob("*.py")] if f"({path.name})" not in page] == []


@each_notebook
def test_notebook_is_stored_with_its_outputs_and_no_path(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    cells = code_cells(notebook)
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    printed = "".join(output.get("text", "") for cell in cells for output in cell.outputs)
    assert any(cell.outputs for cell in cells) and ".py:" not in printed


@pytest.mark.slow
@each_notebook
def test_notebook_runs_and_shows_its_pictures(path, own_kernel, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, kernel_name=own_kernel, timeout=600, resources={"metadata": {"path": tmp_path}}).execute()

    cells = code_cells(notebook)
    assert all(cell.execution_count for cell in cells)
    assert any("runpp(" in cell.source for cell in cells) and any("assert " in cell.source for cell in cells)
    for cell in cells:
        pictures = sum("image/png" in output.get("data", {}) for output in cell.outputs)
        assert pictures == cell.source.count("plotting.plot_") + cell.source.count(".plot("), cell.source


@pytest.mark.slow
def test_planning_script_compares_its_scenarios(tmp_path):
    folder = tmp_path / "results"
    command = [sys.executable, TUTORIALS / "planning_scenarios.py", folder]
    run = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path)
    assert run.returncode == 0, run.stderr

    table = pd.read_csv(folder / "scenarios.csv")
    assert table.groupby("variant").size().to_dict() == {"reinforced": 5, "today": 5}
    assert (table.query("load_percent < 100").verdict == "secure").all()
    secure = table.query("verdict == 'secure'")
    assert (secure.scopf_cost >= secure.opf_cost * (1 - 1e-6)).all()
    costs = secure.pivot(index="load_percent", columns="variant", values="scopf_cost").dropna()
    assert costs.today.is_monotonic_increasing and (costs.reinforced < costs.today).all()
    for row in table.itertuples():
        outages = pd.read_excel(folder / f"{row.variant}_{row.load_percent}.xlsx", sheet_name="contingencies")
        assert (outages.status == "secure").all() == (row.verdict == "secure")
