"""`.mon` files, written here in the forms that real ones have."""

import numpy as np
import pandapower as pp
import pytest
from small_nets import bundled

from pandapower_scopf import InputError, ScopfWarning, read_monitored, runscopf
from verification.oracle import assert_same_tables, confirm, input_tables

WHOLE = """/PSS(R)E 34
COM what the Nordvest study watches
MONITOR BRANCHES
 4 5
 7 6 1
END
MONITOR INTERFACE 'WEST IN' RATING 80 MW
 8 7
 4 5 '1 '
END
MONITOR VOLTAGE RANGE BUS 5 0.95 1.05
MONITOR VOLTAGE RANGE AREA 2   0.94 1.06
MONITOR VOLTAGE DEVIATION ZONE 5 0.16 0.055
END
"""
SUBSYSTEMS = "SUBSYSTEM 'EAST'\n AREA 2\nEND\nEND\n"


def nine_buses():
    """Lines 0 to 8 join 1-4, 4-5, 5-6, 3-6, 6-7, 7-8, 8-2, 8-9 and 9-4."""
    net = bundled("case9")
    net.bus["source_bus"], net.bus["area"] = net.bus.index + 1, [1, 1, 2, 1, 2, 2, 2, 1, 1]
    net.bus["zone"] = [1] * 8 + [5]
    net.line["max_loading_percent_nminus1"] = 120.0
    return net


def read(tmp_path, content, net=None):
    net = nine_buses() if net is None else net
    (tmp_path / "study.sub").write_text(SUBSYSTEMS)
    (tmp_path / "study.mon").write_bytes(content if isinstance(content, bytes) else content.encode())
    read_monitored(tmp_path / "study.mon", net)
    return net


def test_a_whole_file(tmp_path):
    net = read(tmp_path, WHOLE)
    assert net.line.max_loading_percent.dropna().to_dict() == {1: 100, 4: 100}
    assert net.line.max_loading_percent_nminus1.dropna().to_dict() == {1: 120, 4: 120}
    assert net.interface.loc[0, ["name", "max_p_mw", "min_p_mw"]].tolist() == ["WEST IN", 80, -80]
    assert net.interface_branch.to_numpy().tolist() == [[0, "line", 5, "to"], [0, "line", 1, "from"]]
    assert net.bus.min_vm_nminus1_pu.dropna().to_dict() == {2: 0.94, 4: 0.95, 5: 0.94, 6: 0.94}
    assert net.bus.max_vm_pu.tolist() == [1.1, 1.1, 1.06, 1.1, 1.05, 1.06, 1.06, 1.1, 1.1]
    assert net.bus[["max_vm_drop_pu", "max_vm_rise_pu"]].dropna().to_numpy().tolist() == [[0.16, 0.055]]
    assert_same_tables(input_tables(read(tmp_path, WHOLE, read(tmp_path, WHOLE))), input_tables(net))
    net.load.loc[1, "p_mw"] = 120.0
    result = runscopf(net, {"line": [4, 5]})
    assert "interface" in set(result.binding.element)
    confirm(result)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("(R)", "®").replace("Nordvest", "Århus").encode("cp1252"),
        lambda text: text.replace("MONITOR", "monitor").replace("END", "End").replace(" ", "\t"),
        lambda text: text.replace("'WEST IN'", "‘WEST IN’").replace(" 4 5\n", " 4, 5 / a note\n"),
        lambda text: text.removesuffix("END\n").replace("\n", "\n\n") + "\x1a",
    ],
)
def test_files_as_people_save_them(saved, tmp_path):
    assert_same_tables(input_tables(read(tmp_path, saved(WHOLE))), input_tables(read(tmp_path, WHOLE)))


@pytest.mark.parametrize(
    ("record", "lines"),
    [
        ("MONITOR BRANCHES IN SUBSYSTEM 'EAST'", [2, 3, 4]),
        ("MONITOR TIES FROM SUBSYSTEM EAST", [1, 5]),
        ("MONITOR LINES IN AREA 1", [0, 6, 7, 8]),
        ("MONITOR TIES FROM AREA 1 TO ZONE 5", []),
        ("MONITOR TIES FROM ZONE 5 TO AREA 1 IN KVRANGE 300 400", [7, 8]),
        ("MONITOR BRANCH FROM BUS 9 TO BUS 8 CKT 1", [7]),
        ("MONITOR ALL BRANCHES", list(range(9))),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no branch")
def test_only_monitored_branches_keep_their_limits(record, lines, tmp_path):
    net = nine_buses()
    net.line.loc[3, "in_service"] = False  # it may be put back
    assert read(tmp_path, f"{record}\nEND", net).line.query("max_loading_percent > 0").index.tolist() == lines


def test_a_table_without_limits_of_its_own_is_limited_only_where_it_is_monitored(tmp_path):
    net = nine_buses()
    net.line["max_loading_percent"] = np.nan
    pp.create_transformer(net, 0, 1, "160 MVA 380/110 kV", max_loading_percent=90)
    read(tmp_path, "MONITOR BRANCH FROM BUS 4 TO BUS 5\nEND", net)
    assert net.line.max_loading_percent.tolist() == [0, 100, 0, 0, 0, 0, 0, 0, 0]
    assert net.trafo.max_loading_percent.tolist() == [0]


def test_a_fault_after_an_interface_leaves_the_table_of_its_members_too(tmp_path):
    net = nine_buses()
    pp.create_switch(net, 2, 4, "b", z_ohm=0.1, source_id="1")
    before = input_tables(net)
    with pytest.raises(InputError, match="line 4: .*empty"):
        read(tmp_path, "MONITOR INTERFACE A RATING 5 MW\n3 5\nEND\nMONITOR INTERFACE B RATING 5 MW\nEND", net)
    assert_same_tables(input_tables(net), before)


def test_breakers_add_no_limit_and_the_user_is_told_where_there_are_any(tmp_path):
    net = nine_buses()
    pp.create_switch(net, 2, 4, "b")
    content = "MONITOR BRANCHES IN AREA 1\nMONITOR BREAKERS IN AREA 1\nmonitor breakers in system EAST\nEND"
    with pytest.warns(ScopfWarning, match="study.mon, line 3: these breakers"):
        read(tmp_path, content, net)
    assert net.line.max_loading_percent.dropna().index.tolist() == [0, 6, 7, 8]


@pytest.mark.parametrize(
    "record",
    [
        "MONITOR INTERFACE A RATING 900 1,200 MW\n4 5\nEND",
        "MONITOR INTERFACE A RATINGS 900, 950, 1,200\n4 5\nEND",
        "MONITOR INTERFACE A RATING,1,200\n4 5\nEND",
        "MONITOR INTERFACE A RATING 900 950,5 MW\n4 5\nEND",
        "MONITOR VOLTAGE DEVIATION ALL BUSES 0,01",
        "MONITOR VOLTAGE RANGE BUS 1,000 1.05",
        "MONITOR VOLTAGE RANGE KVRANGE 0 1,000 1.05",
        "MONITOR BRANCHES\n1,004 1\nEND",
    ],
)
def test_a_comma_within_any_number_is_refused(record, tmp_path):
    net = nine_buses()
    net.bus.loc[8, "source_bus"] = 1004
    with pytest.raises(InputError, match="Write a number without a comma"):
        read(tmp_path, f"MONITOR ALL BRANCHES\n{record}\nEND", net)


def test_commas_between_numbers_in_names_and_in_comments_are_read(tmp_path):
    interface = "MONITOR INTERFACE 'RATING 1,200' RATING 900, 1200,1300 MW / was 1,100\n4,5,1\nEND"
    net = read(tmp_path, f"MONITOR ALL BRANCHES\n{interface}\nMONITOR VOLTAGE RANGE KVRANGE 100,400 0.95,1.05\nEND")
    assert net.interface.loc[0, ["name", "max_p_mw", "max_p_nminus1_mw"]].tolist() == ["RATING 1,200", 900, 1200]
    assert net.bus.min_vm_nminus1_pu.tolist() == [0.95] * 9


def test_an_impedance_is_freed_too_and_the_user_is_told_if_all_are(tmp_path):
    pp.create_impedance(net := nine_buses(), 0, 1, 0.1, 0.1, 1)
    with pytest.warns(ScopfWarning, match="monitors no branch"):
        read(tmp_path, "MONITOR VOLTAGE DEVIATION ALL BUSES .05\nMONITOR VOLTAGE RANGE IN SUBSYSTEM EAST 0.97\n", net)
    assert net.impedance.max_loading_percent.item() == 0 and (net.bus.max_vm_drop_pu == 0.05).all()
    assert "max_vm_rise_pu" not in net.bus and (net.bus.min_vm_pu == 0.97).sum() == 4


def test_interfaces_of_ties_and_with_other_ratings(tmp_path):
    content = "MONITOR ALL BRANCHES\nMONITOR INTERFACE A RATINGS 10 30 20\nTIES FROM AREA 2\nEND\n"
    with pytest.warns(ScopfWarning, match="line 5: the interface has no RATING"):
        net = read(tmp_path, content + "MONITOR INTERFACE B\nBRANCH FROM BUS 1 TO BUS 4\nEND\nEND")
    assert net.interface_branch.to_numpy()[:, 2:].tolist() == [[1, "to"], [5, "from"], [0, "from"]]
    np.testing.assert_array_equal(net.interface[["max_p_mw", "max_p_nminus1_mw"]], [[10, 20], [np.nan, np.nan]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WHOLE.replace(" 8 7\n", " 8 3\n"), "line 8: the net has no circuit between buses 8 and 3"),
        (WHOLE.replace(" 8 7\n", " 4 5\n"), "line 7: .*twice"),
        (WHOLE.replace(" 7 6 1\nEND", " 7 6 1"), "line 6: the list of line 3 needs an END"),
        (WHOLE[: WHOLE.index(" 4 5 '1")], "line 7: this list has no END"),
        (WHOLE.replace("0.95 1.05", "1.05 0.95"), "line 11: .*lower comes first"),
        (WHOLE.replace("0.95 1.05", "0,95 1,05"), "line 11: .*written like 0.95"),
        (WHOLE.replace("0.16 0.055", "0,16"), "line 13: .*not percent"),
        (WHOLE.replace("0.16 0.055", "5 5"), "line 13: .*not percent"),
        (WHOLE.replace("80 MW", "1,100 MW"), "line 7: .*comma"),
        (WHOLE.replace("80 MW", "100 MVA"), "line 7: .*cannot be read"),
        (WHOLE + "MONITOR ALL BRANCHES", "line 15: PSS/E stops at the END on line 14"),
        ("MONITOR BRANCHES IN SUBSYSTEM 'WEST'", "no subsystem 'WEST'"),
        ("MONITOR INTERFACE A RATING 5 MW\nEND", "line 1: .*empty"),
        ("COM nothing\nEND", "monitors nothing"),
    ],
)
def test_a_fault_is_named_and_the_net_stays(content, message, tmp_path):
    before = input_tables(net := nine_buses())
    with pytest.raises(InputError, match=message):
        read(tmp_path, content, net)
    assert_same_tables(input_tables(net), before)


def test_buses_outside_a_voltage_range_keep_the_default_band(tmp_path):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 110, index=[1, 2])
    (path := tmp_path / "study.mon").write_text("MONITOR ALL BRANCHES\nMONITOR VOLTAGE RANGE BUS 1 0.85 1.05\nEND\n")
    read_monitored(path, net)
    assert net.bus[["min_vm_pu", "max_vm_pu"]].to_numpy().tolist() == [[0.85, 1.05], [0.9, 1.1]]
