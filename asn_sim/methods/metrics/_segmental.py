"""The short frames in which Hu and Loizou's (2008) measures compare two spectra."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

FRAME_SECONDS = 0.03
SILENCE = 1e-10  # energy, against the loudest frame's: digital silence and its rounding errors
FRAMES_AT_ONCE = 256
TINY = np.finfo(np.float64).tiny


def sounding_frames(
    clean: np.ndarray, signal: np.ndarray, sample_rate: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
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
