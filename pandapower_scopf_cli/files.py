"""Read and write the command's files."""

from __future__ import annotations

import os
import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from pandapower.auxiliary import pandapowerNet

import pandapower_scopf as scopf
from pandapower_scopf.formats.nets import NET_SUFFIXES, net_from_file, net_to_bytes
from pandapower_scopf.formats.output_files import output_path, write_output
from pandapower_scopf.formats.profiles.folders import list_files
from pandapower_scopf.formats.profiles.periods import PERIOD
from pandapower_scopf.formats.text import find_companion
from pandapower_scopf.formats.writing import CASE_SUFFIXES, check_case_target
from pandapower_scopf_cli import arguments as flags
from pandapower_scopf_cli.arguments import spell_flag

Arguments = Mapping[str, Any]


class Companion(NamedTuple):
    """A file that is read from beside another."""

    owner: str  # the argument that names the other file
    suffix: str


INPUTS = ("case", "costs", "participation", "contingencies", "monitored", "subsystems")
COMPANIONS = (
    Companion("case", ".rop"),
    Companion("case", ".inl"),
    Companion("contingencies", ".sub"),
    Companion("monitored", ".sub"),
)
OUTPUTS = {"html": (".html", ".htm"), "excel": (".xlsx",), "out": (*NET_SUFFIXES, *CASE_SUFFIXES)}
LISTS: dict[str, Any] = {"n-1": "n-1", "none": []}
# A flag on the left would do nothing without one on the right.
NEEDS = {
    **dict.fromkeys((*flags.SCHEDULE, "time_steps"), ("profiles",)),
    **dict.fromkeys((*flags.SCENARIOS, "probabilities"), ("scenarios",)),
    "decimal": ("profiles", "scenarios"),
    **dict.fromkeys(flags.CONTINGENCY_READER, ("contingencies",)),
    "subsystems": ("contingencies", "monitored"),
    "title": ("html", "excel"),
}


def pick(arguments: Arguments, *groups: Collection[str]) -> dict[str, Any]:
    """Return those of the arguments that one of the groups names."""
    return {name: arguments[name] for group in groups for name in group if name in arguments}


def check(arguments: Arguments) -> None:
    """Refuse flags that would do nothing, and outputs that cannot be written, before a long run and not after it."""
    given = arguments.keys() - ({"contingencies"} if _get_named_list(arguments) is not None else set())
    for name, needed in NEEDS.items():
        if name in given and given.isdisjoint(needed):
            raise scopf.InputError(
                f"{spell_flag(name)} goes with {' or '.join(f'{spell_flag(each)} FILE' for each in needed)}."
            )
    if {"out", "profiles"} <= given:
        raise scopf.InputError("A schedule has a net for each time step, and --out takes one. Use --excel.")
    if {"profiles", "scenarios"} <= given:
        raise scopf.InputError("Give --profiles or --scenarios, and not both.")
    taken = _list_inputs(arguments)
    for name, path in pick(arguments, OUTPUTS).items():
        target = output_path(path, spell_flag(name), *OUTPUTS[name])
        if any(_is_same_file(target, other) for other in taken):
            raise scopf.InputError(f"{spell_flag(name)} would overwrite {path}, which this run reads or writes too.")
        taken.append(target)
        if name == "out" and target.suffix.lower() in CASE_SUFFIXES:
            check_case_target(target, Path(arguments["case"]).expanduser(), "--out")


def _list_inputs(arguments: Arguments) -> list[Path]:
    """List the files that the run may read: those that are named, those beside them, and those in a folder."""
    named = {name: Path(path).expanduser() for name, path in pick(arguments, INPUTS).items()}
    inputs = list(named.values())
    for companion in COMPANIONS:
        owner = named.get(companion.owner)
        if owner and owner.name and (beside := find_companion(owner, None, companion.suffix)):
            inputs.append(beside)
    for path in (*arguments.get("profiles", ()), *arguments.get("scenarios", ())):
        inputs += list_files(path).profiles
    return inputs


def _is_same_file(one: Path, other: Path) -> bool:
    """Tell whether two paths lead to one file, through links or in another letter case, or will once it is written."""
    if os.path.exists(one) and os.path.exists(other):
        return os.path.samefile(one, other)
    return os.path.normcase(os.path.realpath(one)) == os.path.normcase(os.path.realpath(other))


def read_net(arguments: Arguments) -> pandapowerNet:
    """Read the case, and give it the limits of the flags and of a `.mon` file."""
    path, options = Path(arguments["case"]), pick(arguments, flags.CASE_READER)
    if path.suffix.lower() not in NET_SUFFIXES:
        options = {name: False if value == "none" else value for name, value in options.items()}
        net = scopf.read_case(path, **options, **pick(arguments, ["encoding"]))
    elif options:
        raise scopf.InputError(f"{spell_flag(next(iter(options)))} does not apply to {path.name}, a pandapower net.")
    else:
        net = net_from_file(path)
    net["name"] = f"{net.name} ({path.name})" if isinstance(net.get("name"), str) and net.name.strip() else path.name
    scopf.set_limits(net, **pick(arguments, flags.LIMITS))
    if "monitored" in arguments:
        scopf.read_monitored(arguments["monitored"], net, **pick(arguments, flags.OTHER_READERS))
    return net


def read_contingencies(arguments: Arguments, net: pandapowerNet) -> Any:
    """Return the contingencies of the named file, or the list that a word like n-1 stands for."""
    if (listed := _get_named_list(arguments)) is not None:
        return listed
    path, options = Path(arguments["contingencies"]), pick(arguments, flags.CONTINGENCY_READER, flags.OTHER_READERS)
    if "monitored" in arguments and path.suffix.lower() != ".con":
        options.pop("subsystems", None)  # they are the .mon's
    return scopf.read_contingencies(path, net, **options)


def read_profiles(arguments: Arguments, net: pandapowerNet) -> dict[str, Any]:
    """Read the profiles, and return them as an argument, beside the options that follow from them."""
    profiles = scopf.read_profiles(arguments["profiles"], net, **pick(arguments, ("encoding", "decimal")))
    axis = next(iter(profiles.values())).index
    options: dict[str, Any] = {"profiles": profiles}
    if arguments["command"] == "solve" and "step_min" not in arguments and (step_min := _find_step_min(axis)):
        options["step_min"] = step_min
    if "time_steps" in arguments:
        options["time_steps"] = [
            step for word in arguments["time_steps"] for step in _parse_time_steps(word, len(axis))
        ]
    return options


def read_scenarios(arguments: Arguments, net: pandapowerNet) -> dict[str, Any]:
    """Read the scenarios, and return them as an argument, beside their probabilities if those are given."""
    scenarios = scopf.read_scenarios(arguments["scenarios"], net, **pick(arguments, ("encoding", "decimal")))
    if "probabilities" not in arguments:
        return {"scenarios": scenarios}
    names, values = zip(*arguments["probabilities"], strict=True)
    # A dict would hide a name that is given twice.
    return {"scenarios": scenarios, "probabilities": pd.Series(values, names)}


def _find_step_min(axis: pd.Index) -> float | None:
    """Return the length of a period that the profiles show, or None where the default of an hour holds."""
    if axis.name == PERIOD:
        raise scopf.InputError("The profiles have no whole day, which would show a period's length. Give --step-min.")
    if pd.api.types.is_numeric_dtype(axis):
        if len(axis) > 1 and axis[1] - axis[0] not in (0, 1):
            raise scopf.InputError(f"The profiles' time steps begin {axis[0]:g}, {axis[1]:g}. Give --step-min.")
        return None
    if len(axis) == 1:  # only a time span has a length
        return pd.Timedelta(axis.freq) / pd.Timedelta(minutes=1) if axis.freq else None
    spacing_min = pd.Series(axis[1:] - axis[:-1]).mode()[0] / pd.Timedelta(minutes=1)
    return spacing_min if spacing_min > 0 else None


def write(arguments: Arguments, net: pandapowerNet, answer: Any) -> None:
    """Write the page, the workbook and the solved net that the flags ask for."""
    title = pick(arguments, ["title"])
    if "html" in arguments:
        answer.to_html(arguments["html"], **title)
    if "excel" in arguments:
        answer.to_excel(arguments["excel"], **title)
    if "out" in arguments:
        answer = answer.result if isinstance(answer, scopf.ReinforcementPlan) else answer
        result = next(iter(answer.scenarios.values())) if isinstance(answer, scopf.ScenarioStudy) else answer
        result.apply(net, real_outputs=True)
        target = Path(arguments["out"]).expanduser()
        if target.suffix.lower() in CASE_SUFFIXES:
            scopf.write_case(net, target, like=arguments["case"], **pick(arguments, ["encoding"]))
        else:
            write_output(target, net_to_bytes(net, target.suffix.lower()))


def _get_named_list(arguments: Arguments) -> Any:
    """Return the contingencies that a word like n-1 stands for, or None where a file is named."""
    return LISTS.get(arguments.get("contingencies", "n-1").lower())


def _parse_time_steps(word: str, n_rows: int) -> list[Any]:
    """Return the periods that one word of `--time-steps` names: a number, a range like 0-23, or a timestamp."""
    if not (span := re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", word, re.ASCII)):
        return [word]  # a timestamp
    steps = range(int(span[1]), int(span[2] or span[1]) + 1)
    if not 0 < len(steps) <= n_rows:
        raise scopf.InputError(f"--time-steps {word} does not fit profiles of {n_rows} rows.")
    return list(steps)
