"""Checks what a strategy returned."""

from typing import Any

import numpy as np

from asn_sim.dsp.arrays import Indices


class BadRanking(ValueError):
    """The message completes "the strategy returned ..."."""


def checked_ranking(returned: Any, microphones: int, bins: int, per_frequency: bool) -> Indices:
    """(row, rank), with one row or one for each bin, and the reference first in each."""
    try:
        ranking = np.array(returned)
    except (ValueError, TypeError):
        raise BadRanking("rows of different lengths") from None
    if ranking.size == 0 and ranking.ndim == 1:
        ranking = ranking.astype(int)
    if ranking.dtype.kind not in "iu" or ranking.ndim not in (1, 2):
        plain = ranking.dtype.kind == "O" or ranking.ndim == 0
        kind = type(returned).__name__ if plain else f"{ranking.dtype} of shape {ranking.shape}"
        raise BadRanking(f"{kind}, not microphone indices; np.argsort turns scores into those")
    ranking = np.atleast_2d(ranking).astype(np.intp)
    if len(ranking) not in (1, bins):
        raise BadRanking(f"{len(ranking)} rows, not one, or one for each of the {bins} bins")
    if len(ranking) > 1 and not per_frequency:
        raise BadRanking("a row for each bin, which needs `selection: per_frequency`")
    if (unknown := ranking[(ranking < 0) | (ranking >= microphones)]).size:
        raise BadRanking(f"the unknown index {unknown[0]}; they run from 0 to {microphones - 1}")
    ordered = np.sort(ranking, axis=1)
    if (repeated := ordered[:, 1:][np.diff(ordered, axis=1) == 0]).size:
        raise BadRanking(f"the repeated index {repeated[0]}")
    others = [row[row != 0] for row in ranking]
    length = min(map(len, others))
    return np.array([[0, *row[:length]] for row in others], np.intp)
