"""What the fusion center itself can say of a trial that went well: all but the scores."""

import numpy as np

from asn_sim.dsp.arrays import Indices
from asn_sim.network.exchange import Exchange
from asn_sim.network.settings import STEPS
from asn_sim.network.signals import Signal
from asn_sim.network.subsets import Output
from asn_sim.trial.rows import Row, Traffic, TrialDetails, warnings_at

MUCH_LOSS = 0.25  # some gaps are the rule on a lossy link, and so many are worth a word


def measured(
    exchange: Exchange, subset: Indices, signals: dict[int, Signal], output: Output, by_bin: bool
) -> tuple[Row, TrialDetails]:
    """`subset` is (row, k), by rank, with one row or one for each bin."""
    names, rate = exchange.deployment.microphones, exchange.deployment.sample_rate
    traffic = [Traffic(*item, size) for item, size in exchange.bill.traffic.items()]
    losses = [
        f"{names[index]} lost {signal.lost_share:.0%} of its audio"
        for index, signal in signals.items()
        if signal.lost_share >= MUCH_LOSS
    ]
    row = {
        "k": subset.shape[1],
        "status": "ok",
        "warnings": [*warnings_at(subset.shape[1], exchange.warnings), *losses, *output.warnings],
        "selected": [names[index] for index in _most_used_first(subset)],
        "cost": float(output.costs.mean()),
        "bytes": exchange.bill.traffic.total(),
        **{f"bytes_{step}": sum(t.bytes for t in traffic if t.step == step) for step in STEPS},
    }
    if radio := exchange.deployment.processing.radio:
        spent = exchange.bill.joules(radio).values()
        row |= {"joules": sum(spent), "joules_worst_node": max(spent)}
    choices = np.broadcast_to(subset, (len(output.costs), subset.shape[1]))
    return row, TrialDetails(
        costs=[float(f"{cost:.7g}") for cost in output.costs],
        choices=choices.tolist() if by_bin else None,
        traffic=traffic,
        delays={names[index]: exchange.aligned.delays[index] / rate for index in signals},
        drifts_ppm={names[i]: s.drift_ppm for i, s in signals.items() if s.drift_ppm is not None},
    )


def _most_used_first(subset: Indices) -> list[int]:
    """By the number of rows that use them, and then by rank."""
    ranked = list(dict.fromkeys(subset.T.ravel().tolist()))
    uses = np.bincount(subset.ravel())
    return sorted(ranked, key=lambda index: -uses[index])
