"""dclines. Each is two units, and runpp takes its losses off the end that receives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pandapower_scopf.grid.arrays import Array


@dataclass(frozen=True)
class Links:
    """`p[receiver] = gain * p[sender] - loss`, and the other way round once a link has reversed."""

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
        """The injections `p` with the chosen links' receivers following their senders."""
        sent, p = p[self.sender], p.copy()
        reverses = self.reversible & (sent > self.turning_point)
        p[self.receiver[chosen]] = np.where(reverses, (sent + self.loss) / self.gain, self.gain * sent - self.loss)[
            chosen
        ]
        return p

    def sending_ends(self, p: Array) -> Array:
        """The unit that sends at these injections."""
        sent, received = p[self.sender], p[self.receiver]
        fits = np.abs(self.gain * received - self.loss - sent) < 1e-9
        return np.where(self.reversible & (sent > self.turning_point) & fits, self.receiver, self.sender)
