"""The most that any choice could reach: WPE's cost is only a stand-in for quality."""

import warnings
from itertools import combinations
from math import comb

import numpy as np

from asn_sim import MetricName, Network, Truth, strategy


@strategy(workload=lambda microphones, k, _: (comb(microphones - (k > 1), max(k - 1, 1)), 1))
def best_score(
    network: Network,
    k: int,
    truth: Truth,
    *,
    metric: MetricName = None,
) -> np.ndarray:
    """Try each subset, or as a rule each reference, and keep the one with the best score."""
    everyone = range(len(network.microphones))
    choices = [(0, *others) for others in combinations(everyone[1:], k - 1)]
    if k == 1:  # as a rule for the reference is asked
        choices = [(microphone,) for microphone in everyone]
    scores = np.array([truth.score(choice, metric) for choice in choices])
    if np.isnan(scores).all():
        warnings.warn("best_score found no choice with a score, and took the first", stacklevel=1)
    return np.array(choices[np.argmax(np.nan_to_num(scores, nan=-np.inf))])
