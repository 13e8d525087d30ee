"""Noise at the microphones."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from threadpoolctl import threadpool_limits

from asn_sim.acoustics.rooms.room import SPEED_OF_SOUND, Positions
from asn_sim.dsp.arrays import Real
from asn_sim.errors import InputError

_BAND_RATIO = 1.01  # one mixing matrix for such a band misses the coherence by about 0.005
_LOADING = 1e-9  # lets coincident microphones, whose coherence is singular, be factorised


def diffuse_noise(
    positions: Positions, samples: int, sample_rate: int, streams: Sequence[np.random.Generator]
) -> Real:
    """White noise of unit power from all directions alike, as (microphone, sample).

    Microphones `d` apart have the coherence sin(x) / x, with x = 2 pi f d / c. Independent noises
    are mixed by the Cholesky factor of that matrix. It is triangular, so further microphones
    leave the noise of the earlier ones as it is.
    """
    points = np.asarray(positions, dtype=float)
    travel = np.linalg.norm(points[:, None] - points, axis=-1) / SPEED_OF_SOUND
    spectra = np.array([np.fft.rfft(stream.standard_normal(samples)) for stream in streams])
    edges = [0]
    while edges[-1] < spectra.shape[1]:
        edges.append(min(int(edges[-1] * _BAND_RATIO) + 1, spectra.shape[1]))
    with threadpool_limits(1):
        for low, high in pairwise(edges):
            frequency = (low + high - 1) / 2 * sample_rate / samples
            coherence = np.sinc(2 * frequency * travel) + _LOADING * np.eye(len(points))
            spectra[:, low:high] = np.linalg.cholesky(coherence) @ spectra[:, low:high]
    return np.fft.irfft(spectra, samples)


def snr_gain(speech: Real, noise: Real, snr_db: float) -> float:
    """The gain that puts the noise's mean power `snr_db` below that of the speech."""
    if not noise.any():
        raise InputError("the noise is silent at the reference, so no gain gives it an SNR")
    return float(np.sqrt(np.mean(speech**2) / np.mean(noise**2)) * 10 ** (-snr_db / 20))
