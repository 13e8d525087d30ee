"""The method of Lohmann, van Waterschoot, Bitzer and Doclo (2024), and two cheaper forms of it."""

from typing import Annotated, Literal

import numpy as np
from annotated_types import Ge

from asn_sim import dsp
from asn_sim.dsp.arrays import Complex, Indices, Real
from asn_sim.dsp.covariances import own_covariances
from asn_sim.dsp.sketch import Bins, Seconds
from asn_sim.plugins.interface import Network, strategy

STATISTICS_BINS = 16


@strategy
def group_sparsity(
    network: Network,
    per_frequency: bool,
    *,
    sparsity: Annotated[float, Ge(0)] = 1e-2,
    steps: Annotated[int, Ge(1)] = 50,
    share: Literal["signals", "statistics"] = "signals",
    bins: Bins = None,
    seconds: Seconds = None,
) -> Indices:
    """Prefer the microphones that a group-sparse WPE filter uses most."""
    if share == "statistics":
        bins = STATISTICS_BINS if bins is None else bins
        norms = _from_statistics(network, bins, seconds, sparsity, steps)
    else:
        spectra = network.spectra(bins=bins, seconds=seconds)
        norms = network.once(dsp.group_norms, spectra, network.wpe, sparsity, steps)
        norms[~spectra.any(axis=2)] = -np.finfo(float).tiny  # silent rows come last
    ranking = np.argsort(-norms.sum(axis=0), kind="stable")
    if not per_frequency:
        return ranking
    # A bin outside the sketch takes the broadband ranking.
    rankings = np.tile(ranking, (len(network.frequencies), 1))
    rankings[list(network.sketch(bins).bins)] = np.argsort(-norms, axis=1, kind="stable")
    return rankings


def _from_statistics(
    network: Network, bins: Bins, seconds: Seconds, sparsity: float, steps: int
) -> Real:
    """Only the reference sends a sketch. The others answer with blocks of A and b."""
    from asn_sim.dsp.fast.completion import completed_group_norms, reference_weights

    sketch, settings = network.sketch(bins, seconds), network.wpe
    reference = network.spectra([0], bins, seconds)[:, 0]

    def covariances(audio: Real, sample_rate: int, given: tuple[Complex, Real]) -> Real:
        return own_covariances(sketch(audio), *given, settings)

    rows = network.statistic(covariances, (reference, reference_weights(reference, settings)))
    return completed_group_norms(rows, settings, sparsity, steps)
