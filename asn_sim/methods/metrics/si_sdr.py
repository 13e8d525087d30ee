"""Scale-invariant signal-to-distortion ratio, after Le Roux et al. (2019)."""

import numpy as np

from asn_sim import metric
from asn_sim.methods.metrics._signals import normalised

ROUNDING = 1e-15  # of the energy; it bounds the score to 150 dB either way


@metric(title="SI-SDR", unit="dB")
def si_sdr(output: np.ndarray, clean: np.ndarray, sample_rate: int) -> float:
    """The energy of the output's share along the clean signal, over that of the rest."""
    clean, output = (
        normalised(clean, sample_rate, "the clean speech"),
        normalised(output, sample_rate),
    )
    clean, output = clean - clean.mean(), output - output.mean()
    target, floor = clean * np.sum(output * clean) / np.sum(clean**2), ROUNDING * np.sum(output**2)
    return 10 * np.log10((np.sum(target**2) + floor) / (np.sum((output - target) ** 2) + floor))
