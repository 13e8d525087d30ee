"""What one trial has cost: bytes, simulated time, and the energy of the nodes' radios."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from asn_sim.network.settings import Content, Direction, Medium, Radio, Step

Item = tuple[Step, str | None, Direction, Content]
"""With the node whose link it takes. None stands for a broadcast of the fusion center."""


@dataclass
class Bill:
    medium: Medium
    traffic: Counter[Item] = field(default_factory=Counter)  # in bytes
    heard: Counter[str] = field(default_factory=Counter)  # the bytes that each node listened to
    link_seconds: float = 0.0  # of the rounds that have ended
    _busy: dict[str | None, float] = field(default_factory=dict)  # each link's, in this round

    def __copy__(self) -> "Bill":
        counts = self.traffic.copy(), self.heard.copy()
        return Bill(self.medium, *counts, self.link_seconds, self._busy.copy())

    def add(self, item: Item, size: int, seconds: float, listeners: Iterable[str] = ()) -> None:
        self.traffic[item] += size
        self.heard.update(dict.fromkeys(listeners, size))
        self.wait(item[1], seconds)

    def wait(self, node: str | None, seconds: float) -> None:
        self._busy[node] = self._busy.get(node, 0) + seconds

    def end_round(self) -> None:
        """The center's broadcasts come first. Then the nodes work side by side, or take turns."""
        first, own = self._busy.pop(None, 0), self._busy.values()
        self.link_seconds += first + (sum(own) if self.medium == "shared" else max(own, default=0))
        self._busy = {}

    def joules(self, radio: Radio) -> dict[str, float]:
        """Of each node that took part. The fusion center is taken to have mains power."""
        sent: Counter[str] = Counter()
        for (_, node, direction, _), size in self.traffic.items():
            if node is not None and direction != "down":
                sent[node] += size
        return {
            node: 8e-9 * (sent[node] * radio.send_nj + self.heard[node] * radio.receive_nj)
            for node in sent | self.heard
        }
