"""Scores long audio in pieces, for the measures that cannot take it whole."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from asn_sim.methods.metrics._signals import TooLittleSpeech

Measure = Callable[[np.ndarray, np.ndarray, int], float]
"""From the clean speech, a signal and their sample rate to a score."""

LEVEL_SECONDS = 0.05
SPEECH_RANGE = 1e-4  # a stretch within 40 dB of the loudest one counts as speech


def in_pieces(measure: Measure, longest_seconds: float) -> Measure:
    """Have long audio cut at pauses, and weigh each piece's score by the speech that it holds."""

    def piecewise(clean: np.ndarray, signal: np.ndarray, sample_rate: int) -> float:
        if len(clean) <= longest_seconds * sample_rate:
            return measure(clean, signal, sample_rate)
        step = round(LEVEL_SECONDS * sample_rate)
        levels = np.add.reduceat(clean**2, np.arange(0, len(clean), step))
        is_speech = levels > SPEECH_RANGE * levels.max()
        scores, weights = [], []
        for start, stop in pairwise(_cuts(levels, round(longest_seconds / LEVEL_SECONDS))):
            if weight := int(is_speech[start:stop].sum()):
                piece = slice(start * step, stop * step)
                try:
                    scores.append(measure(clean[piece], signal[piece], sample_rate))
                except TooLittleSpeech:
                    continue
                weights.append(weight)
        if not scores:
            raise TooLittleSpeech("no part of the clean signal holds enough speech")
        return float(np.average(scores, weights=weights))

    return piecewise


def _cuts(levels: np.ndarray, longest: int) -> list[int]:
    """Bounds of pieces that are from a third of `longest` to all of it, each at a lowest level."""
    cuts = [0]
    while len(levels) - cuts[-1] > longest:
        first = cuts[-1] + longest // 2
        last = min(cuts[-1] + longest, len(levels) - longest // 3)
        cuts.append(first + int(np.argmin(levels[first:last])))
    return [*cuts, len(levels)]
