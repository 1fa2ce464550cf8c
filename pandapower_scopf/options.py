"""Define the options of a study, with their defaults and checks."""

from __future__ import annotations

import difflib
import functools
import inspect
import math
import time
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields, replace
from numbers import Integral, Real
from typing import Any, Literal, ParamSpec, TypeVar, get_args

import numpy as np

from pandapower_scopf.errors import InputError

Mode = Literal["preventive", "corrective"]
ObjectiveName = Literal["cost", "deviation", "losses", "redispatch"]
Selection = Literal["non_dominated", "critical", "all"]
Compression = Literal["auto", "rei", "none"]
FlowLimit = Literal["current", "power"]
OnInsecure = Literal["raise", "warn", "set_aside"]

CHOICES = {
    "mode": get_args(Mode),
    "objective": get_args(ObjectiveName),
    "selection": get_args(Selection),
    "compression": get_args(Compression),
    "flow_limit": get_args(FlowLimit),
    "on_insecure": get_args(OnInsecure),
}
FLAGS = (
    "discrete",
    "keep_radial",
    "load_shedding",
    "enforce_q_lims",
    "distributed_slack",
    "enforce_p_lims",
    "progress",
)
REGION_THRESHOLDS = ("region_vm_pu", "region_va_degree", "region_loading_percent", "region_sensitivity_percent")

Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of a study; see docs/options.md. Each default is written only here, and signatures refer to it."""

    mode: Mode = "preventive"
    objective: ObjectiveName = "cost"
    selection: Selection = "non_dominated"
    compression: Compression = "auto"
    discrete: bool = True
    corrective_time_min: float = 15.0
    default_ramp_percent_per_min: float = 1.0
    max_actions: int | None = None
    max_switchings: int = 2
    max_preventive_switchings: int = 3
    keep_radial: bool = False
    load_shedding: bool = False
    overload_price: float | None = None
    min_redispatch_mw: float = 0.0
    enforce_q_lims: bool = True
    distributed_slack: bool | None = None
    enforce_p_lims: bool = False
    flow_limit: FlowLimit | None = None
    loading_tolerance_percent: float = 0.1
    vm_tolerance_pu: float = 1e-3
    max_lost_load_mw: float | None = None
    on_insecure: OnInsecure = "raise"
    region_vm_pu: float = 0.005
    region_va_degree: float = 0.5
    region_loading_percent: float = 3.0
    region_sensitivity_percent: float = 5.0
    max_rounds: int = 60
    time_limit_s: float | None = None
    n_jobs: int | None = None
    progress: bool | None = None
    ipopt_options: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        """Refuse a value of the wrong kind, and an option that needs the corrective mode without it."""
        for option in fields(self):
            value = getattr(self, option.name)
            if (value is not None or option.default is not None) and (
                expected := _describe_expected(option.name, value)
            ):
                raise InputError(f"{option.name} must be {expected}, not {value!r}.")
        if self.load_shedding and self.mode != "corrective":
            raise InputError("load_shedding is an action after the outage, so it needs mode='corrective'.")
        if self.max_actions is not None and self.mode != "corrective":
            raise InputError("max_actions limits the actions after an outage, so it needs mode='corrective'.")
        if self.min_redispatch_mw and self.objective != "redispatch":
            raise InputError(
                "min_redispatch_mw is the smallest order of a redispatch, so it needs objective='redispatch'."
            )

    def complete_from(self, net: Mapping[str, Any]) -> Options:
        """Return these options, with `distributed_slack` as the net's `user_pf_options` have it unless it is given."""
        is_distributed = self.distributed_slack
        if is_distributed is None:
            is_distributed = bool((net.get("user_pf_options") or {}).get("distributed_slack"))
        if self.enforce_p_lims and not is_distributed:
            raise InputError("enforce_p_lims needs distributed_slack=True, so that other units can take over.")
        return replace(self, distributed_slack=is_distributed)

    def deadline(self) -> float:
        """Return when a run that starts now must end, by `time.monotonic`."""
        return time.monotonic() + (self.time_limit_s or math.inf)


def options_from(function: str, given: Mapping[str, Any], refused: Collection[str] = ()) -> Options:
    """Return the options of a public function that takes `**options`, and name an unknown one."""
    known = [option.name for option in fields(Options) if option.name not in refused]
    for name in given.keys() - known:
        raise _build_unknown_error(function, name, known)
    return Options(**given)


def _build_unknown_error(function: str, name: str, known: list[str]) -> InputError:
    """Return the error for an unknown option, with the nearest known one as a hint."""
    close = difflib.get_close_matches(name, known, n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"Its options are {', '.join(known)}."
    return InputError(f"{function} has no option {name!r}. {hint}")


def options_among(arguments: Mapping[str, Any]) -> Options:
    """Return the options among a public function's `locals()`."""
    return Options(**{option.name: arguments[option.name] for option in fields(Options) if option.name in arguments})


def names_unknown_options(
    ignored: Collection[str] = (),
) -> Callable[[Callable[Arguments, Returned]], Callable[Arguments, Returned]]:
    """Make a function turn a misspelt keyword into an `InputError` with a hint, and keep its signature."""

    def decorate(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
        known = list(inspect.signature(function).parameters)

        @functools.wraps(function)
        def checked(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
            for name in [name for name in keywords if name not in known]:
                if name not in ignored:
                    raise _build_unknown_error(function.__name__, name, known[1:])
                del keywords[name]
            return function(*arguments, **keywords)

        return checked

    return decorate


def _describe_expected(name: str, value: Any) -> str | None:
    """Say what the option should have been, or return None if it is right."""
    is_flag = isinstance(value, bool | np.bool_)
    is_whole = isinstance(value, Integral) and not is_flag
    number = float(value) if isinstance(value, Real) and not is_flag else math.nan
    if name in CHOICES:
        valid, expected = isinstance(value, str) and value in CHOICES[name], " or ".join(map(repr, CHOICES[name]))
    elif name in FLAGS:
        valid, expected = is_flag, "True or False"
    elif name == "max_rounds":
        valid, expected = is_whole and number > 0, "a whole number above zero"
    elif name in ("max_actions", "max_switchings", "max_preventive_switchings"):
        valid, expected = is_whole and number >= 0, "a whole number, zero or more"
    elif name == "n_jobs":
        valid, expected = is_whole and number != 0, "a whole number other than zero (-1 uses every core)"
    elif name == "ipopt_options":
        valid, expected = isinstance(value, Mapping), "a dict of Ipopt options"
    elif name in (*REGION_THRESHOLDS, "time_limit_s"):
        valid, expected = number > 0, "a number above zero"
    elif name == "overload_price":
        valid, expected = 0 < number < math.inf, "a finite number above zero"
    elif name == "max_lost_load_mw":
        valid, expected = number >= 0, "a number, zero or more"
    else:
        valid, expected = 0 <= number < math.inf, "a finite number, zero or more"
    return None if valid else expected
