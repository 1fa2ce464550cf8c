"""What the pictures share: the axes, the colours, and users' names as plain text."""

from __future__ import annotations

from numbers import Integral
from typing import TYPE_CHECKING, Any

from pandapower_scopf.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# From Okabe and Ito's palette, which stays distinct for colour-blind readers.
BLUE, ORANGE, RED, GREEN = "#0072b2", "#e69f00", "#d55e00", "#009e73"
GREY, LIGHT_GREY, BLACK = "#8a8a8a", "#cfcfcf", "#222222"
PLAIN_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
LONGEST_LABEL = 28


def axes_for(ax: Axes | None, width_inch: float = 8.0, height_inch: float = 4.2) -> Axes:
    try:
        import matplotlib.axes
    except ImportError as error:
        raise ImportError(
            'The pictures need matplotlib. In your clone of pandapower-scopf, run: pip install ".[plot]"'
        ) from error
    if ax is None:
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


def label_of(name: str, longest: int = LONGEST_LABEL) -> str:
    """One printable line. A long name loses its middle, since names often differ only at their end."""
    text = "".join(character if character.isprintable() else " " for character in name)
    return text if len(text) <= longest else f"{text[: longest // 2]}…{text[1 - longest // 2 :]}"


def set_title(ax: Axes, title: str) -> None:
    ax.set_title(title, loc="left", fontsize="medium", fontweight="bold", **PLAIN_TEXT)


def say_empty(ax: Axes, reason: str) -> Axes:
    ax.text(0.5, 0.5, reason, transform=ax.transAxes, ha="center", va="center", color=GREY, **PLAIN_TEXT)
    ax.set(xticks=[], yticks=[])
    return ax
