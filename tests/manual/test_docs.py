"""The manual's examples run, and its tables and links match the package. A `py` block needs more than a test has."""

import ast
import inspect
import re
import shutil
from dataclasses import fields
from pathlib import Path

import matplotlib
import pytest

import pandapower_scopf
from pandapower_scopf.options import Options
from pandapower_scopf_cli import main

ROOT = Path(__file__).parents[2]
PAGES = {
    path: path.read_text(encoding="utf-8")
    for path in [
        ROOT / "README.md",
        ROOT / "CHANGELOG.md",
        ROOT / "tutorials" / "README.md",
        *sorted((ROOT / "docs").glob("*.md")),
    ]
}


def blocks(path, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[path], re.MULTILINE | re.DOTALL)


@pytest.mark.filterwarnings("error::pandapower_scopf.ScopfWarning", "ignore:.*are set aside")
@pytest.mark.parametrize("path", [path for path in PAGES if blocks(path, "python")], ids=lambda path: path.stem)
def test_examples_solve_their_nets_and_print_what_is_shown(path, tmp_path, monkeypatch, capsys):
    matplotlib.use("Agg")
    monkeypatch.chdir(shutil.copytree(ROOT / "tutorials" / "files", tmp_path / "files"))
    names = {}
    exec("\n".join(blocks(path, "python")), names)
    net = names["small" if path.stem == "equivalents" else "net"]
    assert net.res_bus.vm_pu.notna().any()
    printed, shown = capsys.readouterr().out, "".join(blocks(path, "text"))
    assert [line for line in shown.splitlines() if line not in printed] == []


def test_the_quickstart_is_the_readmes_example():
    assert blocks(ROOT / "README.md", "python")[0] == (ROOT / "tutorials" / "quickstart.py").read_text(encoding="utf-8")


def test_public_functions_describe_every_argument():
    public = [getattr(pandapower_scopf, name) for name in pandapower_scopf.__all__]
    undescribed = [
        (function.__name__, argument)
        for function in filter(inspect.isfunction, public)
        for argument in inspect.signature(function).parameters
        if not re.search(rf"^ +\**{argument}: ", function.__doc__, re.MULTILINE)
    ]
    assert undescribed == []


def test_the_options_table_has_every_option_and_its_default():
    rows = dict(re.findall(r"^\| `(\w+)` \| `(.+?)` \|", PAGES[ROOT / "docs" / "options.md"], re.MULTILINE))
    documented = {name: ast.literal_eval(default) for name, default in rows.items()}
    assert documented == {option.name: option.default for option in fields(Options)} | {"warm_start": None}


@pytest.mark.parametrize("path", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_links_lead_somewhere(path):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[path]):
        linked = (path.parent / target).resolve() if target else path
        assert linked.exists(), target
        if anchor and linked.stem != "reference":  # the site's build checks those
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_the_reference_has_every_public_name():
    listed = re.findall(r"^::: pandapower_scopf\.(\w+)", PAGES[ROOT / "docs" / "reference.md"], re.MULTILINE)
    assert {*listed, "__version__"} == set(pandapower_scopf.__all__)


def test_the_shell_examples_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(ROOT / "tutorials" / "files", tmp_path / "files"))
    (lines,) = blocks(ROOT / "docs" / "shell.md", "sh")
    assert [main(line.split()[1:]) for line in lines.splitlines()] == [1, 0, 0, 1]
    assert blocks(ROOT / "docs" / "shell.md", "text")[0] in capsys.readouterr().out
