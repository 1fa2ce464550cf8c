"""The command keeps each file that it reads, and takes the length of a time step from the profiles."""

import json
import os
import shutil
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from small_nets import two_buses

from pandapower_scopf_cli import main

EXAMPLE = Path(__file__).parents[2] / "tutorials" / "files"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(EXAMPLE, tmp_path / "files"))
    pp.to_json(two_buses(), "net.json")
    Path("profiles").mkdir()
    pd.DataFrame({0: [40, 50]}).to_excel("profiles/day.xlsx", sheet_name="load.p_mw")


@pytest.mark.parametrize("link", [os.symlink, os.link])
@pytest.mark.parametrize(
    ("line", "read"),
    [
        ("valley.raw", "valley.raw"),
        ("valley.raw", "valley.rop"),
        ("valley.raw", "valley.inl"),
        ("valley.raw --costs other.txt", "other.txt"),
        ("valley.raw --participation other.txt", "other.txt"),
        ("valley.raw --contingencies list.con", "list.SUB"),
        ("valley.raw --monitored watch.mon", "watch.sub"),
        ("valley.raw --monitored valley.mon --subsystems other.txt", "other.txt"),
        ("net.json --profiles profiles", "profiles/day.xlsx"),
    ],
)
def test_no_output_replaces_an_input_through_a_link(capsys, link, line, read):
    Path(read).write_text("input")
    link(read, "report.xlsx")
    assert main(["solve", *line.split(), "--excel", "report.xlsx"]) == 2
    assert "--excel would overwrite" in capsys.readouterr().err
    assert Path(read).read_text() == "input"


@pytest.mark.parametrize("profiles", ["profiles", "linked"])
def test_no_output_replaces_a_workbook_in_a_folder_of_profiles(capsys, profiles):
    os.symlink("profiles", "linked")
    before = Path("profiles/day.xlsx").read_bytes()
    assert main(["solve", "net.json", "--profiles", profiles, "--excel", "profiles/day.xlsx"]) == 2
    assert "--excel would overwrite" in capsys.readouterr().err
    assert Path("profiles/day.xlsx").read_bytes() == before


@pytest.mark.parametrize(
    ("text", "flags", "energy_mwh"),
    [
        ("time,0\n2026-02-17 08:00-09:00,40\n2026-02-17 09:00-10:00,60", "", 100),
        ("time,0\n08:00-08:15,40", "", 10),
        ("Year,Month,Day,Period,0\n2020,1,1,288,48\n2020,1,2,1,60", "", 9),
        ("Year,Month,Day,Period,0\n2020,1,1,1,48\n2020,1,1,2,60", "--step-min 5", 9),
    ],
)
def test_a_schedules_cost_follows_the_length_of_its_time_steps(capfd, text, flags, energy_mwh):
    Path("load.p_mw.csv").write_text(text)
    assert main(f"solve net.json --profiles load.p_mw.csv --contingencies none --json {flags}".split()) == 0
    assert json.loads(capfd.readouterr().out)["objective"] == pytest.approx(10 * energy_mwh, rel=1e-4)


def test_periods_of_unknown_length_need_it_stated(capsys):
    Path("load.p_mw.csv").write_text("Year,Month,Day,Period,0\n2020,1,1,1,48\n2020,1,1,2,60")
    assert main(["solve", "net.json", "--profiles", "load.p_mw.csv"]) == 2
    assert "Give --step-min" in capsys.readouterr().err
