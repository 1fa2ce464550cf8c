"""After an upgrade, no kernel runs old code, and none compiles without need."""

import importlib
import os
import subprocess
import sys

import numba
import pytest

SOURCES = {
    "__init__": "",
    "constants": """
import enum
import numpy as np
SCALE, TABLE, DEEP, FALLBACK, BY_MODULE, UNUSED = 1, np.array([10]), 100, 1000, 10000, 7
class Kind(enum.IntEnum):
    ONE = 100000
""",
    "records": """
import collections
Pair = collections.namedtuple("Pair", "first second")
""",
    "intrinsics": """
from numba.extending import intrinsic
def _lower(context, builder, signature, values):
    return builder.add(values[0], values[0])
@intrinsic
def twice(_context, value):
    return value(value), _lower
""",
    "inner": """
from pandapower_scopf.compiled import inner_kernel
from upgraded.constants import DEEP, FALLBACK
from upgraded.intrinsics import twice
@inner_kernel
def deep(x, fallback=FALLBACK):
    return twice(x) + DEEP + fallback
""",
    "outer": """
from pandapower_scopf.compiled import kernel
from upgraded import constants, inner
from upgraded.constants import SCALE, TABLE, Kind
@kernel
def total(pair):
    return inner.deep(pair.first) + SCALE + TABLE[0] + constants.BY_MODULE + Kind.ONE.value
""",
}
TOTAL = 111111 + 2 * 3


class Installed:
    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()
        for name, text in SOURCES.items():
            (folder / f"{name}.py").write_text(text)

    def change(self, name, old, new):
        path = self.folder / f"{name}.py"
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new))

    def forget(self):
        for name in [name for name in sys.modules if name.partition(".")[0] == "upgraded"]:
            del sys.modules[name]

    def imported(self, kernel="total"):
        """As in a new process. The function gives the kernel's result, and whether it came from the cache."""
        self.forget()
        importlib.invalidate_caches()
        function = getattr(importlib.import_module("upgraded.outer"), kernel)
        pair = importlib.import_module("upgraded.records").Pair(3, 4)
        return lambda: (function(pair), bool(function.stats.cache_hits))

    def cached(self):
        return sorted(self.folder.parent.rglob("*.nb[ic]"))


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Python misses a change within the same second
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    yield (installed := Installed(tmp_path / "upgraded"))
    installed.forget()


@pytest.mark.parametrize(
    ("file", "old", "new", "more"),
    [
        ("inner", "twice(x)", "twice(x) + 5", 5),
        ("intrinsics", "builder.add", "builder.mul", 3),
        ("constants", "= 1, ", "= 2, ", 1),
        ("constants", "[10]", "[20]", 10),
        ("constants", " 100,", " 200,", 100),
        ("constants", " 1000,", " 2000,", 1000),
        ("constants", " 10000,", " 20000,", 10000),
        ("constants", "ONE = 100000", "ONE = 200000", 100000),
        ("records", "first second", "second first", 2),
    ],
)
def test_a_change_in_another_file_reaches_the_kernel(package, file, old, new, more):
    assert package.imported()() == (TOTAL, False)
    package.change(file, old, new)
    assert package.imported()() == (TOTAL + more, False)
    assert package.imported()() == (TOTAL + more, True)


def test_a_change_that_no_kernel_reads_compiles_nothing(package):
    package.imported()()
    package.change("constants", ", 7", ", 8")
    package.change("__init__", "", "VERSION = 2")
    assert package.imported()() == (TOTAL, True)


@pytest.mark.parametrize(("file", "old", "new"), [("inner", "(x) +", "(x) + 3 +"), ("intrinsics", ".add", ".mul")])
def test_a_process_from_before_the_upgrade_does_not_file_its_code_as_new(package, file, old, new):
    running = package.imported()
    package.change(file, old, new)
    assert running() == (TOTAL, False)
    assert package.imported()() == (TOTAL + 3, False)


@pytest.mark.parametrize("folder", ["upgraded", "elsewhere"])
def test_stale_files_go(package, monkeypatch, tmp_path, folder):
    if folder == "elsewhere":
        monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / folder))
    package.change("outer", "@kernel\n", "@kernel\ndef other(pair):\n    return 1\n@kernel\n")
    package.imported("other")()
    package.imported()()
    package.change("inner", "(x) +", "(x) + 3 +")
    package.imported()()
    assert len(package.cached()) == 4 and package.imported("other")() == (1, True)
    package.change("outer", "def other", "def renamed")
    package.imported()()
    assert [path.name.partition("-")[0] for path in package.cached()] == ["outer.total"] * 2
    assert all(path.is_relative_to(tmp_path / folder) for path in package.cached())


def test_a_folder_that_fails_after_the_import_costs_only_the_cache(package, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(numba.core.caching.IndexDataCacheFile, "save", full)
    assert package.imported()() == (TOTAL, False)


def test_our_kernels_have_the_same_digests_in_every_process():
    script = (
        "from pandapower_scopf.compiled.inputs import is_jitted, kernel_digest;"
        "from pandapower_scopf.powerflow import lanes, newton; from pandapower_scopf.security import lane_measure;"
        "found = [kernel_digest(v) for m in (lanes, newton, lane_measure) for v in vars(m).values() if is_jitted(v)]"
    )
    exec(script, here := {})
    settings = os.environ | {"PYTHONHASHSEED": "1"}
    there = subprocess.run([sys.executable, "-c", f"{script}; print(found)"], env=settings, capture_output=True)
    assert len(here["found"]) > 10 and there.stdout.decode().strip() == str(here["found"]), there.stderr
