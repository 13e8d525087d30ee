"""A node or a source with its name and position, however the scenario gave it."""

from dataclasses import dataclass

from asn_sim.dsp.arrays import Point
from asn_sim.scenario import schema
from asn_sim.scenario.keys import Key


@dataclass(frozen=True)
class Placed:
    name: str
    position: Point | None
    key: Key  # where it was written
    place: str
    entry: schema.NodeEntry | schema.SourceEntry | None = None  # None in a layout
    after_comment: bool = False  # a row of positions above it is commented out
