"""Write a net's setpoints and solved state back into the RAW or `.m` file that it was read from."""

from __future__ import annotations

import os
from pathlib import Path

from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.adapter.table import check_is_net
from pandapower_scopf.errors import InputError, ScopfWarning
from pandapower_scopf.formats.case import read_case
from pandapower_scopf.formats.case.loading import LIMIT_MB
from pandapower_scopf.formats.output_files import output_path, write_output
from pandapower_scopf.formats.text import as_path, read_bytes
from pandapower_scopf.formats.writing.changes import Changes, check_can_be_held, solve_power_flow
from pandapower_scopf.formats.writing.matpower import update_matpower
from pandapower_scopf.formats.writing.psse import update_raw
from pandapower_scopf.formats.writing.source_text import SourceText
from pandapower_scopf.process import ignored_warnings

CASE_SUFFIXES = (".raw", ".m")


def write_case(
    net: pandapowerNet, path: str | os.PathLike[str], like: str | os.PathLike[str], *, encoding: str | None = None
) -> None:
    """Write the case that the net was read from, with the net's setpoints, solved voltages, taps, steps and statuses.

    Every other byte stays as it is in the source. So limits, costs and ramps that you have changed are not written.

    Args:
        net: as `read_case` has read it, and as a rule after `result.apply(net)`. It does not change.
        path: the new file, with the same ending as the source. A file of that name is replaced.
        like: the source, a PSS/E `.raw` or a MATPOWER `.m` file. It is never overwritten.
        encoding: as for `read_case`.

    Raises:
        InputError: the file cannot hold some change of the net, such as a new line or a split bus. Nothing is written.
        NotConverged: the net's setpoints have no power flow.
    """
    check_is_net(net)
    source = as_path(like, "the path of the file that the net was read from")
    target = check_case_target(path, source, "write_case")
    is_raw, text = source.suffix.lower() == ".raw", SourceText(source, read_bytes(source, LIMIT_MB))
    with ignored_warnings(ScopfWarning):  # the user has had them
        options = {"costs": False, "participation": False} if is_raw else {}
        before = read_case(source, encoding=encoding, reference="ext_grid" if len(net.ext_grid) else "gen", **options)  # type: ignore[arg-type]
        check_can_be_held(before, net, source.name)
        changes = Changes(before, solve_power_flow(net), source.name)
    (update_raw if is_raw else update_matpower)(text, changes, encoding)
    write_output(target, text.encode())


def check_case_target(path: str | os.PathLike[str], source: Path, caller: str) -> Path:
    """Return the path of the new file, if the source can be written there."""
    if source.suffix.lower() not in CASE_SUFFIXES:
        raise InputError(f"{caller} writes a case back as a .raw or .m file, and its source {source.name} is neither.")
    target = output_path(path, f"For {source.name}, {caller}", source.suffix.lower())
    if os.path.exists(target) and os.path.exists(source) and os.path.samefile(target, source):
        raise InputError(f"{caller} would overwrite its source {source.name}. Give the new file another name.")
    return target
