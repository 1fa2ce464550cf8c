"""Say in a planner's words what the summaries and warnings say in Python's. A page goes to people without Python."""

from __future__ import annotations

import re
from dataclasses import fields

from pandapower_scopf.options import Options
from pandapower_scopf.reports import quantities

WORDS = {
    "loading_percent": "loading",
    "vm_pu": "voltage",
    "p_mw": "active power",
    "q_mvar": "reactive power",
    "va_diff_degree": "angle difference",
    "va_degree": "voltage angle",
    "vm_drop_pu": "voltage drop",
    "vm_rise_pu": "voltage rise",
    "lost_load_mw": "load cut off",
    "ramp_mw": "ramp",
    "ramp_steps": "tap ramp",
    "e_mwh": "stored energy",
    "tap_pos": "tap position",
    "max_loading_percent": "loading limit",
    "max_loading_percent_nminus1": "loading limit after an outage",
    "max_loading_percent_short_term": "short-term loading limit",
    "min_vm_pu": "lower voltage limit",
    "max_vm_pu": "upper voltage limit",
    "min_p_mw": "least active power",
    "max_p_mw": "greatest active power",
    "min_q_mvar": "least reactive power",
    "max_q_mvar": "greatest reactive power",
    "sn_mva": "rated power",
    "lam_p": "nodal price",
    "ext_grid": "external grid",
    "sgen": "static generator",
    "trafo3w": "three-winding trafo",
    "slack_weight": "participation factor",
    "poly_cost": "polynomial cost",
    "pwl_cost": "piecewise-linear cost",
    "user_pf_options": "power flow options",
    "runpp": "the power flow",
    "runopp": "pandapower's OPF",
    "runscopf": "the optimisation",
    "enforce_q_lims": "reactive limits",
    "enforce_p_lims": "saturating reserves",
    "max_lost_load_mw": "allowed loss of load",
    "max_rounds": "the limit on rounds",
    "time_limit_s": "the time limit",
    "vm_tolerance_pu": "voltage tolerance in pu",
    "loading_tolerance_percent": "loading tolerance in points",
    "step_min": "time step",
    "warm_start": "the earlier result",
    "NaN": "empty",
    "True": "on",
    "False": "off",
}
OTHER_NAMES = {option.name for option in fields(Options)} | {
    "in_service",
    "lost_load",
    "set_aside",
    "switchable_preventive",
    "va_controllable",
    "read_case",
    "set_limits",
    "n_minus_1",
    "run_control",
}
ENDINGS = (*quantities.UNITS, "_min", "_eur", "_ka", "_kv", "_ohm")
NUMBER = r"-?\d[\d.]*(?:e[-+]\d+)?(?<!\.)"
LIMIT = re.compile(rf"\b([a-z_]+) ({NUMBER}), limit ({NUMBER})")
ARGUMENT = re.compile(r"""\b[a-z_]+=(True|False|['"\d])""")
QUOTED_OR_NAME = re.compile(r"(?<![\w=])'[^']*'|\b(?:net\.)?(?P<name>[A-Za-z]\w*)(?P<assigns>=(?!=))?")


class Hinted(str):
    """A text with a hint for Python's users, which a page leaves out."""

    plain: str

    def __new__(cls, plain: str, hint: str = "") -> Hinted:
        text = super().__new__(cls, plain + hint)
        text.plain = plain
        return text


def name_quantity(name: str) -> str:
    return WORDS.get(name) or quantities.format_title(name.removesuffix("_min").removesuffix("_eur"))


def reword(text: str) -> str:
    """Return the text with units on its limits, and with words for the names of columns and options.

    What stands in quotes is a user's own name, and stays.
    """
    text = LIMIT.sub(_reword_limit, text.plain if isinstance(text, Hinted) else text)
    return QUOTED_OR_NAME.sub(_reword_name, text)


def reword_warning(text: str) -> str:
    """Reword a warning, without the later sentences of each line that only tell which argument to pass."""
    lines = []
    for line in text.split("\n"):
        first, *later = re.split(r"(?<=\.) ", line)
        lines.append(" ".join([first, *(sentence for sentence in later if not ARGUMENT.search(sentence))]))
    return reword("\n".join(lines))


def _reword_limit(found: re.Match[str]) -> str:
    value, limit = (quantities.format_value(found[1], float(number)) for number in found.groups()[1:])
    return f"{name_quantity(found[1])} {value}, limit {limit}"


def _reword_name(found: re.Match[str]) -> str:
    if not (name := found["name"]):
        return found[0]
    is_ours = name in WORDS or name in OTHER_NAMES or (name.islower() and name.endswith(ENDINGS))
    if not (is_ours or found[0].startswith("net.")):
        return found[0]
    return name_quantity(name) + (": " if found["assigns"] else "")
