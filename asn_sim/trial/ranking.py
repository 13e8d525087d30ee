"""Rankings as (row, rank): one row, or one for each bin."""

from typing import Any

import numpy as np

from asn_sim.dsp.arrays import Indices
from asn_sim.trial.calls import BadReturn


def checked_ranking(returned: Any, microphones: int, bins: int, per_frequency: bool) -> Indices:
    """The ranking in what a strategy returned, with the reference still where it was ranked."""
    try:
        ranking = np.array(returned)
    except (ValueError, TypeError):
        raise BadReturn("rows of different lengths") from None
    if ranking.size == 0 and ranking.ndim == 1:
        ranking = ranking.astype(int)
    if ranking.dtype.kind not in "iu" or ranking.ndim not in (1, 2):
        plain = ranking.dtype.kind == "O" or ranking.ndim == 0
        kind = type(returned).__name__ if plain else f"{ranking.dtype} of shape {ranking.shape}"
        if ranking.dtype.kind == "U":
            raise BadReturn("names, not indices; network.microphones.index turns them into those")
        raise BadReturn(f"{kind}, not microphone indices; np.argsort turns scores into those")
    ranking = np.atleast_2d(ranking).astype(np.intp)
    if len(ranking) not in (1, bins):
        raise BadReturn(f"{len(ranking)} rows, not one, or one for each of the {bins} bins")
    if len(ranking) > 1 and not per_frequency:
        raise BadReturn("a row for each bin, which needs `selection: per_frequency`")
    if (unknown := ranking[(ranking < 0) | (ranking >= microphones)]).size:
        raise BadReturn(f"the unknown index {unknown[0]}; they run from 0 to {microphones - 1}")
    ordered = np.sort(ranking, axis=1)
    if (repeated := ordered[:, 1:][np.diff(ordered, axis=1) == 0]).size:
        raise BadReturn(f"the repeated index {repeated[0]}")
    return ranking


def with_reference_first(ranking: Indices, reference: int) -> Indices:
    others = [row[row != reference] for row in ranking]
    length = min(map(len, others))
    return np.array([[reference, *row[:length]] for row in others], np.intp)


def thinned(ranking: Indices, alive: list[int]) -> Indices:
    """Without the microphones that were lost."""
    rows = [row[np.isin(row, alive)] for row in ranking]
    length = min(map(len, rows))
    return np.array([row[:length] for row in rows])


def with_silent_last(ranking: Indices, silent: list[int], spare: list[int]) -> Indices:
    """The `spare` microphones that a row lacks join it, ahead of the silent ones."""
    ranking = np.array([[*row, *np.setdiff1d(spare, row)] for row in ranking], np.intp)
    last = np.argsort(np.isin(ranking, silent), axis=1, kind="stable")
    return np.take_along_axis(ranking, last, axis=1)
