"""A sketch: a few STFT bins over a few seconds."""

import math
from dataclasses import dataclass
from numbers import Integral
from typing import Annotated

import numpy as np
from annotated_types import Ge, MinLen
from numpy.typing import ArrayLike

from asn_sim.dsp.arrays import Complex, Real
from asn_sim.dsp.stft import Stft

BAND = (200.0, 4000.0)

Bins = Annotated[int, Ge(1)] | Annotated[list[Annotated[int, Ge(0)]], MinLen(1)] | None
"""The type of a strategy's option that gives bins: a count, indices, or None for all."""


@dataclass(frozen=True)
class Sketch:
    """Call it on one microphone's audio to get that sketch, as (bin, frame)."""

    stft: Stft
    bins: tuple[int, ...]
    frames: range

    def __call__(self, audio: Real) -> Complex:
        return self.cut(self.stft.analyse(audio))

    def cut(self, spectra: Complex) -> Complex:
        return spectra[list(self.bins), ..., self.frames.start : self.frames.stop]


def choose_bins(bins: ArrayLike | None, frequencies: Real) -> tuple[int, ...]:
    """All bins, the given ones, or so many spread evenly from 200 Hz to 4 kHz.

    A count that does not fit into that band is spread over all bins.
    """
    total = len(frequencies)
    if bins is None:
        return tuple(range(total))
    if isinstance(bins, Integral):
        count = min(int(bins), total)
        if count < 1:
            raise ValueError(f"bins must be at least 1, not {count}")
        low, high = (int(np.abs(frequencies - edge).argmin()) for edge in BAND)
        low, high = (low, high) if count <= high - low + 1 else (0, total - 1)
        return tuple(np.linspace(low, high, count).round().astype(int).tolist())
    indices = np.asarray(bins)
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or not indices.size:
        raise ValueError(f"bins must be a count or a list of indices, not {bins!r}")
    if indices.min() < 0 or indices.max() >= total:
        raise ValueError(f"bins must be indices from 0 to {total - 1}, not {bins!r}")
    return tuple(indices.tolist())


def choose_frames(seconds: float | None, hop_seconds: float, first: int, total: int) -> range:
    """All frames, or so many seconds from frame `first`, moved earlier if they would not fit."""
    if seconds is None:
        return range(total)
    if not 0 < seconds < math.inf:
        raise ValueError(f"seconds must be above 0, not {seconds}")
    count = min(math.ceil(seconds / hop_seconds), total)
    start = min(first, total - count)
    return range(start, start + count)
