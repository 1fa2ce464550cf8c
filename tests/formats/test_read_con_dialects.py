"""`.con`, `.sub` and `.cont` files as tools and people really write them."""

import copy
import random
import warnings
from itertools import combinations

import pandapower as pp
import pytest
from small_nets import add_line, empty_net

from pandapower_scopf import Contingency, InputError, ScopfWarning, read_contingencies

pytestmark = pytest.mark.filterwarnings("error::pandapower_scopf.ScopfWarning")


@pytest.fixture(scope="module")
def shared_net():
    """Area 1 has buses 1, 2 and 3 at 110 kV and bus 6 at 20 kV; area 2 has 4, 5 and 8 at 110 kV and 7 at 10 kV."""
    net = empty_net()
    names = ["ASTON", "O'HARE", *"CDEFGH"]
    pp.create_buses(net, 8, [110] * 5 + [20, 10, 110], index=range(1, 9), name=names, zone=[1, 1, 2, 2, 3, 1, 3, 3])
    net.bus["area"] = [1, 1, 1, 2, 2, 1, 2, 2]
    for start, end in ((1, 2), (2, 1), (2, 3), (3, 4), (4, 5), (1, 3)):
        add_line(net, start, end, name=f"L{start}{end}")
    net.line["source_id"] = ["1", "B", "1", "1", "1", "1"]
    net.line.loc[5, "in_service"] = False
    pp.create_transformer3w(net, 3, 6, 7, "63/25/38 MVA 110/20/10 kV")
    net.trafo3w["source_id"] = "T"
    pp.create_switch(net, 6, 0, "t3")
    pp.create_switch(net, 5, 8, "b", source_id="@1")
    pp.create_ext_grid(net, 1, source_id="1")
    pp.create_gens(net, [4, 4, 4], 10, source_id=["1", "G2", "SVC"], source_kind=["machine", "machine", "facts"])
    pp.create_loads(net, [3, 3, 3, 5], 10, source_id=["1", "2", "2", "1"])
    pp.create_shunts(net, [3] * 4, 1, vn_kv=110, source_id=["1", "1", "2", "1"])
    net.shunt["source_kind"] = ["fixed", "switched", "load", "magnetising"]
    pp.create_dcline(net, 2, 5, 10, 0, 0, 1, 1, name="LINK 1")
    return net


@pytest.fixture
def net(shared_net):
    return copy.deepcopy(shared_net)


@pytest.fixture
def read(tmp_path, net):
    def read(text, sub=None, name="list.con", **options):
        (tmp_path / name).write_text(text, encoding="utf-8")
        if sub:
            (tmp_path / "list.sub").write_text(sub, encoding="utf-8")
        return {entry.name: entry.elements for entry in read_contingencies(tmp_path / name, net, **options)}

    return read


def blocks(**records):
    return "".join(f"CONTINGENCY {name}\n{record}\nEND\n" for name, record in records.items())


RECORDS = {
    "REMOVE LOAD 1 FROM BUS 3": {"load": [0]},
    "REMOVE LOAD '2 ' FROM BUS 3": {"load": [1, 2], "shunt": [2]},
    "TRIP LOAD AT BUS 3": {"load": [0, 1, 2], "shunt": [2]},
    "REMOVE SHUNT FROM BUS 3": {"shunt": [0]},
    "Remove Shunt From Bus 3 Ckt 1": {"shunt": [0]},
    "REMOVE SWSHUNT FROM BUS 3": {"shunt": [1]},
    "REMOVE SWITCHED SHUNT 1 FROM BUS 3": {"shunt": [1]},
    "DROP MACH g2 FROM BUS 4": {"gen": [1]},
    "OPEN BRANCH FROM BUS 1 TO 2 CIRCUT B": {"line": [1]},
    "DISCONECT LINE 1 TO 2 CIRCUITS 'B'": {"line": [1]},
    "OPEN,LINE,FROM,BUS,1,TO,BUS,2,CKT,B,,": {"line": [1]},
    "OPEN LINE FROM BUS 1 TO BUS 2 CKT'B' ! it's new": {"line": [1]},
    "OPEN LINE FROM BUS 'ASTON 110' TO BUS 'O'HARE   110.00' CKT B": {"line": [1]},
    "OPEN BRANCH FROM BUS 8 TO BUS 5 CKT @1": {"switch": [1]},
    "OPEN BRANCH FROM BUS 7 TO BUS 3 TO BUS 6 CKT T": {"trafo3w": [0]},
    "OPEN THREEWINDING AT BUS 6 TO BUS 3 TO BUS 7 CKT T": {"switch": [0]},
    'OPEN "L34 "': {"line": [3]},
    "BLOCK TWOTERMDC 'link 1'": {"dcline": [0]},
}


def test_records(read):
    named = {f"C{number}": record for number, record in enumerate(RECORDS)}
    assert {named[name]: lost for name, lost in read(blocks(**named)).items()} == RECORDS


def test_quotes_and_comments_in_names(read):
    labels = {
        "'L_7O'HA'": "L_7O'HA",
        "'O' HARE' /* it's 'quoted'": "O' HARE",
        "O'NEIL / note": "O'NEIL",
        '"5" PIPE, \'A\'"': "5\" PIPE, 'A'",
        "'D''ARCY'": "D'ARCY",
        "'A / B'": "A / B",
    }
    assert list(read(blocks(**dict.fromkeys(labels, "DISCONNECT BUS 5")))) == list(labels.values())


def test_a_matpower_net_has_one_shunt_negative_loads_and_no_identifiers(read, net):
    net.shunt = net.shunt.iloc[:1].drop(columns=["source_id", "source_kind"])
    del net.line["source_id"]
    pp.create_sgen(net, 2, 5, source_bus=2)
    text = blocks(A="REMOVE SWSHUNT FROM BUS 3", B="REMOVE SHUNT 1 FROM BUS 3", C="REMOVE LOAD 1 FROM BUS 2")
    assert read(text) == {"A": {"shunt": [0]}, "B": {"shunt": [0]}, "C": {"sgen": [0]}}
    with pytest.warns(ScopfWarning, match="line 2: .* the only such element"):
        assert read(blocks(A="OPEN BRANCH FROM BUS 2 TO BUS 3 CKT XY")) == {"A": {"line": [2]}}
    with pytest.raises(InputError, match="no circuit 'XY'"):
        read(blocks(A="OPEN BRANCH FROM BUS 1 TO BUS 2 CKT XY"))


def test_an_empty_block_is_named(read):
    with pytest.warns(ScopfWarning, match=r"'spare' \(line 1\): it is empty"):
        assert list(read(blocks(spare="COM later", A="OPEN BUS 5"))) == ["A"]


def test_a_change_leaves_a_loads_admittance_and_says_so(read):
    with pytest.warns(ScopfWarning, match="as a shunt does not change"):
        assert read(blocks(more="INCREASE BUS 3 LOAD BY 5 MW")) == {"more": {}}


@pytest.mark.parametrize("record", ["INCREASE BUS 3 LOAD BY 50 PERCENT", "SET BUS 3 LOAD TO 40 MW"])
def test_a_change_that_would_miss_a_loads_admittance_is_refused(read, record):
    with pytest.raises(InputError, match="holds partly as a shunt"):
        read(blocks(more=record))


UNSUPPORTED = {
    "half": "OPEN BUS 8\nINCREASE BUS 3 SHUNT BY 5 MW",
    "picked_up": "REMOVE UNIT 1 FROM BUS 4 DISPATCH\n  BUS 1 100\nEND\nOPEN BUS 8",
    "winding": "OPEN THREEWINDING AT BUS 7 TO BUS 3 TO BUS 6 CKT T",
    "closing": "CONNECT BRANCH FROM BUS 1 TO BUS 3",
    "statcom": "REMOVE UNIT SVC FROM BUS 4",
    "wrong_id": "OPEN BRANCH FROM BUS 2 TO BUS 3 CKT BL",
    **{f"stale{number}": "OPEN BUS 99" for number in range(12)},
}


def test_unsupported_blocks_are_refused_or_passed_over_whole_and_by_name(read):
    rest = "DEFAULT DISPATCH\nSUBSYSTEM 'G'\nEND\nSINGLE BRANCH IN SUBSYSTEM 'X'\nBUSDOUBLE BRANCH IN AREA 1\n"
    text = blocks(first="OPEN BUS 5", **UNSUPPORTED) + rest + blocks(last="OPEN BUS 4") + "END"
    with pytest.raises(InputError, match="(?s)line 6: 'INCREASE BUS.*skip_unsupported=True"):
        read(text)
    with pytest.warns(ScopfWarning, match="21 passed over") as caught:
        assert read(text, skip_unsupported=True) == {"first": {"bus": [5]}, "last": {"bus": [4]}}
    for name in (*UNSUPPORTED, "DEFAULT DISPATCH", "SINGLE BRANCH IN SUBSYSTEM 'X'", "BUSDOUBLE BRANCH IN AREA 1"):
        assert f"{name!r} (line" in str(caught[0].message)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("list.csv", "name,element,index\n1,line,2\n2,line,3\n2,line,99"),
        ("list.cont", "1,2,0,2,3,'1 ',0,0.1\n2,2,0,3,4,'1 ',0,0.1\n2,2,0,1,3,'1 ',1,0.1"),
    ],
)
def test_other_formats_pass_over_whole_contingencies_too(read, name, text):
    with pytest.warns(ScopfWarning, match=r"'2' \(line \d\)"):
        assert read(text, name=name, skip_unsupported=True) == {"1": {"line": [2]}}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("CONTINGENCY B\nOPEN BRANCH FROM BUS 1 T", "line 4: contingency 'B' has no END"),
        ("SKIP\n1 TO 2", "line 4: 'SKIP' has no END"),
        ("CONTINGENCY 'B\nOPEN BUS 4\nEND", "line 4: the name .* lacks its closing quote"),
        ("NGENCY B\nOPEN BUS 4\nEND", "line 4: 'NGENCY B' stands outside"),
        ("END\nSINGLE BRANCH IN AREA 1", "line 5: PSS/E stops at the END on line 4"),
        ("CONTINGENCY B\nOPEN BUS " + "1" * 2000 + "\nEND", "line 5: .* limit of 1,000 characters"),
    ],
)
def test_damage_is_never_passed_over(read, text, message):
    with pytest.raises(InputError, match=message):
        read(blocks(A="OPEN BUS 5") + text, skip_unsupported=True)


SUB = """/PSS(R)E 35
SUBSYSTEM 'West'
  AREA 1
END
SYSTEM HIGH
  JOIN 'GROUP 1'
    AREAS 1 2
    ZONE 1
    ZONE 2
    KVRANGE 100.0 400.0
  END
END
SUBSYSTEM MIXED BUS 1 BUSES 2 3 ZONE 3 SKIP BUS 7 END
SUBSYSTEM EXPORT
  PARTICIPATE
    BUS 4 100
  END
END
END"""


@pytest.mark.parametrize(
    ("line", "names"),
    [
        ("SINGLE BRANCH IN SUBSYSTEM 'WEST'", ["1-2(1)", "2-1(B)", "2-3(1)", "3-6-7(T)"]),
        ("single line in system high", ["1-2(1)", "2-1(B)", "2-3(1)", "3-4(1)"]),
        ("SINGLE BRANCH IN SUBSYSTEM HIGH 3WLOWVOLTAGE", ["1-2(1)", "2-1(B)", "2-3(1)", "3-4(1)", "3-6-7(T)"]),
        ("SINGLE BRANCH IN SUBSYSTEM MIXED", ["1-2(1)", "2-1(B)", "2-3(1)", "5-8(@1)"]),
        ("SINGLE BRANCH IN SUBSYSTEM West IN KVRANGE 100 800", ["1-2(1)", "2-1(B)", "2-3(1)"]),
        ("SINGLE BRANCH IN AREA 2", ["4-5(1)", "5-8(@1)"]),
        ("SINGLE BRANCH FROM BUS 4", ["3-4(1)", "4-5(1)"]),
        ("SINGLE TIE FROM SUBSYSTEM West", ["3-4(1)", "3-6-7(T)"]),
        ("SINGLE TIE FROM ZONE 2 TO ZONE 3 KV 110", ["4-5(1)"]),
    ],
)
def test_single_branches(read, line, names):
    assert list(read(line + "\nEND", SUB)) == [f"SINGLE {name}" for name in names]


def test_machines_buses_doubles_and_skips(read, tmp_path):
    (tmp_path / "other.txt").write_text(SUB)
    text = """SINGLE MACHINE IN SUBSYSTEM HIGH
        SINGLE UNIT IN AREA 2
        SINGLE BUS IN KV 20
        SKIP
          1 TO 2 CKT B
        END
        DOUBLE BRANCH IN SUBSYSTEM HIGH"""
    found = read(f"{text}\n{blocks(kept='OPEN LINE FROM BUS 1 TO BUS 2 CKT B')}", subsystems=tmp_path / "other.txt")
    singles = {"UNIT 1(1)": {"ext_grid": [0]}, "UNIT 4(1)": {"gen": [0]}, "UNIT 4(G2)": {"gen": [1]}}
    lines = {0: "1-2(1)", 2: "2-3(1)", 3: "3-4(1)"}
    doubles = {f"DOUBLE {lines[a]} {lines[b]}": {"line": [a, b]} for a, b in combinations(lines, 2)}
    assert found == singles | {"BUS 6": {"bus": [6]}} | doubles | {"kept": {"line": [1]}}


@pytest.mark.parametrize("skip", ["SKIP", "SKIP BRANCH", "skip lines"])
def test_a_skip_concerns_only_the_automatic_lines_after_it(read, skip):
    text = f"SINGLE BRANCH FROM BUS 1\n{skip}\n1 TO 2 CKT B\n4 TO 5\nEND\nSINGLE BRANCH FROM BUS 4\nEND"
    assert list(read(text)) == ["SINGLE 1-2(1)", "SINGLE 2-1(B)", "SINGLE 3-4(1)"]


@pytest.mark.parametrize(
    ("label", "name"), [("'A' 0.01 2", "A"), ("'A 1', 1e-3 / rare", "A 1"), ("LINE 1 2", "LINE 1 2")]
)
def test_a_frequency_and_a_duration_may_follow_a_quoted_name(read, label, name):
    assert read(blocks(**{label: "OPEN BUS 5"})) == {name: {"bus": [5]}}


def test_a_kv_range_outside_a_join_widens_the_subsystem_aloud(read):
    with pytest.warns(ScopfWarning, match="list.sub, line 1: the kV range adds"):
        found = read("SINGLE BUS IN SUBSYSTEM A", "SUBSYSTEM A\nZONE 2\nKVRANGE 15 25\nEND\nEND")
    assert list(found) == ["BUS 3", "BUS 4", "BUS 6"]


@pytest.mark.parametrize(
    ("scope", "sub", "message"),
    [
        ("SUBSYSTEM East", SUB, "list.sub has no subsystem 'East'. It has: 'WEST', 'HIGH'"),
        ("SUBSYSTEM EXPORT", SUB, "list.sub, line 15: 'PARTICIPATE' cannot be read"),
        ("SUBSYSTEM A", "SUBSYSTEM A\nJOIN\nAREA 1\nEND", "list.sub, line 1: this subsystem has no END"),
        ("SUBSYSTEM A", "SUBSYSTEM A\nKVRANGE 100\nEND", "list.sub, line 2: KVRANGE takes two numbers"),
        ("SUBSYSTEM A", "SUBSYSTEM A\nAREAS 2 1\nEND", "list.sub, line 2: AREAS takes the lower end first"),
        ("AREA 7", None, "line 1: .* matches nothing in service"),
        ("OWNER 1", None, "have no owner numbers"),
        ("AREA 1 OPENEND", None, "cannot be read from 'OPENEND' on"),
    ],
)
def test_bad_subsystems(read, scope, sub, message):
    with pytest.raises(InputError, match=message):
        read(f"SINGLE BRANCH IN {scope}\nEND", sub)


def test_size_limits(read, net):
    net.line.loc[0, "parallel"] = 800
    with pytest.raises(InputError, match="gives 322,003 outages, and the limit for a file is 250,000"):
        read("DOUBLE BRANCH IN AREA 1")
    for name, line in (("list.con", "OPEN BUS 5\n" * 4), ("list.cont", "1,1,1,0,0,1,0,1\n")):
        with pytest.raises(InputError, match="limit of 100,000 entries"):
            read(line * 100_001, name=name)


CONT = "1,2,0,2,1,'B ',0,0.01\n2,1,4,0,0,'G2',0,0.01\n  2, 3, 0, 3, 4,'1 ', 0, 1e-3\n3,4,5,0,0,'1 ',0,0.01\n"
CON = "COM Süd\n" + blocks(**{f"'C {number}'": record for number, record in enumerate(RECORDS)})
CON += "SKIP\n2 TO 3\nEND\nSINGLE BRANCH IN SUBSYSTEM HIGH\nSINGLE TIE FROM AREA 1 TO AREA 2\nEND\n"


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("list.cont", CONT),
        ("list.txt", CONT.lower()),
        ("list.cont", "Num,Type,Bus,Fbus,Tbus,Id,Status,prob\n\n" + CONT.replace("'", "")),
        ("list.cont", CONT.replace(",", ";").replace(".", ",")),
        ("list.cont", CONT.replace(",", "\t")),
    ],
)
def test_exago(read, name, text):
    assert read(text, name=name) == {"1": {"line": [1]}, "2": {"gen": [1], "line": [3]}, "3": {"load": [3]}}


@pytest.mark.parametrize(
    ("line", "message"),
    [("4,2,0,2,", "has the 8 columns"), ("4,7,0,2,3,1,0,1", "type 7"), ("x,2,0,2,3,1,0,1", "whole number")],
)
def test_bad_exago(read, line, message):
    with pytest.raises(InputError, match=f"list.cont, line 5: .*{message}"):
        read(CONT + line, name="list.cont")


def test_encodings_line_ends_and_letter_case_make_no_difference(read, tmp_path, net):
    expected = [Contingency(name.upper(), lost) for name, lost in read(CON, SUB).items()]
    for encoding, end, case in (("utf-16", "\r\n", str.upper), ("utf-8-sig", "\r", str.lower)):
        for name, text in (("list.con", CON), ("list.sub", SUB)):
            (tmp_path / name).write_bytes(case(text).replace("\n", end).replace(" TO", "\tTO").encode(encoding))
        found = read_contingencies(tmp_path / "list.con", net)
        assert [Contingency(entry.name.upper(), entry.elements) for entry in found] == expected


def damaged(text, rng):
    pieces = [*"'\"/,\n\0²٣", " ", "", "END\n", "1e999", "-1", "9" * 5000, *text.split()]
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice(pieces) + text[at + rng.choice([0, 0, 1, 4, 30, len(text)]) :]
    return text


@pytest.mark.parametrize("count", [40, pytest.param(1000, marks=pytest.mark.slow)])
@pytest.mark.parametrize("part", ["con", "sub", "cont"])
def test_a_damaged_file_raises_nothing_but_input_errors(read, part, count):
    rng, refused = random.Random(count), 0
    for _ in range(count):
        texts = {"con": CON, "sub": SUB, "cont": CONT}
        texts[part] = damaged(texts[part], rng)
        main = "cont" if part == "cont" else "con"
        try:
            with warnings.catch_warnings(action="ignore", category=ScopfWarning):
                assert read(texts[main], texts["sub"], f"list.{main}", skip_unsupported=rng.random() < 0.5)
        except InputError:
            refused += 1
    assert 0 < refused < count
