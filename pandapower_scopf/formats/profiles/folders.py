"""List the profile files at a path, which may be a folder."""

from __future__ import annotations

import os
from pathlib import Path
from typing import NamedTuple

from pandapower_scopf.errors import InputError
from pandapower_scopf.formats.messages import quoted
from pandapower_scopf.formats.text import as_path

SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")


class Files(NamedTuple):
    profiles: list[Path]
    others: list[Path]  # what else the folder holds


def list_files(given: str | os.PathLike[str]) -> Files:
    """List the file itself, or the CSV files and workbooks of a folder."""
    path = as_path(given, "the path of the profiles first, then the net")
    if not os.path.isdir(path):
        return Files([path], [])
    try:
        # Excel's lock files and those of file managers are nobody's profiles.
        files = sorted(file for file in path.iterdir() if not file.name.startswith((".", "~$")))
    except OSError as error:
        raise InputError(f"Cannot read {quoted(str(path))}: {error.strerror}.") from error
    return Files(
        profiles=[file for file in files if file.suffix.lower() in SUFFIXES],
        others=[file for file in files if file.suffix.lower() not in SUFFIXES],
    )
