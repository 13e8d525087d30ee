"""Scores of a signal against the clean speech. What cannot be scored raises; nothing is made up."""

import math
from dataclasses import dataclass

import numpy as np

from asn_sim.dsp.arrays import Real
from asn_sim.errors import TooLittleSpeech, Unscorable
from asn_sim.methods.metrics.cepstral_distance import cepstral_distance
from asn_sim.methods.metrics.estoi import estoi
from asn_sim.methods.metrics.fwsegsnr import fwsegsnr
from asn_sim.methods.metrics.pesq import pesq
from asn_sim.methods.metrics.pieces import Measure

SHORTEST_SECONDS = 0.25
SILENCE = 1e-5  # of the peak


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


def _normalised(audio: Real, name: str) -> Real:
    """Bring the peak to one. No metric depends on level, but the libraries' small constants do."""
    audio = np.asarray(audio, dtype=np.float64)
    peak = np.abs(audio).max()
    if not np.isfinite(peak):
        raise Unscorable(f"{name} holds values that are not finite")
    if np.ptp(audio) == 0:
        raise Unscorable(f"{name} is silent")
    return audio / peak


METRICS = {
    "pesq": Metric("PESQ", pesq),
    "estoi": Metric("ESTOI", estoi),
    "fwsegsnr": Metric("fwSegSNR", fwsegsnr, unit="dB"),
    "cepstral_distance": Metric("CD", cepstral_distance, unit="dB", is_distance=True),
}
