"""Parse the command's flags. One that is not given is left out, so that the functions' own defaults hold."""

from __future__ import annotations

import argparse
import contextlib
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

PROGRAM = "pandapower-scopf"
SECURE, NOT_SECURE, BAD_INPUT, NO_ANSWER, FAULT = range(5)
EXIT_CODES = "Exit codes: 0 secure, 1 not secure, 2 bad input, 3 the intact grid has no answer, 4 an internal fault."


class Flag(NamedTuple):
    """The kind of value that a flag takes, and its line in `--help`."""

    kind: Any  # a type, or the choices
    help: str


def ipopt_options(text: str) -> dict[str, Any]:
    """Parse text like `max_iter=200,tol=1e-6`. Each value becomes an int, else a float, else stays text."""
    found: dict[str, Any] = {}
    for pair in text.split(","):
        name, _, value = (part.strip() for part in pair.partition("="))
        if not (name and value):
            raise argparse.ArgumentTypeError(f"{pair!r} is not like max_iter=200")
        found[name] = value
        for kind in (float, int):
            with contextlib.suppress(ValueError):
                found[name] = kind(value)
    return found


def probability(text: str) -> tuple[str, float]:
    """Parse text like `high=0.25`."""
    name, _, value = text.rpartition("=")
    if not name:
        raise argparse.ArgumentTypeError(f"{text!r} is not like high=0.25")
    return name.strip(), float(value)


ANALYSIS = {
    "enforce_q_lims": Flag(bool, "gens stop regulating at their reactive limits (default: yes)"),
    "distributed_slack": Flag(bool, "units share an imbalance by their slack_weight"),
    "enforce_p_lims": Flag(bool, "a unit that shares the imbalance stops at its limit"),
    "flow_limit": Flag(("current", "power"), "what a rating limits (default: as the net says)"),
    "loading_tolerance_percent": Flag(float, "overload that still counts as secure (default: 0.1)"),
    "vm_tolerance_pu": Flag(float, "the same for voltages (default: 0.001)"),
    "max_lost_load_mw": Flag(float, "an outage that cuts off more load is insecure"),
    "n_jobs": Flag(int, "worker processes; -1 takes every core"),
    "progress": Flag(bool, "show a progress bar (default: in a terminal)"),
}
OPTIMISATION = {
    "mode": Flag(("preventive", "corrective"), "whether controls may move after an outage (default: preventive)"),
    "objective": Flag(("cost", "deviation", "losses", "redispatch"), "what to minimise (default: cost)"),
    "on_insecure": Flag(("raise", "warn", "set_aside"), "set_aside spends nothing on the outages that stay insecure"),
    "discrete": Flag(bool, "taps and shunts end on whole steps (default: yes)"),
    "corrective_time_min": Flag(float, "the time for corrective actions (default: 15.0)"),
    "default_ramp_percent_per_min": Flag(float, "of a unit without a ramp (default: 1.0)"),
    "max_actions": Flag(int, "the most actions after one outage"),
    "max_switchings": Flag(int, "the most switchings after one outage (default: 2)"),
    "max_preventive_switchings": Flag(int, "the most switchings and bus splits in the intact grid (default: 3)"),
    "keep_radial": Flag(bool, "switching closes no loop"),
    "load_shedding": Flag(bool, "shed load where nothing else helps"),
    "overload_price": Flag(float, "allow overloads after an outage, at this price per MVA"),
    "min_redispatch_mw": Flag(float, "a redispatched unit moves by at least this, or not at all"),
    "max_rounds": Flag(int, "end after this many rounds (default: 60)"),
    "time_limit_s": Flag(float, "end after about this long"),
    "selection": Flag(("non_dominated", "critical", "all"), "which outages enter the NLP (default: non_dominated)"),
    "compression": Flag(("auto", "rei", "none"), "whether they enter as equivalents (default: auto)"),
    "region_vm_pu": Flag(float, "a bus whose voltage moves more is in an outage's region (default: 0.005)"),
    "region_va_degree": Flag(float, "the same for the angle across a branch (default: 0.5)"),
    "region_loading_percent": Flag(float, "the same for its loading (default: 3.0)"),
    "region_sensitivity_percent": Flag(float, "the same for what a control can move (default: 5.0)"),
    "ipopt_options": Flag(ipopt_options, "such as max_iter=200,tol=1e-6"),
}
NOT_FOR_PLANS = ("overload_price", "min_redispatch_mw")
BAND = "band"
LIMITS = {
    "loading_percent": Flag(float, "of every branch in the intact grid; 0 is no limit (default: the case's, else 100)"),
    "loading_percent_nminus1": Flag(float, "of every branch after an outage and its actions"),
    "loading_percent_short_term": Flag(float, "of every branch right after an outage"),
    "vm_pu": Flag(BAND, "of every bus in the intact grid (default: the case's, else 0.9 1.1)"),
    "vm_nminus1_pu": Flag(BAND, "of every bus after an outage"),
}
SCHEDULE = {
    "step_min": Flag(float, "the length of a time step (by default the timestamps' spacing, else an hour)"),
    "horizon": Flag(int, "solve this many time steps at once"),
    "overlap": Flag(int, "the time steps of a window that the next solves again"),
}
SCENARIOS = {
    "recourse_time_min": Flag(float, "the time to move from the first scenario's dispatch (default: 15.0), or inf"),
}
CANDIDATES = {
    "parallel_line_cost_per_km": Flag(float, "a second circuit may be built beside each line, at this cost per km"),
    "parallel_trafo_cost": Flag(float, "a second trafo may be built beside each one, at this cost"),
}
CASE_READER = {
    "costs": Flag(str, "the .rop file of a RAW case, or none (by default the one beside it)"),
    "participation": Flag(str, "the same for its .inl file"),
    "reference": Flag(("auto", "ext_grid", "gen"), "the table of the reference machines (default: auto)"),
}
CONTINGENCY_READER = {
    "sheet": Flag(str, "the sheet with the contingencies"),
    "skip_unsupported": Flag(bool, "pass over contingencies that cannot be read, with a warning"),
}
OTHER_READERS = {
    "subsystems": Flag(str, "the .sub file of a .con and a .mon (by default the one beside each)"),
    "encoding": Flag(str, "the code page of files that are not Unicode, such as cp1250"),
}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{PROGRAM}: {' '.join(message.split())}. See {self.prog} --help.\n")


class _Version(argparse.Action):
    def __call__(self, parser: argparse.ArgumentParser, *_: Any, **__: Any) -> NoReturn:
        from importlib.metadata import version

        print(PROGRAM, version(PROGRAM))
        parser.exit()


def parse(words: Sequence[str] | None = None) -> dict[str, Any]:
    """Return the given flags by name. Exit after `--help` or a mistake."""
    parser = _Parser(PROGRAM, description="AC security-constrained optimal power flow.", epilog=EXIT_CODES)
    parser.add_argument("--version", action=_Version, nargs=0, default=argparse.SUPPRESS, help="show the version")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    solve = _add_command(commands, "solve", "find the cheapest dispatch that stays within limits after each outage")
    solve.add_argument("--out", metavar="NET", help="write the case with its new setpoints (.json, .xlsx, .raw, .m)")
    _add_flags(solve, "optimisation", OPTIMISATION)
    _add_flags(solve, "with --profiles", SCHEDULE)
    _add_flags(solve, "with --scenarios", SCENARIOS).add_argument(
        "--probabilities", nargs="+", action="extend", type=probability, metavar="NAME=P", help="(default: equal)"
    )
    reinforce = _add_command(commands, "reinforce", "find the cheapest of the case's candidates that make it secure")
    reinforce.add_argument("--out", metavar="NET", help="write the reinforced net with its setpoints (.json, .xlsx)")
    _add_flags(reinforce, "candidates, beside the rows with a construction_cost", CANDIDATES)
    _add_flags(
        reinforce, "optimisation", {name: OPTIMISATION[name] for name in OPTIMISATION if name not in NOT_FOR_PLANS}
    )
    check = _add_command(commands, "check", "check the case's own setpoints against each outage")
    for command in (solve, reinforce, check):
        _add_period_files(command.add_argument_group("many time steps or scenarios"), command is not reinforce)
        _add_flags(command, "limits, in place of the case's", LIMITS)
        _add_flags(command, "power flow and tolerances", ANALYSIS)
        _add_flags(command, "reading files", CASE_READER | CONTINGENCY_READER | OTHER_READERS)
    return vars(parser.parse_args(sys.argv[1:] if words is None else words))


def spell_flag(name: str) -> str:
    """Return an option's name as a flag, such as `--max-rounds`."""
    return "--" + name.replace("_", "-")


def _add_command(commands: Any, name: str, text: str) -> argparse.ArgumentParser:
    """Add a subcommand with the arguments that all of them share."""
    usage, description = f"{PROGRAM} {name} CASE [options]", f"{text.capitalize()}."
    settings = {"argument_default": argparse.SUPPRESS, "allow_abbrev": False, "epilog": EXIT_CODES}
    command = commands.add_parser(name, help=text, usage=usage, description=description, **settings)
    command.add_argument("case", metavar="CASE", help="a PSS/E .raw, a MATPOWER .m or .mat, or a net as .json or .xlsx")
    command.add_argument("--contingencies", metavar="FILE", help="a .con, .csv, .xlsx or contab; n-1 (default) or none")
    command.add_argument("--monitored", metavar="FILE", help="a PSS/E .mon file")
    command.add_argument("--html", metavar="FILE", help="write a self-contained page")
    command.add_argument("--excel", metavar="FILE", help="write a workbook")
    command.add_argument("--title", help="of the page and the workbook")
    command.add_argument("--json", action="store_true", help="print one JSON object, and all else to standard error")
    return command


def _add_period_files(group: Any, has_time_steps: bool) -> None:
    files = {"nargs": "+", "action": "extend", "metavar": "FILE"}
    text = "a workbook with sheets named like load.p_mw, CSV files named like load.p_mw.csv, or their folder"
    if has_time_steps:
        group.add_argument("--profiles", help=text, **files)
        group.add_argument("--time-steps", nargs="+", metavar="STEP", help="the rows to use, such as 0-23 30")
    group.add_argument("--scenarios", help=f"{text}, with a named row for each scenario, the forecast first", **files)
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="where these files leave it open")


def _add_flags(command: argparse.ArgumentParser, title: str, flags: dict[str, Flag]) -> Any:
    """Add a titled group of flags, and return it."""
    group = command.add_argument_group(title)
    for name, (kind, text) in flags.items():
        if kind is bool:
            group.add_argument(spell_flag(name), action=argparse.BooleanOptionalAction, help=text)
        elif isinstance(kind, tuple):
            group.add_argument(spell_flag(name), choices=kind, type=lambda word: word.replace("-", "_"), help=text)
        elif kind is BAND:
            group.add_argument(spell_flag(name), type=float, nargs=2, metavar=("LOW", "HIGH"), help=text)
        elif kind is ipopt_options:
            group.add_argument(spell_flag(name), type=kind, action="append", metavar="NAME=VALUE", help=text)
        else:
            group.add_argument(spell_flag(name), type=kind, metavar={int: "N", float: "X"}.get(kind, "NAME"), help=text)
    return group
