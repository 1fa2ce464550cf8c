"""A net's file opens if it has only what pandapower writes, and never imports a module that it names."""

import json
import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pandas as pd
import pytest
from pandapower import control
from pandapower.protection.protection_devices.fuse import Fuse
from pandapower.timeseries import DFData, OutputWriter
from pandapower.toolbox import nets_equal
from small_nets import two_buses

from pandapower_scopf import InputError
from pandapower_scopf.formats.nets import net_from_file

FIXTURES = Path(__file__).parents[1] / "results" / "fixtures"
MODULE = "named_by_a_net_file"


def stored(module, class_name, content, **arguments):
    return {"_module": module, "_class": class_name, "_object": content, **arguments}


def table_with(cell):
    content = json.dumps({"columns": ["object"], "index": [0], "data": [[cell]]})
    return stored("pandas.core.frame", "DataFrame", content, orient="split")


def controller_with(value):
    return stored("pandapower.control.controller.const_control", "ConstControl", json.dumps({"values": value}))


def rewrite(table, old, new):
    return table | {"_object": table["_object"].replace(old, new)}


FUNCTION = stored(MODULE, "function", "nothing")
SERIES_LIKE_AN_OBJECT = json.dumps({"index": list(FUNCTION), "data": list(FUNCTION.values())})
ROUTES = {
    "function": FUNCTION,
    "class": stored(MODULE, "Nothing", "{}"),
    "without content": {"_module": MODULE, "_class": "Nothing"},
    "in a list": [1, {"deep": [FUNCTION]}],
    "in a tuple": stored("builtins", "tuple", [FUNCTION]),
    "in a cell": table_with(FUNCTION),
    "in a controller": table_with(controller_with(FUNCTION)),
    "in a controller's table": table_with(controller_with(table_with(FUNCTION))),
    "in a net as text": stored("pandapower.auxiliary", "pandapowerNet", json.dumps({"note": FUNCTION})),
    "in a spline": stored(
        "pandapower.control.util.characteristic", "SplineCharacteristic", json.dumps({"index": FUNCTION})
    ),
    "with an escape": rewrite(table_with(FUNCTION), "_module", r"\u005fmodule"),
    "with half a surrogate pair": rewrite(table_with(FUNCTION), "_module", r"_mod\ud800ule"),
    "in a series in an array": stored(
        "numpy", "array", [stored("pandas.core.series", "Series", SERIES_LIKE_AN_OBJECT, orient="split", typ="series")]
    ),
    "in a net of pairs in an array": stored(
        "numpy", "array", [stored("pandapower.auxiliary", "pandapowerNet", list(FUNCTION.items()))]
    ),
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """With an empty module in it that could be imported."""
    (tmp_path / f"{MODULE}.py").write_text("def nothing():\n    pass\n")
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    sys.modules.pop(MODULE, None)


@pytest.fixture(scope="module")
def plain_json():
    return pp.to_json(two_buses())


def save_json_with(note, folder, plain_json):
    content = json.loads(plain_json)
    content["_object"]["note"] = note
    (folder / "net.json").write_text(json.dumps(content))
    return folder / "net.json"


@pytest.mark.parametrize("route", ROUTES)
def test_a_module_that_the_json_names_is_not_imported(folder, plain_json, route):
    with pytest.raises(InputError, match="pandapower itself does not write"):
        net_from_file(save_json_with(ROUTES[route], folder, plain_json))
    assert MODULE not in sys.modules


@pytest.mark.parametrize(
    ("note", "named"),
    [
        (stored("pandapower.file_io", "function", "to_pickle"), "pandapower.file_io.function"),
        (stored("pandapower.control.run_control", "function", "run_control"), "run_control.function"),
        (stored("builtins", "print", "hello"), "builtins.print"),
        (stored("numpy", "load", "a.npy"), "numpy.load"),
        (table_with(1) | {"engine": "pyarrow"}, "the argument 'engine'"),
        (json.dumps(FUNCTION), MODULE),
    ],
)
def test_other_objects_and_arguments_are_named(folder, plain_json, note, named):
    with pytest.raises(InputError, match=named):
        net_from_file(save_json_with(note, folder, plain_json))


def test_a_table_is_not_read_from_another_file(folder, plain_json):
    table = table_with(FUNCTION)
    (folder / "table.json").write_text(table["_object"])
    with pytest.raises(InputError, match="DataFrame' whose content is"):
        net_from_file(save_json_with(table | {"_object": str(folder / "table.json")}, folder, plain_json))
    assert MODULE not in sys.modules


@pytest.mark.parametrize(
    ("column", "text"),
    [
        ("object", json.dumps(FUNCTION)),
        ("recycle", " " + json.dumps([FUNCTION])),
        ("q_max_characteristic", json.dumps(controller_with(FUNCTION))),
        ("object", f"[{json.dumps(FUNCTION)}, and then no JSON"),
    ],
)
def test_a_module_that_a_workbook_names_is_not_imported(folder, column, text):
    pp.to_excel(two_buses(), folder / "net.xlsx")
    with pd.ExcelWriter(folder / "net.xlsx", engine="openpyxl", mode="a") as book:
        pd.DataFrame({column: [text]}).to_excel(book, sheet_name="note")
    with pytest.raises(InputError, match=f"net.xlsx holds the Python object '{MODULE}.function'"):
        net_from_file(folder / "net.xlsx")
    assert MODULE not in sys.modules


@pytest.fixture(scope="module")
def net_with_objects():
    net = pn.example_simple()
    net.bus["geo"] = '{"coordinates": [9.5, 51.3], "type": "Point"}'
    net.line.loc[0, "name"] = "{north}"
    source = DFData(pd.DataFrame({"a": [1.0, 2.0]}, pd.date_range("2026-01-01", periods=2, freq="h")))
    control.ConstControl(net, "load", "p_mw", net.load.index, ["a"], source, scale_factor=np.array([2.0]))
    control.DiscreteTapControl(net, 0, 0.99, 1.01)
    control.ContinuousTapControl(net, np.int64(0), np.float64(1.0))
    control.Characteristic(net, (0, 1), (1, 2))
    control.SplineCharacteristic(net, np.array([0.0, 1, 2]), np.array([1.0, 2, 4]))
    control.BinarySearchControl(
        net, True, "sgen", "q_mvar", [0], [True], [1], "res_line", ["q_to_mvar"], [0], 1.0, False
    )
    OutputWriter(net, range(2), log_variables=[("res_bus", "vm_pu")])
    Fuse(net, 0, "HV 100A")
    pp.create_group(net, ["bus"], [[0, 1]])
    return net


@pytest.mark.parametrize(
    ("suffix", "save", "load"), [(".json", pp.to_json, pp.from_json), (".xlsx", pp.to_excel, pp.from_excel)]
)
def test_pandapowers_own_objects_open(tmp_path, net_with_objects, suffix, save, load):
    save(net_with_objects, path := str(tmp_path / f"net{suffix}"))
    net = net_from_file(Path(path))
    assert nets_equal(net, load(path), exclude_elms=["output_writer"])
    assert list(map(type, net.controller.object)) == list(map(type, net_with_objects.controller.object))


@pytest.mark.parametrize(
    "name", ["format_1/solved.json", "format_1/solved.xlsx", "format_2/solved.json", "format_2/solved.xlsx"]
)
def test_nets_with_our_results_open(name):
    net = net_from_file(FIXTURES / name)
    assert any(key.startswith("res_scopf_") and len(net[key]) for key in net)
