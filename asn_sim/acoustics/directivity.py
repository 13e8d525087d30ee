"""First-order directivity: how much a talker sends, or a microphone takes, in each direction."""

import cmath
import math
from dataclasses import dataclass
from typing import Literal

Pattern = Literal["omni", "subcardioid", "cardioid", "hypercardioid", "figure_eight"]

EVEN_SHARES: dict[Pattern, float] = {
    "omni": 1.0,
    "subcardioid": 0.75,
    "cardioid": 0.5,
    "hypercardioid": 0.25,
    "figure_eight": 0.0,
}


@dataclass(frozen=True)
class Directivity:
    """The gain is `even + (1 - even) cos(angle to the front)`, at every frequency."""

    even: float = 1.0
    facing: float = 0.0  # of the level front, in degrees anticlockwise from x

    @property
    def front(self) -> complex:
        """As x + iy, with the length 1 - even. The gain along a unit vector u is even + front.u."""
        return cmath.rect(1 - self.even, math.radians(self.facing))


OMNI = Directivity()
