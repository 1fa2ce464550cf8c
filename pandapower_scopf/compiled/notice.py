"""The one warning that says why a first call takes long."""

from __future__ import annotations

import logging
from contextlib import AbstractContextManager
from typing import Any

from numba.core import event

logger = logging.getLogger("pandapower_scopf")


def announce_compiling(dispatcher: Any) -> AbstractContextManager[Any]:
    """Log the warning if numba compiles this kernel within the `with` block, and does not just load it from disk."""
    return event.install_listener("numba:compile", _Notice(dispatcher))


class _Notice(event.Listener):
    is_given = False  # in this process

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def on_start(self, compilation: Any) -> None:
        # numba also tells us of what the user's other threads compile meanwhile.
        if _Notice.is_given or compilation.data["dispatcher"] is not self._dispatcher:
            return
        _Notice.is_given = True
        if self._dispatcher.stats.cache_path:
            outlook = "They are cached for later runs."
        else:
            outlook = "Set NUMBA_CACHE_DIR to a writable folder to keep them for later runs."
        logger.warning("pandapower-scopf is compiling its kernels, which takes some seconds. %s", outlook)

    def on_end(self, _compilation: Any) -> None:
        """Say nothing more."""
