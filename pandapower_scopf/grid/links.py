"""Couple the two ends of each dcline. Each end is a unit, and runpp takes the losses off the end that receives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_scopf.grid.arrays import Array, with_values


@dataclass(frozen=True)
class Links:
    """The dclines in service.

    `p[receiver] = gain * p[sender] - loss`, and the other way round once a link has reversed. Both are injections, so
    `gain` is negative: it is `loss_percent / 100 - 1`.
    """

    sender: Array
    receiver: Array
    gain: Array
    loss: Array
    reversible: Array

    @property
    def turning_point(self) -> Array:
        """The sender's injection at which both ends share the fixed loss, so that both directions are one state."""
        return -self.loss / (1 - self.gain)

    def balanced(self, p: Array, chosen: Array) -> Array:
        """Return the injections `p` with the chosen links' receivers following their senders."""
        sent = p[self.sender]
        reverses = self.reversible & (sent > self.turning_point)
        received = np.where(reverses, (sent + self.loss) / self.gain, self.gain * sent - self.loss)
        return with_values(p, self.receiver[chosen], received[chosen])

    def sending_ends(self, p: Array) -> Array:
        """Return the unit of each link that sends at these injections."""
        sent, received = p[self.sender], p[self.receiver]
        fits = np.abs(self.gain * received - self.loss - sent) < 1e-9
        return np.where(self.reversible & (sent > self.turning_point) & fits, self.receiver, self.sender)
