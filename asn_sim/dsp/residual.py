"""A cheap stand-in for a subset's WPE cost, plainly. `dsp.Residuals` is its fast twin."""

from collections.abc import Sequence

import numpy as np

from asn_sim.dsp.arrays import Complex
from asn_sim.dsp.dereverberation import convolution_matrix, loaded, normal_equations
from asn_sim.dsp.settings import WpeSettings, row_gains, weights_of


def residual_of_bin(x: Complex, subset: Sequence[int], settings: WpeSettings) -> float:
    """1 - b^H (A + loading)^-1 b / (x_1^H W x_1) on the subset's rows of A and b.

    `x` is (microphone, frame). W comes from one WPE iteration on all microphones.
    """
    x = x * row_gains(x, settings)[:, None]
    X = convolution_matrix(x, settings)
    A, b = normal_equations(X, x[0], weights_of(np.abs(x[0]) ** 2, settings))
    d = x[0] - X @ np.linalg.solve(loaded(A, settings), b)
    weights = weights_of(np.abs(d) ** 2, settings)
    A, b = normal_equations(X, x[0], weights)
    rows = [m * settings.taps + tap for m in subset for tap in range(settings.taps)]
    g = np.linalg.solve(loaded(A, settings)[np.ix_(rows, rows)], b[rows])
    return float(1 - (b[rows].conj() @ g).real / np.sum(weights * np.abs(x[0]) ** 2))
