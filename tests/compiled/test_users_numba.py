"""Neither importing the package nor compiling its kernels changes the user's own numba, or other global settings."""

import logging
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core.errors import TypingError
from numba.experimental import jitclass

from pandapower_scopf.compiled import notice


def use_jitclass():
    """numba writes the constructor as text, so that it belongs to no module."""

    @jitclass([("energy_mwh", numba.float64)])
    class Battery:
        def __init__(self, energy_mwh):
            self.energy_mwh = energy_mwh

    return Battery(2.5).energy_mwh


def use_generated_function():
    namespace = {}
    exec("def halve(x): return x / 2", namespace)
    return numba.njit(namespace["halve"])(5.0)


def use_ufunc():
    return numba.vectorize(lambda a, b: (a + b - 1) * 2 / 4)(np.array([2.0]), np.array([4.0]))[0]


def use_object_mode():
    def add_up(texts):
        total = 0.0
        for step in range(len(texts)):
            total += step + 0.75
        return float(str(total))

    return numba.jit(forceobj=True)(add_up)(("a", "b"))


USES = [use_jitclass, use_generated_function, use_ufunc, use_object_mode]


@pytest.fixture
def nothing_compiled_yet(monkeypatch):
    monkeypatch.setattr(notice._Notice, "is_given", False)


@pytest.mark.parametrize("use", USES)
def test_the_users_code_compiles_without_our_warning_even_while_a_kernel_loads(use, nothing_compiled_yet, caplog):
    with caplog.at_level(logging.WARNING), notice.announce_compiling(numba.njit(lambda: None)):
        assert use() == 2.5
    assert not caplog.messages


def test_our_vector_arithmetic_accepts_none_of_the_users_types():
    with pytest.raises(TypingError, match="add"):
        numba.njit(lambda x: x + (1, 2))(1.0)


def test_the_import_changes_no_global_setting_and_needs_no_private_name_of_numbas_cache():
    script = """
import logging, os, signal, sys, threading, warnings
import numba, numpy, pandapower.timeseries
from numba.core import caching, event

def read_settings():
    return {
        "numba's listeners": [listener for listeners in event._registered.values() for listener in listeners],
        "numba's options": {name: value for name, value in vars(numba.config).items() if name.isupper()},
        "numpy's errors": numpy.geterr(),
        "warning filters": list(warnings.filters),
        "logging": [logging.root.level, *logging.root.handlers],
        "environment": dict(os.environ),
        "path": list(sys.path),
        "Ctrl-C": signal.getsignal(signal.SIGINT),
        "threads": threading.enumerate(),
    }

del caching.FunctionCache, caching.IndexDataCacheFile
before = read_settings()
import pandapower_scopf
print([name for name, value in read_settings().items() if value != before[name]])
"""
    ran = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert ran.stdout.strip() == "[]", ran.stderr
