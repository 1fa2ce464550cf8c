"""Whatever is done to a case file, reading it gives a net or an InputError."""

import contextlib
import random
import re
from dataclasses import replace
from pathlib import Path

import pytest
from raw_cases import Grid, raw_text
from test_read_case_arithmetic import COMPUTING
from test_read_case_psse import UNMODELLED, dc_line
from test_read_case_psse_files import INL, RAW, ROP

import pandapower_scopf
from pandapower_scopf import InputError, read_case
from pandapower_scopf.formats.case.loading import load_case
from pandapower_scopf.formats.case.psse.raw import read_raw
from pandapower_scopf.formats.case.psse.records import Remarks
from verification.damage import damaged

pytestmark = pytest.mark.filterwarnings("ignore")


def every_section(revision):
    sections = {name: [line.format(0) for line in lines] for name, lines in UNMODELLED.items()} | {
        "TWO-TERMINAL DC": dc_line(1, 50, revision),
        "VSC DC LINE": ["'V', 1, 4", "103, 2, 2, -20, 0.95, 300, 0, 0", "101, 1, 1, 99, 1.03, 100, 0.5, 0"],
        "IMPEDANCE CORRECTION": ["4, 0.9, 1.2, 0, 1.1, 0.8, 0, 0, 0, 0" if revision > 33 else "4, 0.9, 1.2, 1.1, 0.8"],
        "FACTS DEVICE": ["'S', 205, 0, 1, 0, 0, 0.99, 40"],
        "SYSTEM SWITCHING DEVICE": ["204, 205, '@1', 0.0001"],
    }
    grid = Grid().with_transformer(0, table=4, codes=(2, 3, 2), control=(1, 1.1, 0.9, 17))
    return raw_text(replace(grid, sections=sections, switched=((204, 1, 5.0, ((1, -8.0), (2, 5.0))),)), revision)


SAMPLES = {
    "case.m": COMPUTING,
    "30.raw": every_section(30),
    "35.raw": every_section(35),
    "case.rop": ROP,
    "case.inl": INL,
}


def count_read(folder, name, seeds, read):
    (folder / "case.raw").write_text(RAW, "utf-8")
    path, count = folder / name, 0
    for seed in seeds:
        path.write_text(damaged(SAMPLES[name], random.Random(seed)), "utf-8")
        with contextlib.suppress(InputError):
            read(path.with_suffix(".raw") if path.suffix in (".rop", ".inl") else path)
            count += 1
    return count


@pytest.mark.parametrize("name", ["case.m", "35.raw"])
def test_the_parsers_raise_only_input_errors(tmp_path, name):
    def parse(path):
        return load_case(path, None) if name == "case.m" else read_raw(path, None, Remarks(path))

    assert 20 < count_read(tmp_path, name, range(200), parse) < 180


@pytest.mark.slow
@pytest.mark.parametrize("name", SAMPLES)
def test_whole_readers_raise_only_input_errors(tmp_path, name):
    assert 5 < count_read(tmp_path, name, range(60), read_case) < 60


def test_no_pattern_repeats_a_group_possessively():
    """Python before 3.11.5, which Debian 12 has, matches those wrongly."""
    sources = {path: path.read_text("utf-8") for path in Path(pandapower_scopf.__file__).parent.rglob("*.py")}
    assert any("(?>" in text for text in sources.values())
    assert not [name for name, text in sources.items() if re.search(r"\)[*+?]\+", text)]
