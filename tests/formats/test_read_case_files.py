"""read_case on MATLAB files as people write them, and on files that it must not guess at."""

import re

import numpy as np
import pytest
from pandapower.toolbox import nets_equal
from pypower.api import case9
from scipy.io import savemat

from pandapower_scopf import InputError, ScopfWarning, read_case

CASE = """function mpc = three_buses
% A comment; with 'quotes' and mpc.bus = [1 2 3];
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
	1	3	0	0	0	0	1	1	0	220	1	1.1	0.9;
	2	2	20	5	0	0	1	1	0	220	1	1.1	0.9;
	7	1	90.5	30	0	4	1	1	0	110	1	1.1	0.9;
];
mpc.gen = [
	1	0	0	300	-300	1.02	100	1	250	10;
	2	60	0	Inf	-Inf	1.01	100	1	300	10;
];
mpc.branch = [
	1	2	0.01	0.085	0.176	250	275	300	0	0	1;
	7	2	0.002	0.06	0	150	0	0	0.98	0	1;
];
mpc.bus_name = {
	'Zürich 50%';
	'King''s; Lynn';
	'C';
};
"""
SPELLINGS = {
    "commas": re.sub(r"(?<=\w)\t", ", ", CASE),
    "tight commas": re.sub(r"(?<=\w)\t", ",", CASE),
    "rows on one line": CASE.replace(";\n\t", "; "),
    "no semicolons": CASE.replace(";\n", "\n"),
    "continued line": CASE.replace("\t90.5\t", "\t90.5... the load\n\t"),
    "exponents": CASE.replace("90.5", "9.05E+01").replace("0.085", "8.5d-2").replace("\t0.06", "\t.06"),
    "comments": CASE.replace("0.9;\n", "0.9; % it's ]; 1,5 2\n%\t9\t1\t5;\n"),
    "comment block": CASE + "%{\nmpc.baseMVA = 1;\n%}\n",
    "other struct name": CASE.replace("mpc", "grid"),
    "script": CASE.partition("\n")[2],
    "constants and end": CASE.replace("mpc.version", "define_constants;\nmpc.version") + "end",
    "format 1": CASE.replace("mpc.version = '2';", "")
    .replace("mpc =", "[baseMVA, bus, gen, branch] =")
    .replace("mpc.", ""),
    "names as a character matrix": CASE.replace("{", "[").replace("}", "]").replace("'C'", "'C' '   '"),
    "arithmetic": CASE.replace("90.5", "181/2").replace("= 100;", "= 2 * (60 - 10);"),
    "other letter case": CASE.replace("function mpc", "FUNCTION MPC")
    .replace("baseMVA", "BASEMVA")
    .replace("Inf", "INF"),
    "Windows line ends": CASE.replace("\n", "\r\n"),
}


def read(tmp_path, text, saved_as="utf-8", **options):
    path = tmp_path / "case.m"
    path.write_bytes(text.encode(saved_as))
    return read_case(path, **options)


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return read(tmp_path_factory.mktemp("clean"), CASE)


def test_values_and_names(clean):
    assert clean.bus.name.to_dict() == {1: "Zürich 50%", 2: "King's; Lynn", 7: "C"}
    assert clean.load.p_mw.tolist() == [20, 90.5]
    assert clean.trafo.loc[0, ["hv_bus", "tap_side", "source_row", "source_from_bus"]].tolist() == [2, "lv", 2, 7]


@pytest.mark.slow(but="Windows|comment block")
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_read_alike(tmp_path, clean, spelling):
    assert SPELLINGS[spelling] != CASE
    assert nets_equal(read(tmp_path, SPELLINGS[spelling]), clean)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_encodings_read_alike(tmp_path, clean, encoding):
    assert nets_equal(read(tmp_path, CASE, encoding), clean)


def test_a_code_page_is_mentioned_only_where_it_matters(tmp_path, recwarn):
    read(tmp_path, CASE.replace("Zürich", "Bern") + "% Müller\n", "cp1252")
    assert not [warning for warning in recwarn if warning.category is ScopfWarning]
    with pytest.warns(ScopfWarning, match="Windows-1252. If line 19"):
        assert read(tmp_path, CASE, "cp1252").bus.name[1] == "Zürich 50%"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CASE + "mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;", "line 23: .*'PD' is neither a variable"),
        (CASE + "mpc = scale_load(2, mpc);", "line 23: .* never executed"),
        (CASE + "mpc = other_case;", "line 23: .* never executed"),
        (CASE + "return\nmpc.areas = [1 1];", "line 24: .* never executed"),
        (CASE + "mpc.baseMVA = 10;", "line 23: mpc.baseMVA was already set on line 4"),
        (CASE + "mcp.gencost = [2 0 0 1 5];", "line 23: mcp.gencost is not part of the case"),
        (CASE.replace("90.5", "90.5x"), "line 8: '90.5x' is not a number"),
        (CASE.replace("90.5", "90,5"), "line 8: .* decimal comma"),
        (CASE.replace("\t90.5", ""), "line 8: this row of mpc.bus has 12 values, where others have 13"),
        (CASE.replace("\t7\t2\t", "\t8\t2\t"), "line 16: branch row 2 names bus 8"),
        (CASE[: CASE.index("0.98")], r"line 14: this \[ is never closed"),
        (CASE.replace("];\nmpc.gen", "mpc.gen"), r"line 5: this \[ is never closed"),
        (CASE + "%{\n", "line 23: this comment block"),
        (CASE.replace("'2'", "'3'"), "format version 3"),
        ("% nothing\n", "has no baseMVA"),
        ("", "is empty"),
    ],
    ids=lambda value: "case" if "\n" in value else value,
)
def test_code_and_damage_are_refused_with_their_line(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_a_python_file_is_not_run(tmp_path):
    (tmp_path / "case.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    with pytest.raises(InputError, match="never executed"):
        read_case(tmp_path / "case.py")
    assert not (tmp_path / "ran").exists()


def test_missing_and_oversized_files(tmp_path):
    with pytest.raises(InputError, match="Cannot read"):
        read_case(tmp_path / "case.m")
    with (tmp_path / "case.m").open("wb") as file:
        file.truncate(101 * 10**6)
    with pytest.raises(InputError, match="limit of 100 MB"):
        read_case(tmp_path / "case.m")


def test_mat_file(tmp_path):
    savemat(tmp_path / "case.mat", {"mpc": case9()})
    net = read_case(tmp_path / "case.mat")
    assert nets_equal(net, read_case(case9()))
    (tmp_path / "case.mat").write_text(CASE)
    with pytest.raises(InputError, match="cannot be read"):
        read_case(tmp_path / "case.mat")


def test_a_mat_file_that_unpacks_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("pandapower_scopf.formats.case.loading.UNPACKED_LIMIT_MB", 1)
    savemat(tmp_path / "case.mat", {"mpc": case9(), "padding": np.zeros(130_000)}, do_compression=True)
    with pytest.raises(InputError, match="unpacks to more than the limit of 1 MB"):
        read_case(tmp_path / "case.mat")


@pytest.mark.parametrize(
    "names",
    [
        "{'MILL' 'STEAM' 'Coal'; 'LAKE' 'HYDRO' 'Water'}",
        "{\n'MILL', 1;\n'LAKE', 2;\n}",
        "{'MILL', 'LAKE'}",
    ],
)
def test_the_first_column_of_a_list_of_names_has_the_names(tmp_path, names):
    net = read(tmp_path, CASE + f"mpc.gen_name = {names};")
    assert [*net.ext_grid.name, *net.gen.name] == ["MILL", "LAKE"]


def test_a_mat_file_may_have_several_columns_of_names_too(tmp_path):
    names = np.array([["A", "steam"], ["B", "hydro"], ["C", "wind"]], object)
    savemat(tmp_path / "case.mat", {"mpc": case9() | {"gen_name": names}})
    net = read_case(tmp_path / "case.mat")
    assert [*net.ext_grid.name, *net.gen.name] == ["A", "B", "C"]


def test_too_many_names_in_one_column_are_not_taken_for_two_columns(tmp_path):
    with pytest.raises(InputError, match="gen_name has 4 entries, but gen has 2 rows"):
        read(tmp_path, CASE + "mpc.gen_name = {'A'; 'B'; 'C'; 'D'};")
