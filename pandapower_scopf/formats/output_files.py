"""Check the paths of output files beforehand, and never leave a file half written."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path

from pandapower_scopf.errors import InputError


def output_path(path: str | os.PathLike[str], method: str, *suffixes: str) -> Path:
    """Return the path if a file with one of these suffixes can be written there. `method` is for the messages."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{method} takes a path, such as 'study{suffixes[0]}', not {type(path).__name__}.")
    target = Path(path).expanduser()
    if target.suffix.lower() not in suffixes:
        kinds = " or ".join(suffixes)
        raise InputError(f"{method} writes {kinds} files, and one named {target.name!r} would not open as such.")
    if not os.path.isdir(target.parent):
        raise InputError(f"Cannot write {target}: the folder {target.parent} does not exist.")
    if os.path.isdir(target):
        raise InputError(f"Cannot write {target}: {os.strerror(errno.EISDIR)}.")
    if not all(os.access(each, os.W_OK) for each in (target, target.parent) if os.path.exists(each)):
        raise InputError(f"Cannot write {target}: {os.strerror(errno.EACCES)}.")
    return target


def write_output(target: Path, content: bytes) -> None:
    """Write the file. An existing one stays as it is until the new one is complete."""
    real = Path(os.path.realpath(target))
    draft = real.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        draft.write_bytes(content)
        with suppress(FileNotFoundError):
            shutil.copymode(real, draft)
        draft.replace(real)
    except OSError as error:
        hint = " If it is open in another program, close it." if isinstance(error, PermissionError) else ""
        raise InputError(f"Cannot write {target}: {error.strerror}.{hint}") from error
    finally:
        draft.unlink(missing_ok=True)
