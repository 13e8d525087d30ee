"""Algorithm 1 on all bins at once. Each equals `dsp.group_sparsity.group_norms_of_bin`."""

import math
from dataclasses import replace
from functools import partial
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from asn_sim.dsp.arrays import Real
from asn_sim.dsp.fast import kernels, lanes
from asn_sim.dsp.fast.convolution import Convolver, block_count
from asn_sim.dsp.fast.dereverberation import DEFAULTS, run_wpe
from asn_sim.dsp.fast.eigenvalue import Operator, largest_eigenvalue
from asn_sim.dsp.fast.prediction import Prediction, bin_groups, checked_spectra
from asn_sim.dsp.fast.threads import for_each
from asn_sim.dsp.settings import WpeSettings

LARGEST_FORMED_ORDER = 400  # beyond it, A outgrows the caches and products with X are faster


def group_norms(
    spectra: ArrayLike, settings: WpeSettings = DEFAULTS, sparsity: float = 1e-2, steps: int = 50
) -> Real:
    """How much the group-sparse filter uses each microphone: |g[m]|_2, as (frequency, microphone).

    `spectra` is (frequency, microphone, frame), aligned, with the reference first. `sparsity` is
    the paper's lambda_c, and `steps` counts the FISTA steps of each reweighting.
    """
    if not 0 <= sparsity < math.inf:
        raise ValueError(f"sparsity must be 0 or more, not {sparsity}")
    if not isinstance(steps, Integral) or steps < 1:
        raise ValueError(f"steps must be a whole number of at least 1, not {steps!r}")
    checked = checked_spectra(spectra)
    norms = np.empty(checked.shape[:2])

    def work(group: slice) -> None:
        problem = Prediction(checked[group], settings)
        norms[group] = filter_norms(_reweighted(problem, sparsity, steps), settings.taps, group)

    for_each(work, bin_groups(len(checked), settings))
    return norms


def compile_kernels(settings: WpeSettings, microphones: int = 1) -> None:
    """Compile or load every kernel that these settings need, so that no timing includes it."""
    tiny, quick = np.ones((1, 2, 8), complex), replace(settings, taps=1, iterations=1)
    run_wpe(tiny, quick)
    group_norms(tiny, quick, steps=1)
    # With fewer, A is either formed or has too few frames for two blocks.
    if microphones > min(9, LARGEST_FORMED_ORDER / settings.taps):
        group_norms(np.ones((1, 17, 8), complex), quick, steps=1)


def descend(
    matrix: Operator | Convolver,
    vector: Real,
    filters: Real,
    taps: int,
    sparsity: float,
    steps: int,
) -> None:
    """`dsp.group_sparsity.fista` in place, where `matrix` stands for A and `vector` is b."""
    sizes = lanes.zeros((2,), filters.dtype)
    ahead, product = (lanes.zeros(filters.shape[:-1], filters.dtype) for _ in range(2))
    ahead[:] = filters
    if isinstance(matrix, Convolver):
        largest = matrix.largest_eigenvalue()
        matrix.start_at(ahead)
    else:
        largest = largest_eigenvalue(matrix, filters)
    np.divide(1, largest, out=sizes[0], where=largest > 0)
    sizes[1] = 2 * sparsity * np.hypot(vector[:, 0], vector[:, 1]).max(axis=0)
    for following in range(2, steps + 2):
        step = filters, ahead, vector, sizes, following / (following + 3)
        if isinstance(matrix, Convolver):
            matrix.fista_step(step)
        else:
            matrix(ahead, product)
            kernels.fista_step(step, taps, product)


def filter_norms(filters: Real, taps: int, group: slice) -> Real:
    """|g[m]|_2 as (bin, microphone)."""
    bins = lanes.unpack(filters)[: group.stop - group.start]
    return np.linalg.norm(bins.reshape(len(bins), -1, taps), axis=2)


def _reweighted(problem: Prediction, sparsity: float, steps: int) -> Real:
    formed = problem.order <= min(LARGEST_FORMED_ORDER, 2 * problem.frames)
    matrix = problem.new_matrix() if formed else None
    multiply: Operator | Convolver = (
        problem.multiply if matrix is None else partial(kernels.multiply, matrix)
    )
    if matrix is None and block_count(problem.frames, problem.taps) > 1:
        multiply = Convolver(problem)
    filters = problem.zeros(problem.order, 2)
    for _ in range(problem.settings.iterations):
        problem.reweight(problem.output(filters))
        if matrix is not None:
            problem.covariance(matrix)
            kernels.mirror(matrix, problem.order)
        descend(multiply, problem.cross_covariance(), filters, problem.taps, sparsity, steps)
    return filters
