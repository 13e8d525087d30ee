"""Algorithm 1 of Lohmann, van Waterschoot, Bitzer and Doclo (2024), line by line.

Numbers in brackets are the paper's equations, and `x` is one bin as in `dereverberation`.
`dsp.group_norms` is the fast twin, for all bins at once. The algorithm's last line, which keeps the
reference and the K - 1 largest norms, is the strategy in methods/strategies/group_sparsity.py.
"""

import numpy as np

from asn_sim.dsp.arrays import Complex, Real
from asn_sim.dsp.dereverberation import convolution_matrix, normal_equations
from asn_sim.dsp.settings import WpeSettings, row_gains, weights_of


def group_norms_of_bin(x: Complex, settings: WpeSettings, sparsity: float, steps: int) -> Real:
    """|g_m|_2 of the filter that solves (15): the reference's, and then the group vector u (11).

    `sparsity` is the paper's lambda_c, `settings.iterations` its I, and `steps` its J.
    """
    x = x * row_gains(x, settings)[:, None]
    X, d = convolution_matrix(x, settings), x[0]
    g: Complex = np.zeros((len(x), settings.taps), complex)  # (8), a row for each microphone
    for _ in range(settings.iterations):
        A, b = normal_equations(X, x[0], weights_of(np.abs(d) ** 2, settings))
        g = fista(A, b, g, sparsity, steps)
        d = x[0] - X @ g.ravel()  # (4)
    return np.linalg.norm(g, axis=1)


def fista(A: Complex, b: Complex, g: Complex, sparsity: float, steps: int) -> Complex:
    """Accelerated proximal gradient steps on (15), from `g` (microphone, tap)."""
    alpha = 1 / np.linalg.eigvalsh(A)[-1]
    lambda_ = 2 * sparsity * np.abs(b).max()
    previous = g
    for j in range(1, steps + 1):
        y = g + j / (j + 3) * (g - previous)  # (18)
        gradient = (A @ y.ravel() - b).reshape(g.shape)
        previous, g = g, shrink_groups(y - alpha * gradient, alpha * lambda_)  # (19)
    return g


def shrink_groups(g: Complex, threshold: float) -> Complex:
    """T_m (17): pull each microphone's filter towards zero, sparing the reference's."""
    norms = np.linalg.norm(g, axis=1, keepdims=True)
    scale = np.maximum(1 - threshold / np.where(norms > 0, norms, 1), 0)
    scale[0] = 1
    return g * scale
