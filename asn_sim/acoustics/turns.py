"""Who speaks when and where in a conversation."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle

import numpy as np

from asn_sim.acoustics.directivity import OMNI, Directivity
from asn_sim.dsp.arrays import Point

STEP_METRES = 0.04  # at most, between two responses of a walk


@dataclass(frozen=True)
class Turn:
    """A stretch in which one talker speaks, and perhaps walks."""

    talker: int
    samples: int
    position: Point | None
    to: Point | None = None
    directivity: Directivity = OMNI

    @property
    def steps(self) -> int:
        """Of its walk, which has a response before and after each."""
        if self.position is None or self.to is None:
            return 0
        return math.ceil(math.dist(self.position, self.to) / STEP_METRES - 1e-9)

    def place(self, share: float) -> Point | None:
        """Where the talker is after this share of the turn."""
        if self.position is None or self.to is None:
            return self.position
        way = np.subtract(self.to, self.position)
        x, y, z = np.round(self.position + share * way, 9).tolist()
        return x, y, z


def schedule(turns: Sequence[Turn], samples: int) -> Iterator[tuple[Turn, range]]:
    """The turns go round until the time is filled. The last may be cut short."""
    start = 0
    for turn in cycle(turns):
        if start >= samples:
            return
        yield turn, range(start, min(start + turn.samples, samples))
        start += turn.samples


def samples_spoken(turns: Sequence[Turn], samples: int) -> dict[int, int]:
    """By talker."""
    spoken: dict[int, int] = {}
    for turn, span in schedule(turns, samples):
        spoken[turn.talker] = spoken.get(turn.talker, 0) + len(span)
    return spoken
