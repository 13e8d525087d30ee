"""A strategy as a scenario sets it up. This one record goes from planning to the call."""

from dataclasses import dataclass, field, replace
from typing import Any

from asn_sim.plugins.code import Code


@dataclass(frozen=True)
class Entry:
    """Equal entries give equal rankings."""

    label: str = field(compare=False)
    use: str
    code: Code
    needs: tuple[str, ...]
    keeps_all: bool
    options: dict[str, Any]  # as JSON holds them, the defaults included
    selection: str
    most_seconds: float
    most_subsets: int
    inputs: tuple[str, ...] = ()  # the hashes of the files that its options name
    draws: int | None = field(default=None, compare=False)  # None unless it takes `rng`
    draw: int | None = None

    @property
    def takes_k(self) -> bool:
        """Without k, one ranking serves every k."""
        return "k" in self.needs

    @property
    def oracle(self) -> bool:
        return "truth" in self.needs

    @property
    def per_frequency(self) -> bool:
        return self.selection == "per_frequency"

    def drawn(self) -> list["Entry"]:
        """One for each of its draws."""
        return [replace(self, draw=draw) for draw in range(self.draws or 0)] or [self]

    def decisive(self) -> dict[str, Any]:
        """Its part of a trial's hash. What is at its default is left out."""
        code = {"code": self.code.digest, "attribute": self.code.attribute}
        chosen = {"options": self.options, "per_frequency": self.per_frequency, "draw": self.draw}
        chosen["inputs"] = self.inputs
        return code | {key: value for key, value in chosen.items() if value}

    def labels(self) -> dict[str, Any]:
        """Its part of a row."""
        return {
            "strategy": self.label,
            "use": self.use,
            "options": self.options,
            "selection": self.selection,
            "oracle": self.oracle,
            "keeps_all": self.keeps_all,
            "draw": self.draw,
        }

    def written(self) -> dict[str, Any]:
        """Its options as a scenario gives them."""
        return ({} if self.draws is None else {"draws": self.draws}) | self.options
