"""Files of scenarios, in Python and through the command."""

import json

import pandapower as pp
import pandas as pd
import pytest
from small_nets import two_buses

from pandapower_scopf import InputError, read_scenarios
from pandapower_scopf_cli import main

EXPECTED = pd.DataFrame({0: [90.5, 120.0]}, pd.Index(["forecast", "high, 2030"], name="scenario"))
SPELLINGS = [
    'scenario,0\nforecast,90.5\n"high, 2030",120\n',
    ',0\nforecast,90.5\n"high, 2030",120\n',
    "\ufeffSzenario;Town\r\nforecast;90,5\r\nhigh, 2030;120\r\n\r\n",
    "Winter study\nVersion;0\n\nStudy case;index 0\nforecast;90,5\nhigh, 2030;120\n",
    "name\tload.0.p_mw\n forecast \t90.5\nhigh, 2030\t120\n",
]


@pytest.fixture
def net():
    net = two_buses(rating_mva=80, x_ohm=0.2)
    net.load["name"], net.gen["ramp_mw_per_min"] = "Town", 1.0
    return net


def save(folder, text):
    (folder / "load.p_mw.csv").write_bytes(text.encode())
    return folder / "load.p_mw.csv"


@pytest.mark.parametrize("text", SPELLINGS)
def test_a_file_as_people_save_it(net, tmp_path, text):
    pd.testing.assert_frame_equal(read_scenarios(save(tmp_path, text), net)["load", "p_mw"], EXPECTED)


def test_a_workbook_with_years_for_names(net, tmp_path):
    EXPECTED.set_axis([2035, 2030]).to_excel(tmp_path / "cases.xlsx", sheet_name="load.p_mw")
    assert read_scenarios(tmp_path / "cases.xlsx", net)["load", "p_mw"][0].to_dict() == {"2035": 90.5, "2030": 120}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("low,0\nhigh,120\n", "lacks a header that begins with 'scenario'"),
        ("scenario,0\nlow,1\nlow,2\n", "line 3: the scenario 'low' has a row already"),
        ("scenario,0\nlow,1\n,2\n", "line 3: an empty cell is no scenario"),
        ("scenario,0\nlow,1\nhigh,2\nTotal,3\n", "line 4: 'Total' is no scenario. Remove rows of totals"),
        ("scenario,0\nlow,1\nhigh,much\n", "line 3: .* no number"),
    ],
)
def test_what_is_ambiguous_is_refused(net, tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_scenarios(save(tmp_path, text), net)


def run(capsys, *words):
    code = main([*map(str, words), "--json"])
    out = capsys.readouterr().out
    return code, json.loads(out) if out else None


def test_the_command_solves_and_checks_scenarios(net, tmp_path, capsys):
    pp.to_json(net, case := str(tmp_path / "net.json"))
    scenarios = "--scenarios", save(tmp_path, "scenario,0\nforecast,70\nhigh,120\n")
    weights = "--probabilities", "forecast=0.75", "high=0.25"
    code, found = run(
        capsys, "solve", case, *scenarios, *weights, "--recourse-time-min", 10, "--out", tmp_path / "out.json"
    )
    assert (code, found["failing_scenarios"]) == (0, [])
    assert found["objective"] == pytest.approx(0.75 * (700 + 40 * 30) + 0.25 * (1200 + 40 * 40), abs=3)
    assert pp.from_json(str(tmp_path / "out.json")).gen.p_mw[0] == pytest.approx(30, abs=0.1)
    code, found = run(capsys, "check", case, *scenarios)
    assert (code, found["failing_scenarios"]) == (1, ["high"])
    assert run(capsys, "solve", case, *scenarios, "--probabilities", "forecast=0.5", "forecast=0.5")[0] == 2
    assert run(capsys, "solve", case, *weights)[0] == 2


def test_the_command_checks_time_steps(net, tmp_path, capsys):
    pp.to_json(net, case := str(tmp_path / "net.json"))
    profiles = "--profiles", save(tmp_path, "time,0\n0,70\n15,120\n30,170\n")
    code, found = run(capsys, "check", case, *profiles)
    assert (code, found["failing_time_steps"], found["base_case_violations"]) == (1, ["15", "30"], 2)
    assert run(capsys, "check", case, *profiles, "--time-steps", 0)[0] == 0
