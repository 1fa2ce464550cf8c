"""The error or warning that ends a run."""

from __future__ import annotations

from pandapower_scopf.adapter.table import warn
from pandapower_scopf.errors import NotSecure
from pandapower_scopf.options import (
    Options,
)
from pandapower_scopf.results import summary
from pandapower_scopf.results.result import Result


def announce(result: Result, options: Options) -> None:
    note = summary.STOP_NOTES.get(result.stopped_by)
    if result.secure:
        if note:
            warn(f"The dispatch is secure. {note}")
        return
    failing = int((~result.contingencies.status.isin(["secure", "corrected"])).sum())
    lines = [f"{failing} of {len(result.contingencies)} contingencies are not secure at the least-violating dispatch:"]
    lines += summary.failure_lines(result.contingencies, result.violations)
    lines.append(
        note or "Relax these limits, add controls, or leave these outages out. result.violations lists them all."
    )
    if options.on_insecure == "raise":
        raise NotSecure("\n".join([*lines, 'on_insecure="warn" returns this dispatch.']), result)
    warn("\n".join(lines))
