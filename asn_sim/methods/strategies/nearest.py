"""Selection by true distance."""

import numpy as np

from asn_sim import Network, Truth, strategy


@strategy
def nearest(network: Network, truth: Truth) -> np.ndarray:
    """Prefer the microphones nearest to the talker; without positions, by their true delays."""
    if network.positions is None or truth.source_position is None:
        return np.argsort(truth.delays, kind="stable")
    distances = np.linalg.norm(network.positions - truth.source_position, axis=1)
    return np.argsort(distances, kind="stable")
