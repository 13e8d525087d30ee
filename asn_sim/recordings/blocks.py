"""WPE on overlapping blocks, so that memory does not grow with the recording."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from asn_sim.dsp.arrays import Complex, Mask, Real
from asn_sim.dsp.settings import WpeSettings
from asn_sim.dsp.stft import Stft
from asn_sim.recordings.synchronization import read_aligned
from asn_sim.recordings.track import Track

BLOCK_SECONDS = 30.0

_FADE_SECONDS = 1.0
_CONTEXT_SECONDS = 1.0  # processed and dropped at each end of a block, where the filter is starved
_HOP_SECONDS = 0.016
_SETTINGS = WpeSettings()


def shortest_seconds(k: int) -> float:
    """With under two frames for each of its coefficients, the filter erases the speech."""
    return 2 * k * _SETTINGS.taps * _HOP_SECONDS


def dereverberate_blocks(microphones: Sequence[Track]) -> Iterator[tuple[Real, list[str]]]:
    """The first microphone without its late reverberation, piece by piece, with warnings."""
    rate, total = microphones[0].recording.sample_rate, microphones[0].recording.samples
    seconds = max(BLOCK_SECONDS, 2 * shortest_seconds(len(microphones)))
    edges = np.linspace(0, total, max(round(total / rate / seconds), 1) + 1).astype(int)
    fade, context = round(_FADE_SECONDS * rate), round(_CONTEXT_SECONDS * rate)
    rising = np.sin(np.pi / 2 * (np.arange(fade) + 0.5) / fade) ** 2
    overlap: Real = np.zeros(0)
    for start, stop in pairwise(edges.tolist()):
        first, last = max(start - context, 0), min(stop + fade + context, total)
        block, warnings = _dereverberate_block(microphones, first, last, rate)
        piece = block[start - first : stop - first]
        if len(overlap):
            piece[:fade] = rising * piece[:fade] + (1 - rising) * overlap
        overlap = block[stop - first :][:fade]
        yield piece, warnings


def _dereverberate_block(
    microphones: Sequence[Track], first: int, last: int, rate: int
) -> tuple[Real, list[str]]:
    hop = int(_HOP_SECONDS * rate)
    stft, samples = Stft(4 * hop, hop), last - first
    spectra = np.empty((stft.bins, len(microphones), stft.frame_count(samples)), np.complex64)
    for row, audio in enumerate(read_aligned(microphones, first / rate, samples, rate)):
        spectra[:, row] = stft.analyse(audio.astype(np.float32))
    output, warnings = _wpe_around_gaps(spectra)
    return stft.synthesise(output, samples), warnings


def _wpe_around_gaps(spectra: Complex) -> tuple[Complex, list[str]]:
    """Filter each frame with the microphones that were recording at the time.

    A filter that counts on a missing microphone adds reverberation instead of removing it.
    """
    from asn_sim.dsp.fast.dereverberation import run_wpe

    present = _present(spectra)
    by_presence = [0, *(1 + np.argsort(-present[1:].sum(axis=1), kind="stable"))]
    output, waiting, warnings = spectra[:, 0].copy(), present[0].copy(), []
    for size in range(len(by_presence), 0, -1):
        subset = by_presence[:size]
        usable = np.logical_and.reduce(present[subset])
        if (served := usable & waiting).any() and usable.sum() >= 2 * size * _SETTINGS.taps:
            result = run_wpe(spectra[:, subset], _SETTINGS, usable)
            output[:, served] = result.output[:, served]
            waiting &= ~served
            if result.raised.any():
                warnings.append("WPE had to raise its loading in some bins")
    if waiting.any():
        warnings.append("sound between long silences was too short for WPE, and is unchanged")
    return output, warnings


def _present(spectra: Complex) -> Mask:
    """(microphone, frame): where the reference sounds, and others have all that the taps need."""
    sizes = np.array([np.abs(spectra[:, row]).max(axis=0) for row in range(spectra.shape[1])])
    sounding = sizes > 1e-7 * sizes.max(axis=1, keepdims=True)
    taps = np.arange(_SETTINGS.delay + _SETTINGS.taps) >= _SETTINGS.delay
    missed = [np.convolve(gaps, taps)[: len(gaps)] for gaps in sounding[0] & ~sounding]
    return sounding[0] & ~np.array(missed) & sounding.any(axis=1, keepdims=True)
