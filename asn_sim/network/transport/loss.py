"""Packet loss in bursts, and resending what was lost."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from asn_sim.dsp.arrays import Indices, Mask

GIVE_UP_AFTER = 200  # packets lost in a row


class Channel:
    """A Gilbert-Elliott channel that loses every packet in its bad state and none in its good one.

    It recovers with probability 1 / burst, and turns bad just often enough to lose `loss` of all
    packets. Without `burst`, packets are lost independently.
    """

    def __init__(self, loss: float, burst: float | None, rng: np.random.Generator) -> None:
        self._rng, self._loss = rng, loss
        self._after_lost = self._after_arrived = loss
        if burst is not None and 0 < loss < 1:
            self._after_lost, self._after_arrived = 1 - 1 / burst, loss / (1 - loss) / burst
        self._chance = loss
        self.lost_in_a_row = 0

    def loses(self, count: int) -> Mask:
        """The fate of the next packets."""
        lost = np.zeros(count, bool)
        if self._loss > 0:
            for index, draw in enumerate(self._rng.random(count).tolist()):
                lost[index] = gone = draw < self._chance
                self._chance = self._after_lost if gone else self._after_arrived
                self.lost_in_a_row = self.lost_in_a_row + 1 if gone else 0
        return lost


@dataclass(frozen=True)
class Delivery:
    sendings: Indices  # (packet,): how often each was sent
    arrived: Mask  # (receiver, packet)


def deliver(count: int, channels: Sequence[Channel], retries: int | None) -> Delivery:
    """Send packets to all receivers at once, then again those that any receiver lacks.

    Without a number of `retries` that goes on until they arrive or the receiver is given up.
    """
    sendings, arrived = np.zeros(count, int), np.zeros((len(channels), count), bool)
    waiting = list(range(len(channels)))
    while waiting and (retries is None or sendings.max() <= retries):
        lacking = np.flatnonzero(~arrived[waiting].all(axis=0))
        sendings[lacking] += 1
        for receiver in waiting:
            arrived[receiver, lacking] |= ~channels[receiver].loses(len(lacking))
        waiting = [
            receiver
            for receiver in waiting
            if not arrived[receiver].all() and channels[receiver].lost_in_a_row < GIVE_UP_AFTER
        ]
    return Delivery(sendings, arrived)
