"""The optimum, at the price of one WPE run for every subset."""

from itertools import combinations

import numpy as np

from asn_sim.dsp.arrays import Indices
from asn_sim.plugins.interface import Network, strategy


@strategy
def exhaustive(network: Network, k: int, per_frequency: bool) -> Indices:
    """Run WPE on every subset that holds the reference, and keep the lowest cost."""
    others = range(1, len(network.microphones))
    subsets = np.array([(0, *rest) for rest in combinations(others, k - 1)])
    costs = network.costs(subsets)
    return subsets[np.argmin(costs if per_frequency else costs.mean(axis=1), axis=0)]
