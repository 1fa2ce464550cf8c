"""Provide the shell command. It is a package of its own, so that `--help` need not wait for pandapower's import."""

import sys
from collections.abc import Sequence

from pandapower_scopf_cli.arguments import parse

INTERRUPTED = 130


def main(words: Sequence[str] | None = None) -> int:
    """Run the command with these words, or else those of the command line, and return the exit code."""
    arguments = parse(words)
    try:
        from pandapower_scopf_cli.commands import run

        return run(arguments)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        return INTERRUPTED
