"""Brings signals to the level and the rate that the measures are defined for, or refuses them."""

import numpy as np

from asn_sim import Unscorable

SHORTEST_SECONDS = 0.25
SILENCE = 1e-5  # of the peak


class TooLittleSpeech(Unscorable):
    """The clean signal holds less speech than the metric needs."""


def prepared(
    clean: np.ndarray, output: np.ndarray, sample_rate: int
) -> tuple[np.ndarray, np.ndarray, int]:
    """Both with a peak of one, at 8 kHz if they have that rate, and else at 16."""
    clean = normalised(clean, sample_rate, "the clean speech")
    output = normalised(output, sample_rate)
    if np.count_nonzero(np.abs(clean) > SILENCE) < SHORTEST_SECONDS * sample_rate / 2:
        raise TooLittleSpeech("the clean speech is nearly all silence")
    rate = usual_rate(sample_rate)
    return resampled(clean, sample_rate, rate), resampled(output, sample_rate, rate), rate


def normalised(audio: np.ndarray, sample_rate: int, name: str = "the signal") -> np.ndarray:
    """With a peak of one. No metric depends on level, but the libraries' small constants do."""
    if len(audio) < SHORTEST_SECONDS * sample_rate:
        raise Unscorable(f"the audio is shorter than {SHORTEST_SECONDS} s")
    audio = np.asarray(audio, dtype=np.float64)
    peak = np.abs(audio).max()
    if not np.isfinite(peak):
        raise Unscorable(f"{name} holds values that are not finite")
    if np.ptp(audio) == 0:
        raise Unscorable(f"{name} is silent")
    return audio / peak


def usual_rate(sample_rate: int) -> int:
    return 8000 if sample_rate == 8000 else 16000


def resampled(audio: np.ndarray, sample_rate: int, new_rate: int) -> np.ndarray:
    if sample_rate == new_rate:
        return audio
    from scipy.signal import resample_poly

    return resample_poly(audio, new_rate, sample_rate)
