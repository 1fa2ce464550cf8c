"""Damages case files at random, and lists every reading that raises anything but InputError.

python benchmarks/fuzz_cases.py --seeds 1000 case33bw.m case.raw case.rop

A .rop or .inl is read with the .raw file beside it.
"""

from __future__ import annotations

import argparse
import random
import re
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

from pandapower_scopf import InputError, read_case

ARGUMENT_OF_SUFFIX = {".rop": "costs", ".inl": "participation"}
NUMBERS = ["0", "-1", "1", "2", "3", "4", "0.5", "101", "1e-19", "1e19", "-1e19", "1e999", "99999999999999999999"]
PIECES = [
    *NUMBERS,
    *"'\"/,;:[](){}=%~^*-.\n\tQ²٣\0",
    "",
    "nan",
    "Inf",
    "end",
    "if 1",
    "...",
    "@!",
    "[]",
    "'a'",
    "mpc.bus",
]


def damaged(text: str, draw: random.Random) -> str:
    for _ in range(draw.choice([1, 1, 2, 4])):
        pattern, pieces = draw.choice([(r"[\d.]+", NUMBERS)] * 3 + [(r"\w+|.", PIECES)] * 2 + [(r".*\n", None)])
        if found := list(re.finditer(pattern, text)):
            start, end = draw.choice(found).span()
            text = text[:start] + draw.choice(pieces or ["", text[start:end] * 2]) + text[end:]
    return text[: draw.randrange(len(text) + 1)] if draw.random() < 0.05 else text


def outcome(sample: Path, seed: int, folder: Path) -> str:
    path = folder / sample.name
    path.write_text(damaged(sample.read_text("utf-8", "replace"), random.Random(seed)), "utf-8")
    try:
        if argument := ARGUMENT_OF_SUFFIX.get(sample.suffix):
            read_case(sample.with_suffix(".raw"), **{argument: path})
        else:
            read_case(path)
    except InputError:
        return "refused"
    except Exception:
        print(f"{sample.name}, seed {seed}: {traceback.format_exc(limit=-3)}")
        return "crashed"
    return "read"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("samples", nargs="+", type=Path)
    parser.add_argument("--seeds", type=int, default=200)
    arguments, crashes = parser.parse_args(), 0
    warnings.simplefilter("ignore")
    for sample in arguments.samples:
        with tempfile.TemporaryDirectory() as folder:
            counts = Counter(outcome(sample, seed, Path(folder)) for seed in range(arguments.seeds))
        print(f"{sample.name}: {dict(counts)}", flush=True)
        crashes += counts["crashed"]
    raise SystemExit(bool(crashes))


if __name__ == "__main__":
    main()
