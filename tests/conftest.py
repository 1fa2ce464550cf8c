import copy
import dataclasses
import functools
import gc
import re
import sys

import pytest
from hypothesis import Phase, settings
from pandapower.networks import power_system_test_cases

from pandapower_scopf.tuning import loop as tuning

# The same examples in every run. A smaller seed is no simpler net, so shrinking would only cost time.
settings.register_profile(
    "repeatable", derandomize=True, deadline=None, database=None, phases=[Phase.explicit, Phase.generate]
)
settings.load_profile("repeatable")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests marked slow")
    parser.addoption("--only-slow", action="store_true", help="run just those")


def is_slow(item):
    mark = item.get_closest_marker("slow")
    return bool(mark) and not ("but" in mark.kwargs and re.search(mark.kwargs["but"], item.callspec.id))


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        is_wanted = {item: is_slow(item) == config.getoption("--only-slow") for item in items}
        config.hook.pytest_deselected(items=[item for item in items if not is_wanted[item]])
        items[:] = filter(is_wanted.get, items)
    # pandas makes so many small objects that the collector would walk all imported modules again and again.
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(autouse=True, scope="session")
def bundled_cases_are_read_once():
    """To read one takes longer than most tests do, and ten times as long as to copy it."""
    read = functools.cache(power_system_test_cases.sorted_from_json)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            power_system_test_cases, "sorted_from_json", lambda *given, **named: copy.deepcopy(read(*given, **named))
        )
        yield


@pytest.fixture(autouse=True)
def no_figure_left_open():
    """The manual's examples open some, and a later test on the same worker would count them."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture
def retune(monkeypatch):
    """Changes numbers of the loop for one test."""
    return lambda **values: monkeypatch.setattr(tuning, "TUNING", dataclasses.replace(tuning.TUNING, **values))
