"""No enhancement: what choosing the reference gives by itself."""

import numpy as np

from asn_sim import enhancer


@enhancer
def none(spectra: np.ndarray) -> np.ndarray:
    """Pass on the reference as it was received."""
    return spectra[:, 0]
