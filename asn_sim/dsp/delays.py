"""Delay estimation that listens to onsets, which are mostly direct sound."""

from functools import reduce

import numpy as np

from asn_sim.dsp.arrays import Real
from asn_sim.dsp.stft import Stft, shift

EXCERPT_SECONDS = 1.0
FRAME_SECONDS = 0.008
EARLIER_FRAMES = range(2, 10)  # 4 to 18 ms back, where an early reflection has its original
AROUND_A_CUT = range(-4, 4 + EARLIER_FRAMES.stop)  # from a frame of zeros, which is four hops long
SPEECH_SHARE = 0.05  # of the power that the loudest stretches have
FLOOR_SHARE = 1e-4  # of the mean power; quieter cells are no onsets


def speech_start(audio: Real, sample_rate: int, margin: int = 0) -> int:
    """Where the first excerpt of speech starts that has `margin` samples on each side."""
    step, length = sample_rate // 50, round(EXCERPT_SECONDS * sample_rate)
    last = max(len(audio) - length, 0)
    margin = min(margin, last // 2)
    powers = np.square(audio[: len(audio) // step * step]).reshape(-1, step).mean(axis=1)
    if not powers.any():
        return margin
    loud = powers >= SPEECH_SHARE * np.percentile(powers[powers > 0], 90)
    # A click is not speech: a third of the following second has to be loud too.
    ahead = np.convolve(loud, np.ones(length // step))[length // step - 1 :]
    starts = np.flatnonzero(loud & (ahead >= min(length // step / 3, ahead.max()))) * step
    later = starts[starts >= margin]
    lead = 3 * step  # the rise into the first loud stretch is the best onset of all
    return int(np.clip(later[0] - lead if len(later) else margin, margin, last - margin))


def estimate_delay(excerpt: Real, start: int, audio: Real, reach: int, sample_rate: int) -> int:
    """By how many samples `audio` lags the reference, whose `excerpt` begins at sample `start`.

    The peak, within `reach` samples, of the cross-correlation of the two signals' onsets.
    A silent signal has delay 0.
    """
    heard = onsets(shift(audio, start - reach, len(excerpt) + 2 * reach), sample_rate)
    size = 1 << len(heard).bit_length()
    spectrum = np.fft.rfft(heard, size) * np.fft.rfft(onsets(excerpt, sample_rate), size).conj()
    correlation = np.abs(np.fft.irfft(spectrum, size)[: 2 * reach + 1])  # of either polarity
    return int(np.argmax(correlation)) - reach if correlation.any() else 0


def onsets(audio: Real, sample_rate: int) -> Real:
    """The signal whitened as in GCC-PHAT, with each cell weighted by max(0, log(P / P_before)).

    P_before is the most power in the earlier frames, so an echo counts little, as in hearing.
    Each signal has its own weights, so they hold however far apart two recordings start.
    """
    hop = max(round(FRAME_SECONDS * sample_rate / 4), 1)
    stft = Stft(4 * hop, hop)
    spectra = stft.analyse(audio.astype(np.float64))
    power = np.abs(spectra) ** 2
    if not power.any():
        return np.zeros(len(audio))
    unrecorded = power.max(axis=0) == 0
    power += FLOOR_SHARE * power.mean(axis=1, keepdims=True) + 1e-12 * power.mean()
    before = reduce(np.maximum, (shift(power, -back) for back in EARLIER_FRAMES))
    rise = np.log(np.maximum(power / np.maximum(before, power.min()), 1))
    # Where a recording begins, ends or drops out, the cut would pass for an onset.
    rise[:, reduce(np.logical_or, (shift(unrecorded, -back) for back in AROUND_A_CUT))] = 0
    recorded = np.flatnonzero(audio)
    rise[:, : recorded[0] // hop + 4 + EARLIER_FRAMES.stop] = rise[:, recorded[-1] // hop :] = 0
    return stft.synthesise(spectra * rise / np.sqrt(power), len(audio))
