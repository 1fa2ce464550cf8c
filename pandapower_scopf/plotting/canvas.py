"""Provide what the pictures share: the axes, the colours, and users' names as plain text."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral
from typing import TYPE_CHECKING, Any

import pandas as pd

from pandapower_scopf.errors import InputError
from pandapower_scopf.reports.names import NO_BUS, Identity, get_own_name, read_identity

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette, which stays distinct for colour-blind readers.
BLUE, ORANGE, RED, GREEN = "#0072b2", "#e69f00", "#d55e00", "#009e73"
DARK_RED = "#b03f00"  # for text
GREY, LIGHT_GREY, BLACK = "#8a8a8a", "#cfcfcf", "#222222"
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
LONGEST_LABEL = 28
LONGEST_BUS_NAME = 16
NEEDS_MATPLOTLIB = 'The pictures need matplotlib. In your clone of pandapower-scopf, run: pip install ".[plot]"'

_is_off_screen = ContextVar("is_off_screen", default=False)


@contextmanager
def off_screen() -> Iterator[None]:
    """Keep new figures unknown to pyplot, which would show them and keep them alive."""
    token = _is_off_screen.set(True)
    try:
        yield
    finally:
        _is_off_screen.reset(token)


def prepare_axes(ax: Axes | None, width_inch: float = 8.0, height_inch: float = 4.2) -> Axes:
    """Return the user's axes, or those of a new figure of this size, in our style."""
    try:
        import matplotlib.axes
        import matplotlib.figure
    except ImportError as error:
        raise ImportError(NEEDS_MATPLOTLIB) from error
    if ax is None and _is_off_screen.get():
        ax = matplotlib.figure.Figure((width_inch, height_inch), layout="constrained").subplots()
    elif ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(width_inch, height_inch), layout="constrained")[1]
    elif not isinstance(ax, matplotlib.axes.Axes):
        raise InputError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_axisbelow(True)
    return ax


def check_type(name: str, value: object, *kinds: type) -> None:
    if not isinstance(value, kinds):
        raise InputError(
            f"{name} must be a {' or a '.join(kind.__name__ for kind in kinds)}, not {type(value).__name__}."
        )


def check_top(top: object) -> None:
    if isinstance(top, bool) or not isinstance(top, Integral) or int(top) < 1:
        raise InputError(f"top must be a whole number above zero, not {top!r}.")


def shorten(name: str, longest: int = LONGEST_LABEL) -> str:
    """Return a name as one printable line. A long one loses its middle, since names often differ only at their end."""
    text = "".join(character if character.isprintable() else " " for character in name)
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"


def label_element(element: str, index: int, identity: Identity) -> str:
    """Return a label such as "line 17 (North 1, Aston–Bury)", or just "line 17" where the net has no names."""
    name = get_own_name(element, index, identity)
    ends = [(identity.from_bus, identity.from_bus_name), (identity.to_bus, identity.to_bus_name)]
    ends = [(bus, bus_name) for bus, bus_name in ends if bus != NO_BUS and element != "bus"]
    parts = [shorten(name)] if name else []
    if any(bus_name not in ("", str(bus)) for bus, bus_name in ends) or (name and len(ends) == 2):
        buses = "–".join(shorten(bus_name, LONGEST_BUS_NAME) or f"bus {bus}" for bus, bus_name in ends)
        parts.append(buses if len(ends) == 2 else f"at {buses}")
    return f"{element} {index}" + (f" ({', '.join(parts)})" if parts else "")


def label_outage(contingencies: pd.DataFrame, name: str) -> str:
    """Return the name that the user gave an outage. One like "line 17" gets the element's name too."""
    row = next(contingencies.loc[[name]].itertuples())
    element, _, index = name.partition(" ")
    if index.isdecimal() and f"{getattr(row, 'outage', '')} ".startswith(f"{name} "):
        return label_element(element, int(index), read_identity(row))
    return shorten(name)


def set_title(ax: Axes, title: str) -> None:
    ax.set_title(title, loc="left", fontsize="medium", fontweight="bold", **PLAIN_TEXT)


def say_empty(ax: Axes, reason: str) -> Axes:
    """Write into empty axes why there is nothing to draw."""
    ax.text(0.5, 0.5, reason, transform=ax.transAxes, ha="center", va="center", color=GREY, **PLAIN_TEXT)
    ax.set(xticks=[], yticks=[])
    return ax
