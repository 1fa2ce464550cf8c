"""Run the command as `python -m pandapower_scopf`."""

from pandapower_scopf_cli import main

if __name__ == "__main__":
    raise SystemExit(main())
