"""All that a worker needs to know to run one trial on a scene."""

from dataclasses import dataclass

from asn_sim.network.settings import Processing
from asn_sim.plugins.entry import Entry


@dataclass(frozen=True, slots=True)
class PlannedTrial:
    digest: str
    processing: Processing
    entry: Entry
    k: int | None  # None keeps all that the strategy returns
    workload: tuple[float, float] = (0, 0)  # as the strategy declares it, for estimates

    @property
    def libraries(self) -> list[str]:
        """The other packages that its strategy and its rule import."""
        return [name for each in self.entry.strategies for name in each.code.libraries]

    @property
    def is_heard(self) -> bool:
        """Whether its output is stored where its scene's audio is. Of draws, the first will do."""
        return not self.entry.draw
