"""Show the progress bar."""

from __future__ import annotations

import sys
import time
from typing import Any

from tqdm import tqdm

LONG_RUN_S = 5.0


class Progress:
    """One bar for the present stage. With `show=None` it appears in a terminal or notebook once the run is long."""

    def __init__(self, show: bool | None) -> None:
        if show is None and not (sys.stderr.isatty() or "ipykernel" in sys.modules):
            show = False  # a log file would get a line for every update
        delay_s = 0.0 if show else float("inf")
        if show is None:
            delay_s = LONG_RUN_S
        self._show_from = time.monotonic() + delay_s
        self._bar: Any = None
        self._label, self._total, self._done = "", 0, 0
        self.prefix = self.heading = ""

    def start(self, label: str, total: int) -> None:
        """Close the present bar, and begin a stage of `total` items."""
        self.__exit__()
        self._bar = None
        self._label = f"{self.prefix}{self.heading}{label}"
        self._total = total
        self._done = 0
        self.advance(0)

    def advance(self, count: int) -> None:
        """Count items as done, and show the bar if its time has come."""
        self._done += count
        if self._bar is not None:
            self._bar.update(count)
        elif time.monotonic() >= self._show_from:
            self._bar = tqdm(desc=self._label, total=self._total, initial=self._done, leave=False)

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        if self._bar is not None:
            self._bar.close()
