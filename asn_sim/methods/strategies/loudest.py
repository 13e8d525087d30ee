"""Selection by level."""

import numpy as np

from asn_sim import Network, strategy


@strategy
def loudest(network: Network) -> np.ndarray:
    """Prefer the microphones with the highest RMS level."""
    levels = network.statistic(lambda audio, sample_rate: np.sqrt(np.mean(audio**2)))
    return np.argsort(-levels, kind="stable")
