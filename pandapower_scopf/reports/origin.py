"""Record what tells one run from another."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any

from pandapower.auxiliary import pandapowerNet

from pandapower_scopf.options import Options
from pandapower_scopf.reports.summary import Facts
from pandapower_scopf.version import __version__


class OptionValues(dict[str, Any]):
    """Options by name, also as attributes. `**options` passes them to another run."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(name)
        return self[name]


@dataclass(frozen=True)
class Origin:
    """The net, options, date and version of a run."""

    net: str
    options: Mapping[str, Any]
    date: datetime = field(default_factory=lambda: datetime.now().astimezone())
    version: str = __version__

    @classmethod
    def of(cls, net: pandapowerNet, options: Mapping[str, Any]) -> Origin:
        name = net.name.strip() if isinstance(net.get("name"), str) else ""
        return cls(f"{name or 'unnamed'}, {len(net.bus):,} buses", options)

    def facts(self) -> Facts:
        """List the net, the options that are not at their defaults, the version and the date."""
        defaults = vars(Options()) | {"mode": None, "distributed_slack": False, "horizon": None, "overlap": 0}
        changed = [
            f"{name}={value!r}"
            for name, value in self.options.items()
            if name not in ("n_jobs", "progress") and (name not in defaults or value != defaults[name])
        ]
        return [
            ("net", self.net),
            ("options", f"{', '.join(changed)}; all others at their defaults" if changed else "all at their defaults"),
            ("version", f"pandapower-scopf {self.version}"),
            ("date", self.date.isoformat(" ", "minutes")),
        ]
