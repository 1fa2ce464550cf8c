"""The shell command, from files to files."""

import inspect
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import openpyxl
import pandapower as pp
import pandas as pd
import pytest
from small_nets import two_buses

import pandapower_scopf as scopf
from pandapower_scopf.options import CHOICES, Options
from pandapower_scopf_cli import arguments, commands, main
from verification.oracle import loading_percent, power_flow

EXAMPLE = Path(__file__).parents[2] / "tutorials" / "files"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """With `net.json`: 100 MW of load behind two lines of 80 MVA, and a dear gen beside it."""
    monkeypatch.chdir(tmp_path)
    pp.to_json(two_buses(rating_mva=80), "net.json")
    return tmp_path


@pytest.fixture
def command(capfd):
    def run(line):
        try:
            code = main(line.split() if isinstance(line, str) else line)
        except SystemExit as stop:
            code = stop.code
        return code, *capfd.readouterr()

    return run


def test_limits_are_flags(command):
    assert command("check net.json")[0] == 1
    assert command("check net.json --loading-percent-nminus1 130")[0] == 0
    assert command("check net.json --loading-percent 0 --vm-pu 1.01 1.05")[0] == 1
    code, _, said = command("solve net.json --vm-pu 1.05 0.95")
    assert code == 2 and "is above its high end" in said


def test_a_saved_case_holds_the_real_outputs_under_a_distributed_slack(command):
    net = two_buses(rating_mva=80)
    net.gen["slack_weight"] = 3.0
    pp.to_json(net, "net.json")
    assert command("solve net.json --distributed-slack --out solved.json")[0] == 0
    pp.runpp(net := pp.from_json("solved.json"), numba=False)
    assert net.gen.p_mw[0] == net.res_gen.p_mw[0] == pytest.approx(20, abs=0.2)


def test_from_a_raw_a_con_and_a_mon_to_a_page(command):
    case, con, mon = (str(EXAMPLE / f"valley.{suffix}") for suffix in ("raw", "con", "mon"))
    files = [case, "--contingencies", con, "--monitored", mon, "--json"]
    code, printed, _ = command(["check", *files, "--excel", "check.xlsx"])
    assert (code, json.loads(printed)["failing"]) == (1, ["NORTH 1", "NORTH 2"])
    code, printed, said = command(["solve", *files, "--html", "a.html", "--out", "solved.json", "--title", "<Winter>"])
    assert code == 0 and "SCOPF result" in said

    net, page = pp.from_json("solved.json"), Path("a.html").read_text(encoding="utf-8")
    assert "&lt;Winter&gt;" in page and "valley.raw" in page
    assert (
        json.loads(printed).items() >= {"secure": True, "objective": pytest.approx(net.res_cost), "failing": []}.items()
    )
    net.line.loc[0, "in_service"] = False
    assert power_flow(net) and loading_percent(net, "line", "power").max() == pytest.approx(120, abs=0.1)


@pytest.mark.parametrize("suffix", ["json", "xlsx"])
def test_the_net_that_it_writes_is_secure_and_keeps_names_as_text(command, suffix):
    net = two_buses(rating_mva=80)
    net.line["name"] = ["=1+1", "#N/A?"]
    pp.to_json(net, "net.json")
    assert command("check net.json")[0] == 1
    code, printed, _ = command(f"solve net.json --out solved.{suffix}")
    assert code == 0 and "secure" in printed
    assert command(f"check solved.{suffix}")[0] == 0
    assert (pp.from_json if suffix == "json" else pp.from_excel)(f"solved.{suffix}").line.name[0] == "=1+1"


@pytest.mark.parametrize("flags", ["", "--on-insecure set-aside"])
def test_an_insecure_answer_exits_with_1_and_has_its_files(command, flags):
    net = two_buses(rating_mva=80)
    net.gen["max_p_mw"] = 5.0
    pp.to_json(net, "net.json")
    code, printed, said = command(f"solve net.json --json --excel a.xlsx --ipopt-options print_level=3 {flags}")
    assert (code, json.loads(printed)["failing"]) == (1, ["line 0", "line 1"])
    assert "NOT secure" in said and "EXIT" in said, "Ipopt's own output goes to standard error too"
    assert openpyxl.load_workbook("a.xlsx")["violations"].max_row == 3


def test_a_grid_without_an_answer_exits_with_3(command, folder):
    net = two_buses(rating_mva=30)
    net.gen["max_p_mw"] = 5.0
    pp.to_json(net, "net.json")
    code, printed, said = command("solve net.json --json --html a.html")
    assert code == 3 and json.loads(printed)["secure"] is False and "line 0" in said
    assert os.listdir(folder) == ["net.json"]


def test_a_fault_of_ours_is_not_taken_for_an_insecure_grid(command, monkeypatch):
    monkeypatch.setattr(commands.scopf, "runscopf", lambda *_: 1 / 0)
    assert command("solve net.json")[0] == 4


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("", "required: COMMAND"),
        ("solve", "required: CASE"),
        ("solve missing.raw", "Cannot read 'missing.raw'"),
        ("solve missing.json", "Cannot read 'missing.json'"),
        ("solve text.json", "text.json is not a net"),
        ("solve list.json", "list.json is not a net"),
        ("solve text.xlsx", "text.xlsx is not a net"),
        ("solve net.json --mode curative", "invalid choice"),
        ("check net.json --mode corrective", "unrecognized arguments: --mode"),
        ("solve net.json --max-rounds 0", "max_rounds must be a whole number above zero"),
        ("solve net.json --ipopt-options tol", "not like max_iter=200"),
        ("solve net.json --contingencies bad.csv", "line 2.*line 3"),
        ("solve net.json --html nowhere/a.html", "the folder nowhere does not exist"),
        ("solve net.json --excel a.csv", "--excel writes .xlsx"),
        ("solve net.json --out ./net.json", "would overwrite"),
        ("solve net.json --out a.xlsx --excel a.xlsx", "would overwrite"),
        ("solve net.json --horizon 4", "--horizon goes with --profiles"),
        ("solve net.json --costs a.rop", "--costs does not apply"),
        ("solve net.json --profiles bad.csv --out a.json", "a net for each time step"),
        ("solve net.json --profiles bad.csv", "bad.csv lacks a header"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(command, folder, line, message):
    texts = {
        "text.json": "{",
        "list.json": "[1]",
        "text.xlsx": "no",
        "bad.csv": "name,element,index\na,line,7\nb,gen,7",
    }
    for name, text in texts.items():
        Path(name).write_text(text)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    code, printed, said = command(line)
    assert (code, printed, said.count("\n")) == (2, "", 1) and re.search(message, said)
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


def test_a_full_disk_leaves_the_earlier_file(command, folder, monkeypatch):
    def half(path, content):
        with open(path, "wb") as file:
            file.write(content[:100])
        raise OSError(28, "No space left on device")

    Path("a.xlsx").write_text("earlier")
    monkeypatch.setattr(Path, "write_bytes", half)
    code, _, said = command("check net.json --excel a.xlsx")
    assert code == 2 and "No space left" in said
    assert Path("a.xlsx").read_text() == "earlier" and sorted(os.listdir(folder)) == ["a.xlsx", "net.json"]


def test_a_schedule_takes_its_step_from_the_timestamps(command):
    Path("load.p_mw.csv").write_text("time;0\n01.02.2026 00:00;50,5\n01.02.2026 00:15;60\n01.02.2026 00:30;70\n")
    code, printed, _ = command("solve net.json --profiles load.p_mw.csv --time-steps 0-1 --json --excel day.xlsx")
    assert code == 0 and json.loads(printed)["objective"] == pytest.approx(10 * (50.5 + 60) / 4, rel=1e-5)
    assert len(pd.read_excel("day.xlsx", "time_steps")) == 2


def test_numbers_that_do_not_count_the_time_steps_need_their_length(command):
    Path("load.p_mw.csv").write_text("minute,0\n0,50\n15,60\n")
    code, _, said = command("solve net.json --profiles load.p_mw.csv")
    assert code == 2 and "begin 0, 15. Give --step-min" in said


def test_each_option_is_a_flag_and_the_help_has_its_default():
    def keywords(function):
        return {name for name, each in inspect.signature(function).parameters.items() if each.kind == each.KEYWORD_ONLY}

    flags = arguments.ANALYSIS | arguments.OPTIMISATION
    assert flags.keys() == vars(Options()).keys()
    assert arguments.ANALYSIS.keys() == keywords(scopf.run_security_analysis) - {"profiles", "time_steps", "scenarios"}
    assert arguments.SCENARIOS.keys() == keywords(scopf.runscopf_scenarios) - {"probabilities", "warm_start"}
    assert arguments.SCHEDULE.keys() == keywords(scopf.runscopf_timeseries) - {"time_steps", "warm_start"}
    assert {*arguments.CASE_READER, "encoding"} == keywords(scopf.read_case)
    assert {*arguments.CONTINGENCY_READER, *arguments.OTHER_READERS} == keywords(scopf.read_contingencies)
    assert {name: flag.kind for name, flag in flags.items() if isinstance(flag.kind, tuple)} == CHOICES
    for name, default in vars(Options()).items():
        if default not in (None, False) and name != "on_insecure":
            assert f"(default: {'yes' if default is True else default})" in flags[name].help


def test_help_comes_before_pandapower_is_imported():
    start = ["-c", "import pandapower_scopf_cli as c; c.main()"]
    done = subprocess.run(
        [sys.executable, "-X", "importtime", *start, "solve", "--help"], capture_output=True, text=True
    )
    assert done.returncode == 0 and "--contingencies" in done.stdout
    assert "argparse" in done.stderr and not re.search(r"\| +(pandapower|numpy)$", done.stderr, re.MULTILINE)


def test_the_package_runs_as_a_module():
    done = subprocess.run([sys.executable, "-m", "pandapower_scopf", "solve", "--help"], capture_output=True, text=True)
    assert done.returncode == 0 and "--contingencies" in done.stdout
