"""Run the study that the command's arguments ask for, write its files, and choose the exit code."""

from __future__ import annotations

import contextlib
import json
import os
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from typing import Any

from pandapower.auxiliary import pandapowerNet

import pandapower_scopf as scopf
from pandapower_scopf.contingency import BASE_CASE
from pandapower_scopf.reports.failures import FAILING
from pandapower_scopf.results.base import Report
from pandapower_scopf.run_record import recording
from pandapower_scopf_cli import arguments as flags
from pandapower_scopf_cli import files
from pandapower_scopf_cli.files import Arguments, pick


def run(arguments: Arguments) -> int:
    """Run the command, turn its errors into messages, and return the exit code."""
    try:
        with _keep_stdout_clear(arguments.get("json", False)), _show_warnings_plainly(), recording():
            answer = _study_and_report(arguments)
    except scopf.InputError as error:
        _say(" ".join(str(error).split()))
        return flags.BAD_INPUT
    except scopf.NotConverged as error:
        _say(str(error))
        if arguments.get("json"):
            print(json.dumps({"secure": False, "objective": None, "failing": [], "error": str(error)}))
        return flags.NO_ANSWER
    except Exception:  # Python's own exit code would read as "not secure"
        traceback.print_exc()
        return flags.FAULT
    if arguments.get("json"):
        print(json.dumps(_summarise_for_json(answer)))
    return flags.SECURE if answer.secure else flags.NOT_SECURE


def _study_and_report(arguments: Arguments) -> Report:
    """Read the files, run the study, print its summary and write the outputs."""
    files.check(arguments)
    net = files.read_net(arguments)
    contingencies = files.read_contingencies(arguments, net)
    try:
        answer = _study(arguments, net, contingencies)
    except scopf.NotSecure as error:
        answer = error.result
    # A console's code page may lack some letter of a name.
    encoding = sys.stdout.encoding or "utf-8"
    print(str(answer).encode(encoding, "backslashreplace").decode(encoding), flush=True)
    files.write(arguments, net, answer)
    return answer


def _study(arguments: Arguments, net: pandapowerNet, contingencies: Any) -> Report:
    """Run the security analysis, the SCOPF, the schedule, the scenarios or the planning."""
    options = pick(arguments, flags.ANALYSIS, flags.OPTIMISATION, flags.SCHEDULE, flags.SCENARIOS)
    if "ipopt_options" in options:
        options["ipopt_options"] = {name: value for each in options["ipopt_options"] for name, value in each.items()}
    study: Callable[..., Report] = scopf.runscopf
    if "profiles" in arguments:
        study, options = scopf.runscopf_timeseries, files.read_profiles(arguments, net) | options
    elif "scenarios" in arguments:
        study, options = scopf.runscopf_scenarios, files.read_scenarios(arguments, net) | options
    if arguments["command"] == "check":
        study = scopf.run_security_analysis
    elif arguments["command"] == "reinforce":
        study = scopf.plan_reinforcement
        _add_candidates(arguments, net)
    return study(net, contingencies=contingencies, **options)


def _add_candidates(arguments: Arguments, net: pandapowerNet) -> None:
    if (cost_per_km := arguments.get("parallel_line_cost_per_km")) is not None:
        lines = net.line[net.line.in_service]
        scopf.create_parallel_candidates(net, "line", lines.index, cost_per_km * lines.length_km)
    if (cost := arguments.get("parallel_trafo_cost")) is not None:
        scopf.create_parallel_candidates(net, "trafo", net.trafo.index[net.trafo.in_service], cost)


def _summarise_for_json(answer: Report) -> dict[str, Any]:
    """Return the object that `--json` prints."""
    failing = answer.contingencies.index[answer.contingencies.status.isin(FAILING)]
    found = {
        "secure": answer.secure,
        "objective": getattr(answer, "objective", None),
        "failing": failing.get_level_values(-1).unique().tolist(),
        "contingencies": answer.contingencies.index.get_level_values(-1).nunique(),
        "base_case_violations": int((answer.violations.contingency == BASE_CASE).sum()),
        "stopped_by": getattr(answer, "stopped_by", None),
        "version": scopf.__version__,
    }
    if isinstance(answer, scopf.ReinforcementPlan):
        built = [
            f"{element} {index}" for element, index in zip(answer.built.element, answer.built["index"], strict=True)
        ]
        found |= {"objective": answer.result.objective, "construction_cost": answer.cost, "built": built}
    if failing.nlevels > 1:  # its periods are time steps or scenarios
        column = failing.names[0]
        periods = dict.fromkeys([*failing.get_level_values(0), *answer.violations[column]])
        found[f"failing_{column}s"] = [str(period) for period in periods]
    return found


def _say(text: str) -> None:
    print(f"{flags.PROGRAM}: {text}", file=sys.stderr)


@contextlib.contextmanager
def _show_warnings_plainly() -> Iterator[None]:
    """Show our warnings without Python's source line. Those of libraries concern programmers, and are hidden."""

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        _say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.simplefilter("ignore")
        warnings.simplefilter("default", scopf.ScopfWarning)
        warnings.filterwarnings("ignore", r"\d+ of \d+ contingencies are not secure")  # as the summary says
        yield


@contextlib.contextmanager
def _keep_stdout_clear(is_wanted: bool) -> Iterator[None]:
    """Send all output to standard error, if that `is_wanted`.

    Ipopt and the workers write to the file descriptor, past Python's `sys.stdout`.
    """
    if not is_wanted:
        yield
        return
    sys.stdout.flush()
    own = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        os.dup2(own, 1)
        os.close(own)
