"""Forward selection on one weighted least-squares problem."""

import numpy as np

from asn_sim.dsp.arrays import Indices
from asn_sim.dsp.sketch import Bins, Seconds
from asn_sim.plugins.interface import Network, strategy


@strategy
def greedy(
    network: Network, k: int, per_frequency: bool, *, bins: Bins = None, seconds: Seconds = None
) -> Indices:
    """Add, one at a time, the microphone that leaves the least weighted residual."""
    from asn_sim.dsp.fast.residuals import Residuals, beam_search

    residuals = network.once(Residuals, network.spectra(bins=bins, seconds=seconds), network.wpe)
    if not per_frequency:
        return beam_search(residuals, k, 1, per_frequency=False)[0, 0]
    rankings = np.empty((len(network.frequencies), k), int)
    if residuals.bins < len(rankings):  # a bin outside the sketch takes the broadband choice
        rankings[:] = beam_search(residuals, k, 1, per_frequency=False)[0, 0]
    rankings[list(network.sketch(bins).bins)] = beam_search(residuals, k, 1, per_frequency=True)[0]
    return rankings
