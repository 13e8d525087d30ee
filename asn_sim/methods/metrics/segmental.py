"""Frequency-weighted segmental SNR and cepstral distance, after Hu and Loizou (2008).

Both compare the shapes of short-time spectra, so neither depends on a signal's level.
"""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from asn_sim.dsp.arrays import Real

FRAME_SECONDS = 0.03
SILENCE = 1e-10  # energy, against the loudest frame's: digital silence and its rounding errors
SNR_RANGE_DB = (-10.0, 35.0)
LARGEST_DISTANCE_DB = 10.0
FRAMES_AT_ONCE = 256
TINY = np.finfo(np.float64).tiny


def fwsegsnr(clean: Real, signal: Real, sample_rate: int) -> float:
    """The mean over frames of `sum(W 10 log10(X^2 / (X - Y)^2)) / sum(W)`, in dB.

    `X` and `Y` are the clean and the other frame's critical bands, and `W = X^0.2`.
    """
    size = 1 << (2 * round(FRAME_SECONDS * sample_rate) - 1).bit_length()
    filters = critical_bands(size, sample_rate)
    ratios = []
    for clean_frames, frames in sounding_frames(clean, signal, sample_rate):
        wanted = band_magnitudes(clean_frames, filters, size)
        error = np.maximum((wanted - band_magnitudes(frames, filters, size)) ** 2, 2.0**-52)
        snr = 10 * np.log10(wanted**2 / error + TINY)
        weights = wanted**0.2 + TINY
        ratios.append(np.average(snr, weights=weights, axis=1))
    return float(np.clip(np.concatenate(ratios), *SNR_RANGE_DB).mean())


def cepstral_distance(clean: Real, signal: Real, sample_rate: int) -> float:
    """The mean of `10 / ln(10) sqrt(2 sum((c - c')^2))` over the best 95% of frames, in dB.

    `c` and `c'` are the cepstra of the two frames' linear prediction models.
    """
    order = 10 if sample_rate < 10_000 else 16
    distances = []
    for clean_frames, frames in sounding_frames(clean, signal, sample_rate):
        difference = cepstra(predictors(clean_frames, order)) - cepstra(predictors(frames, order))
        distance = 10 / np.log(10) * np.sqrt(2 * np.sum(difference**2, axis=1))
        distances.append(np.where(frames.any(axis=1), distance, LARGEST_DISTANCE_DB))
    ranked = np.sort(np.minimum(np.concatenate(distances), LARGEST_DISTANCE_DB))
    return float(ranked[: round(0.95 * len(ranked))].mean())


def sounding_frames(clean: Real, signal: Real, sample_rate: int) -> Iterator[tuple[Real, Real]]:
    """Blocks of windowed (frame, sample) from both, without the frames where `clean` is silent.

    A silent frame has no spectral shape to compare with.
    """
    length = round(FRAME_SECONDS * sample_rate)
    window = np.hanning(length + 2)[1:-1]
    hop = length // 4
    # The measures' published code stops one frame early.
    clean_frames = sliding_window_view(clean, length)[:-hop:hop]
    frames = sliding_window_view(signal, length)[:-hop:hop]
    energies = np.einsum("fn,fn,n->f", clean_frames, clean_frames, window**2)
    sounding = np.flatnonzero(energies > SILENCE * energies.max())
    for start in range(0, len(sounding), FRAMES_AT_ONCE):
        block = sounding[start : start + FRAMES_AT_ONCE]
        yield clean_frames[block] * window, frames[block] * window


def critical_bands(size: int, sample_rate: int) -> Real:
    """The measure's 25 Gaussian filters from 50 Hz to 3.6 kHz, as (band, bin) for an FFT size."""
    centers, widths = [50.0], [70.0]
    while len(centers) < 25:
        centers.append(centers[-1] + widths[-1])
        widths.append(max(70.0, 0.537025 * centers[-1] ** 0.79))  # gives the published table
    center, width = np.array([centers, widths])[..., None] * size / sample_rate
    offsets = (np.arange(size // 2) - np.floor(center)) / width
    filters = np.exp(-11 * offsets**2) * width[0] / width
    filters[filters <= np.exp(-30 / 4.606)] = 0
    return filters[:, : np.flatnonzero(filters.any(axis=0))[-1] + 1]


def band_magnitudes(frames: Real, filters: Real, size: int) -> Real:
    """(frame, band) magnitudes, from spectra that are each scaled to sum to one."""
    spectra = np.abs(np.fft.rfft(frames, size)[:, :-1])
    # Unlike a BLAS product, einsum gives the same bits with any number of threads.
    bands = np.einsum("fk,bk->fb", spectra[:, : filters.shape[1]], filters)
    return bands / (spectra.sum(axis=1, keepdims=True) + TINY)


def predictors(frames: Real, order: int) -> Real:
    """(frame, lag) weights that predict a sample from those before it, by Levinson's recursion."""
    length = frames.shape[1]
    correlation = np.stack(
        [
            np.einsum("fn,fn->f", frames[:, lag:], frames[:, : length - lag])
            for lag in range(order + 1)
        ]
    )
    error = correlation[0] * (1 + 1e-12) + TINY  # keeps a pure tone's error above zero
    weights = np.zeros((order, len(frames)))
    for lag in range(order):
        predicted = np.sum(weights[:lag] * correlation[lag:0:-1], axis=0)
        reflection = (correlation[lag + 1] - predicted) / error
        weights[:lag] -= reflection * weights[:lag][::-1]
        weights[lag] = reflection
        error = error * (1 - reflection**2)
    return weights.T


def cepstra(weights: Real) -> Real:
    """`c[m] = a[m] + sum(j / m c[j] a[m - j])` over `0 < j < m`, for (frame, lag) predictors."""
    cepstrum = weights.copy()
    for m in range(2, weights.shape[1] + 1):
        j = np.arange(1, m)
        cepstrum[:, m - 1] += np.sum(j / m * cepstrum[:, j - 1] * weights[:, m - j - 1], axis=1)
    return cepstrum
