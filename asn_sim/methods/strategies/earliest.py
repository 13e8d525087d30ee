"""Selection by the delays that alignment has found anyway."""

import numpy as np

from asn_sim import Network, strategy


@strategy
def earliest(network: Network) -> np.ndarray:
    """Prefer the microphones that the sound reaches first."""
    return np.argsort(network.delays(), kind="stable")
