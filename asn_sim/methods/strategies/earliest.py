"""Selection by the delays that alignment has found anyway."""

import numpy as np

from asn_sim.dsp.arrays import Indices
from asn_sim.plugins.interface import Network, strategy


@strategy
def earliest(network: Network) -> Indices:
    """Prefer the microphones that the sound reaches first."""
    return np.argsort(network.delays(), kind="stable")
