"""No selection: the upper end of the traffic."""

import numpy as np

from asn_sim.dsp.arrays import Indices
from asn_sim.plugins.interface import Network, strategy


@strategy(keeps_all=True)
def all(network: Network) -> Indices:
    """Keep every microphone."""
    return np.arange(len(network.microphones))
