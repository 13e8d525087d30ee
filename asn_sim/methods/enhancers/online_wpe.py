"""WPE that learns as it goes. The method is in dsp/online.py."""

from typing import Annotated

import numpy as np
from annotated_types import Interval

from asn_sim import dsp, enhancer


@enhancer
def online_wpe(
    spectra: np.ndarray,
    wpe: dsp.WpeSettings,
    usable: np.ndarray,
    *,
    keep: Annotated[float, Interval(ge=0.5, le=1)] = 0.996,
) -> np.ndarray:
    """Subtract the reverberation with a causal filter, which follows a talker who moves."""
    return dsp.online_wpe(spectra, wpe, keep, usable)
