"""WPE, as plainly as it can be written. `dsp.wpe` is its fast twin, for all bins at once.

Numbers in brackets are equations of Lohmann, van Waterschoot, Bitzer and Doclo (2024). `x` is one
frequency bin as (microphone, frame). Its row 0 is the reference, the paper's x_1. The rows are
aligned already, so one prediction delay serves them all.
"""

import numpy as np

from asn_sim.dsp.arrays import Complex, Mask, Real
from asn_sim.dsp.settings import WpeSettings, loading_of, row_gains, weights_of
from asn_sim.dsp.stft import shift


def wpe_of_bin(x: Complex, settings: WpeSettings, usable: Mask | bool = True) -> Complex:
    """The d that minimises |d|_p (9), by reweighted least squares on the `usable` frames."""
    gains = row_gains(x, settings)
    x = x * gains[:, None]
    X, d = convolution_matrix(x, settings), x[0]
    for _ in range(settings.iterations):
        A, b = normal_equations(X, x[0], weights_of(np.abs(d) ** 2, settings) * usable)
        g = np.linalg.solve(loaded(A, settings), b)
        d = x[0] - X @ g  # (4)
    return d / gains[0]


def convolution_matrix(x: Complex, settings: WpeSettings) -> Complex:
    """X (7), as (frame, microphone * tap): a column x[m, n - delay - l] for each m and l (3)."""
    lags = range(settings.delay, settings.delay + settings.taps)
    return np.array([shift(row, -lag) for row in x for lag in lags]).T


def normal_equations(X: Complex, reference: Complex, weights: Real) -> tuple[Complex, Complex]:
    """A = X^H W X and b = X^H W x_1. The g with A g = b minimises f(g) of (15)."""
    weighted = X.conj().T * weights
    return weighted @ X, weighted @ reference


def loaded(A: Complex, settings: WpeSettings) -> Complex:
    """A with a share of its trace added to the diagonal. The paper adds none."""
    return A + loading_of(settings) * np.trace(A).real * np.eye(len(A))


def cost(d: Complex, reference: Complex, p: float) -> float:
    """J (9) as a share of what it is without a filter: |d|_p / |x_1|_p."""
    return float((np.sum(np.abs(d) ** p) / np.sum(np.abs(reference) ** p)) ** (1 / p))


def cost_of_bin(x: Complex, settings: WpeSettings) -> float:
    """The cost that WPE reaches on one bin, (microphone, frame). It is 1 for a silent reference.

    It needs NumPy alone, so a node can run it on a sketch without loading the tuned kernels.
    """
    return cost(wpe_of_bin(x, settings), x[0], settings.p) if x[0].any() else 1.0
