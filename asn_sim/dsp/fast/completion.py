"""Group sparsity on the nodes' statistics alone.

It equals `dsp.group_sparsity.fista`, from zero, on `dsp.covariances.completed`.
"""

import numpy as np

from asn_sim.dsp.arrays import Complex, Real
from asn_sim.dsp.covariances import split_covariances
from asn_sim.dsp.fast import lanes
from asn_sim.dsp.fast.dereverberation import run_wpe
from asn_sim.dsp.fast.eigenvalue import Operator
from asn_sim.dsp.fast.prediction import bin_groups
from asn_sim.dsp.fast.sparsity import descend, filter_norms
from asn_sim.dsp.settings import (
    ROBUST_LOADING,
    WpeSettings,
    loading_of,
    precision_of,
    row_gains,
    weights_of,
)


def reference_weights(reference: Complex, settings: WpeSettings) -> Real:
    """W (bin, frame), from the output of WPE on the reference (bin, frame) alone."""
    output = run_wpe(reference[:, None], settings).output
    return weights_of(np.abs(output * row_gains(reference, settings)[:, None]) ** 2, settings)


def completed_group_norms(rows: Real, settings: WpeSettings, sparsity: float, steps: int) -> Real:
    """|g[m]|_2 as (bin, microphone), from each microphone's `own_covariances`, stacked."""
    blocks = split_covariances(rows.swapaxes(0, 1), settings.taps)
    # The blocks arrive in single precision, which A[0, 0] does not survive without some loading.
    loading = max(loading_of(settings), ROBUST_LOADING)
    norms = np.empty((rows.shape[1], len(rows)))
    for group in bin_groups(len(norms), settings):
        own, crossed, vectors = (each[group] for each in blocks)
        filters = _solve(_operator(own, crossed, loading), vectors, settings, sparsity, steps)
        norms[group] = filter_norms(filters, settings.taps, group)
    return norms


def _solve(
    multiply: Operator, vectors: Complex, settings: WpeSettings, sparsity: float, steps: int
) -> Real:
    shape = vectors[0].size, 2
    vector, filters = (lanes.zeros(shape, precision_of(settings)) for _ in range(2))
    lanes.pack(vectors.reshape(len(vectors), -1), vector)
    descend(multiply, vector, filters, settings.taps, sparsity, steps)
    return filters


def _operator(own: Complex, crossed: Complex, loading: float) -> Operator:
    """Products with A, where A[m, m'] = A[m, 0] (A[0, 0] + loading)^-1 A[0, m'] is never formed."""
    bins, microphones, taps, _ = own.shape
    trace = np.trace(own[:, 0], axis1=1, axis2=2).real
    loaded = own[:, 0] + np.where(trace > 0, loading * trace, 1)[:, None, None] * np.eye(taps)
    others, back = crossed[:, 1:], crossed[:, 1:].conj().swapaxes(2, 3)
    through = others @ np.linalg.inv(loaded)[:, None]
    rest = own[:, 1:] - through @ back

    def multiply(packed: Real, out: Real) -> None:
        filters = lanes.unpack(packed)[:bins].reshape(bins, microphones, taps, 1)
        first, tail = filters[:, :1], filters[:, 1:]
        gathered = (back @ tail).sum(axis=1, keepdims=True)
        parts = own[:, :1] @ first + gathered, others @ first + through @ gathered + rest @ tail
        lanes.pack(np.concatenate(parts, axis=1).reshape(bins, -1), out)
        out[..., bins:] = 0

    return multiply
