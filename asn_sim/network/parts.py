"""A part: the stretches of a scene that share one choice of microphones."""

from dataclasses import dataclass
from typing import Any

from asn_sim.dsp.stretches import Stretches


@dataclass(frozen=True)
class Part:
    number: int
    stretches: Stretches  # on the first microphone's clock
    lags: tuple[int, ...] = ()  # of each microphone's clock behind that, where starts differ

    def lag(self, microphone: int) -> int:
        return self.lags[microphone] if self.lags else 0

    def written(self) -> list[Any]:
        """As a message or JSON holds it."""
        return [self.number, [[each.start, each.stop] for each in self.stretches], list(self.lags)]

    @classmethod
    def read(cls, number: int, stretches: list[list[int]], lags: list[int]) -> "Part":
        return cls(number, tuple(range(*each) for each in stretches), tuple(lags))
