"""The `truth` that an oracle is given."""

import math
from collections.abc import Callable
from itertools import count
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from asn_sim.dsp.arrays import Indices
from asn_sim.network.exchange import Exchange
from asn_sim.plugins.entry import Entry
from asn_sim.plugins.interface import Truth
from asn_sim.trial.ranking import BadRanking, checked_ranking
from asn_sim.trial.rows import Finished

if TYPE_CHECKING:
    from asn_sim.trial.scoring import Scorer


def truth_for(
    entry: Entry,
    exchange: Exchange,
    scorer: "Scorer",
    foresee: Callable[[Indices], Finished | None],
) -> Truth:
    """A copy, which the strategy may change. `foresee` ends a copy of the trial with a ranking."""
    scene, alive, asked = scorer.scene, np.array(exchange.alive), count(1)

    def score(microphones: ArrayLike, metric: str | None) -> float:
        if next(asked) > entry.most_subsets:
            raise ValueError(f"over {entry.most_subsets} subsets; raise limits.subsets")
        bins = exchange.deployment.stft.bins
        try:
            ranking = checked_ranking(microphones, len(alive), bins, entry.per_frequency)
        except BadRanking as error:
            raise ValueError(f"truth.score was given {error}") from None
        if not ranking.size:
            raise ValueError("truth.score was given no microphone")
        metric, finished = scorer.known(metric), foresee(alive[ranking])
        return math.nan if finished is None else scorer.merit(finished, metric)

    position, arrivals = scene.settings.talker.position, scene.responses.arrivals
    return Truth(
        None if position is None else np.array(position),
        arrivals[alive] - arrivals[exchange.reference],
        scene.clean(exchange.reference),
        score,
    )
