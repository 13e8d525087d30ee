"""An enhancer: in each cell, keep the reference's phase and take the median magnitude."""

import numpy as np

from asn_sim import enhancer


@enhancer
def median(spectra: np.ndarray, *, floor: float = 0.1) -> np.ndarray:
    """Turn down what is louder at the reference than at most microphones, such as a rattle."""
    sizes = np.abs(spectra)
    gains = np.median(sizes, axis=1) / np.maximum(sizes[:, 0], 1e-12)
    return spectra[:, 0] * np.clip(gains, floor, 1)
