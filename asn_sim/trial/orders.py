"""What the fusion center is asked to do for one trial, and what comes of it."""

from dataclasses import dataclass
from typing import Any

from asn_sim.dsp.arrays import Indices, Point, Real
from asn_sim.network.ledger import Content, Direction
from asn_sim.network.settings import Step
from asn_sim.plugins.code import Code


@dataclass(frozen=True)
class Selector:
    """A strategy with all that its ranking depends on, but for k."""

    code: Code
    options: dict[str, Any]  # as JSON holds them
    takes_k: bool  # without k, one ranking serves every k
    per_frequency: bool
    draw: int | None
    most_seconds: float
    most_subsets: int


@dataclass(frozen=True)
class Secrets:
    """The makings of a `Truth`, which only an oracle's order carries."""

    source_position: Point | None
    arrivals: Real  # (microphone,) in seconds
    cleans: dict[int, Real]  # for each microphone that may become the reference


@dataclass(frozen=True)
class Outcome:
    audio: Real
    costs: Real  # (frequency,)
    subset: Indices  # (row, k), with one row or one for each bin; the reference first, then by rank
    traffic: dict[tuple[Step, str | None, Direction, Content], int]
    link_seconds_to_selection: float
    link_seconds_to_output: float
    select_seconds: float
    wpe_seconds: float
    delays: dict[int, float]
    drifts_ppm: dict[int, float]
    warnings: list[str]


@dataclass(frozen=True)
class Failure:
    cause: str
    warnings: list[str]


def overrun_cause(seconds: float) -> str:
    return f"the strategy ran past its time limit of {seconds:g} s (limits.strategy_seconds)"
