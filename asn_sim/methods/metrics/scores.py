"""Scores of a signal against the clean speech. What cannot be scored raises; nothing is made up."""

import math
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import pairwise

import numpy as np

from asn_sim.dsp.arrays import Real
from asn_sim.methods.metrics.segmental import cepstral_distance, fwsegsnr

Measure = Callable[[Real, Real, int], float]

SHORTEST_SECONDS = 0.25
# PESQ overruns its arrays past 50 utterances. Each takes at least 0.388 s with its pause.
PESQ_PIECE_SECONDS = 18.0
# pystoi holds all of its overlapping segments in memory at once.
ESTOI_PIECE_SECONDS = 120.0
SILENCE = 1e-5  # of the peak
LEVEL_SECONDS = 0.05
SPEECH_RANGE = 1e-4  # a stretch within 40 dB of the loudest one counts as speech

_GLOBAL_GENERATOR = threading.Lock()


class Unscorable(ValueError):
    """The metric has no value for these signals. The message says why."""


class TooLittleSpeech(Unscorable):
    """The clean signal holds less speech than the metric needs."""


@dataclass(frozen=True)
class Metric:
    """How a score is computed and read."""

    title: str
    measure: Measure
    unit: str = ""
    is_distance: bool = False


def score(metric: str, clean: Real, signal: Real, sample_rate: int) -> float:
    """Score `signal` against `clean`, which has the same length and time axis."""
    if clean.ndim != 1 or clean.shape != signal.shape:
        raise ValueError(f"need two signals of one length, not {clean.shape} and {signal.shape}")
    if len(clean) < SHORTEST_SECONDS * sample_rate:
        raise Unscorable(f"the audio is shorter than {SHORTEST_SECONDS} s")
    clean, signal = _normalised(clean, "the clean speech"), _normalised(signal, "the signal")
    if np.count_nonzero(np.abs(clean) > SILENCE) < SHORTEST_SECONDS * sample_rate / 2:
        raise TooLittleSpeech("the clean speech is nearly all silence")
    # All four are defined for 8 and 16 kHz.
    rate = 8000 if sample_rate == 8000 else 16000
    if rate != sample_rate:
        from scipy.signal import resample_poly

        clean, signal = (resample_poly(audio, rate, sample_rate) for audio in (clean, signal))
    value = METRICS[metric].measure(clean, signal, rate)
    if not math.isfinite(value):
        raise Unscorable(f"{METRICS[metric].title} is not defined for this signal")
    return value


def gain(metric: str, output_score: float, unprocessed_score: float) -> float:
    """How much better the output is than the unprocessed reference: more is always better."""
    if METRICS[metric].is_distance:
        return unprocessed_score - output_score
    return output_score - unprocessed_score


def pesq_installed() -> bool:
    """Whether the extra `[pesq]` is there."""
    return find_spec("pesq") is not None


def _normalised(audio: Real, name: str) -> Real:
    """Bring the peak to one. No metric depends on level, but the libraries' small constants do."""
    audio = np.asarray(audio, dtype=np.float64)
    peak = np.abs(audio).max()
    if not np.isfinite(peak):
        raise Unscorable(f"{name} holds values that are not finite")
    if np.ptp(audio) == 0:
        raise Unscorable(f"{name} is silent")
    return audio / peak


def _pesq(clean: Real, signal: Real, sample_rate: int) -> float:
    if not pesq_installed():
        raise Unscorable("PESQ is not installed; it comes with the extra asn-sim[pesq]")
    import pesq

    if not signal.any():
        raise Unscorable("the signal is silent during a long stretch of speech")
    mode = "nb" if sample_rate == 8000 else "wb"
    value = pesq.pesq(sample_rate, clean, signal, mode, on_error=pesq.PesqError.RETURN_VALUES)
    if value == pesq.PesqError.NO_UTTERANCES_DETECTED:
        raise TooLittleSpeech("PESQ finds no utterance in the clean speech")
    if value < 0:
        raise Unscorable(f"PESQ failed with its error code {value}")
    return float(value)


def _estoi(clean: Real, signal: Real, sample_rate: int) -> float:
    from pystoi import stoi

    with _repeatable(), warnings.catch_warnings():
        # Its warning is the only sign that the 1e-5 which it returns is no score.
        warnings.filterwarnings("error", "Not enough STFT frames", RuntimeWarning)
        try:
            return float(stoi(clean, signal, sample_rate, extended=True))
        except RuntimeWarning:
            raise TooLittleSpeech("ESTOI needs at least 0.4 s of speech") from None


@contextmanager
def _repeatable() -> Iterator[None]:
    """Fix what moves pystoi's last bits: its dither from NumPy's generator, and BLAS's threads."""
    from threadpoolctl import threadpool_limits

    with _GLOBAL_GENERATOR, threadpool_limits(1, "blas"):
        state = np.random.get_state()  # noqa: NPY002
        np.random.seed(0)  # noqa: NPY002
        try:
            yield
        finally:
            np.random.set_state(state)  # noqa: NPY002


def _in_pieces(measure: Measure, longest_seconds: float) -> Measure:
    """Have long audio cut at pauses, and weigh each piece's score by the speech that it holds."""

    def piecewise(clean: Real, signal: Real, sample_rate: int) -> float:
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


def _cuts(levels: Real, longest: int) -> list[int]:
    """Bounds of pieces that are from a third of `longest` to all of it, each at a lowest level."""
    cuts = [0]
    while len(levels) - cuts[-1] > longest:
        first = cuts[-1] + longest // 2
        last = min(cuts[-1] + longest, len(levels) - longest // 3)
        cuts.append(first + int(np.argmin(levels[first:last])))
    return [*cuts, len(levels)]


METRICS = {
    "pesq": Metric("PESQ", _in_pieces(_pesq, PESQ_PIECE_SECONDS)),
    "estoi": Metric("ESTOI", _in_pieces(_estoi, ESTOI_PIECE_SECONDS)),
    "fwsegsnr": Metric("fwSegSNR", fwsegsnr, unit="dB"),
    "cepstral_distance": Metric("CD", cepstral_distance, unit="dB", is_distance=True),
}
