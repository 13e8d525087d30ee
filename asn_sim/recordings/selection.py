"""Chooses microphones on one scene that is made of excerpts from all parts of the recording."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from asn_sim.recordings.network import Setup
from asn_sim.recordings.request import Request
from asn_sim.recordings.synchronization import ANALYSIS_RATE
from asn_sim.recordings.track import Track
from asn_sim.trial.rows import Choice

MOST_EXCERPTS = 6
EXCERPT_SECONDS = 8
MOST_SAMPLES = 1 << 24  # of all microphones together, unless one excerpt has more

Span = tuple[float, float]
"""A start and a length, in seconds."""


def excerpts(reference: Track, most: int = MOST_EXCERPTS) -> list[Span]:
    """The whole of a short recording, or else the liveliest stretch of each part."""
    if reference.seconds <= most * EXCERPT_SECONDS:
        return [(0.0, reference.seconds)]
    parts = pairwise(np.linspace(0, reference.seconds, most + 1))
    return [(reference.liveliest(*part, EXCERPT_SECONDS), EXCERPT_SECONDS) for part in parts]


def select(microphones: Sequence[Track], request: Request) -> Choice:
    """The rule and the strategy run as in any trial, at 16 kHz."""
    fitting = MOST_SAMPLES // (len(microphones) * EXCERPT_SECONDS * ANALYSIS_RATE)
    spans = excerpts(microphones[0], min(max(fitting, 1), MOST_EXCERPTS))
    lengths = [int(seconds * ANALYSIS_RATE) for _, seconds in spans]
    audio, peaks = np.empty((len(microphones), sum(lengths)), np.float32), []
    for row, microphone in zip(audio, microphones, strict=True):
        pieces = zip(spans, lengths, strict=True)
        own = np.concatenate([microphone.read(start, n, ANALYSIS_RATE) for (start, _), n in pieces])
        peaks.append(np.abs(own).max())
        row[:] = own / (peaks[-1] or 1)  # single precision does not hold every unit
    audio *= (0.5 * np.array(peaks) / (max(peaks) or 1))[:, None].astype(np.float32)
    return Setup(request, microphones, audio, ANALYSIS_RATE).choose(
        min(request.k, len(microphones))
    )
