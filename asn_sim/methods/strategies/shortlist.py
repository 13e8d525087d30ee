"""Nearly the optimum, from a few WPE runs."""

from typing import Annotated

import numpy as np
from annotated_types import Ge

from asn_sim.dsp.arrays import Indices
from asn_sim.plugins.interface import Network, strategy


@strategy
def shortlist(
    network: Network, k: int, per_frequency: bool, *, size: Annotated[int, Ge(1)] = 5
) -> Indices:
    """Rank subsets by greedy's residual, run WPE on the best few, and keep the lowest cost."""
    from asn_sim.dsp.fast.residuals import Residuals, best_subsets

    residuals = network.once(Residuals, network.spectra(), network.wpe)
    subsets = best_subsets(residuals, k, size, per_frequency)
    costs = network.costs(subsets)
    if per_frequency:
        return subsets[costs.argmin(axis=0), np.arange(residuals.bins)]
    return subsets[costs.mean(axis=1).argmin(), 0]
