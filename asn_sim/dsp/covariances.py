"""The parts of A and b that a node can compute from its own signal and the reference's sketch.

Plain NumPy, since nodes run this: it works on a few bins, and a node must start quickly.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from asn_sim.dsp.arrays import Complex, Real
from asn_sim.dsp.dereverberation import loaded
from asn_sim.dsp.settings import WpeSettings, row_gains


def own_covariances(
    spectra: Complex, reference: Complex, weights: Real, settings: WpeSettings
) -> Real:
    """A[m, m], A[m, 0] and b[m] as one real row for each bin; all inputs are (bin, frame).

    A[m, m] is Hermitian, so the sum of its real and imaginary part holds all of it.
    """
    scaled = [each * row_gains(each, settings)[:, None] for each in (spectra, reference)]
    own, references = (_past(each, settings) for each in scaled)
    weighted = own.conj().swapaxes(1, 2) * weights[:, None]
    itself = weighted @ own
    others = weighted @ np.concatenate([references, scaled[1][..., None]], axis=2)
    row = np.concatenate([itself.real + itself.imag, others.real, others.imag], axis=2)
    return row.reshape(len(row), -1)


def split_covariances(rows: Real, taps: int) -> tuple[Complex, Complex, Complex]:
    """Undo the packing of `own_covariances`: A[m, m], A[m, 0] and b[m], with the leading axes."""
    table = rows.astype(np.float64).reshape(*rows.shape[:-1], taps, 3 * taps + 2)
    folded, real, imaginary = np.split(table, [taps, 2 * taps + 1], axis=-1)
    mirrored, others = folded.swapaxes(-1, -2), real + 1j * imaginary
    itself: Any = (folded + mirrored + 1j * (folded - mirrored)) / 2
    return itself, others[..., :-1], others[..., -1]


def completed(A: Complex, settings: WpeSettings) -> Complex:
    """A as the fusion center takes it to be, since no node knows a block A[m, m'] of two others.

    Those become A[m, 0] (A[0, 0] + loading)^-1 A[0, m']. `dsp.completed_group_norms` works with
    this matrix, and never forms it.
    """
    taps, microphone = settings.taps, np.arange(len(A)) // settings.taps
    guess = A[:, :taps] @ np.linalg.solve(loaded(A[:taps, :taps], settings), A[:taps])
    rows, columns = microphone[:, None], microphone[None]
    return np.where((rows == columns) | (rows == 0) | (columns == 0), A, guess)


def _past(spectra: Complex, settings: WpeSettings) -> Complex:
    """One microphone's columns of X, as (bin, frame, tap)."""
    padded = np.pad(spectra, ((0, 0), (settings.delay + settings.taps - 1, 0)))
    return sliding_window_view(padded, settings.taps, axis=1)[:, : spectra.shape[1]]
