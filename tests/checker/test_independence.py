"""Tests and benchmarks share `verification`, and nothing else."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def imported_by(folder):
    nodes = [node for path in (ROOT / folder).rglob("*.py") for node in ast.walk(ast.parse(path.read_text()))]
    names = [alias.name for node in nodes if isinstance(node, ast.Import) for alias in node.names]
    names += [node.module for node in nodes if isinstance(node, ast.ImportFrom) and node.module]
    return {name.partition(".")[0] for name in names}


@pytest.mark.parametrize(
    ("folder", "other"),
    [("tests", "benchmarks"), ("benchmarks", "tests"), ("verification", "tests"), ("verification", "benchmarks")],
)
def test_no_module_of_the_other_folder_is_imported(folder, other):
    modules = {other} | {path.stem for path in (ROOT / other).rglob("*.py")}
    assert "pandapower" in imported_by(folder)
    assert not imported_by(folder) & modules
