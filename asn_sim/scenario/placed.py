"""A node or a source with its name and position, however the scenario gave it."""

from dataclasses import dataclass
from typing import Any

from asn_sim.dsp.arrays import Point
from asn_sim.scenario import schema
from asn_sim.scenario.keys import Key


@dataclass(frozen=True)
class Placed:
    name: str
    position: Point | None
    key: Key  # where it was written
    place: str
    entry: schema.NodeEntry | schema.SourceEntry | schema.Layout | None = None
    after_comment: bool = False  # a row of positions above it is commented out

    def given(self, name: str) -> Any:
        """One of its keys, or None where its form has no such key."""
        return None if self.entry is None else vars(self.entry).get(name)

    def key_of(self, name: str) -> Key:
        """Where one of its keys was written. A layout's stand beside its form."""
        if not isinstance(self.entry, schema.Layout):
            return *self.key, name
        return self.key if name == "position" else (self.key[0], name)
