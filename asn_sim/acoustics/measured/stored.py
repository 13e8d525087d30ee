"""What every format gives, before any large array is read."""

from collections.abc import Callable
from dataclasses import dataclass
from math import prod
from pathlib import Path

from asn_sim.dsp.arrays import Real
from asn_sim.errors import InputError

MAX_CHANNELS = 1024
MAX_SECONDS = 60
MAX_VALUES = 2**28  # 2 GB in double precision


@dataclass(frozen=True)
class Stored:
    """An array of real numbers in an open file."""

    shape: tuple[int, ...]
    read: Callable[[], Real]


@dataclass(frozen=True)
class Contents:
    """The responses in an open file."""

    responses: Stored  # (channel, sample)
    rates: tuple[float, ...]  # all that the file states
    receivers: Real | None = None
    source: Real | None = None
    delays: Real | None = None  # in samples, yet to be put in front of each channel
    moved: int = 0  # samples that were added to all delays, so that none is negative


def check_size(path: Path, shape: tuple[int, ...]) -> None:
    """Refuse an array that is too large to be impulse responses."""
    if prod(shape) > MAX_VALUES:
        raise InputError(
            f"{path} holds {prod(shape):,} values, and the limit is {MAX_VALUES:,}; "
            "save only the responses that you need"
        )
