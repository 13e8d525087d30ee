"""What the fusion center itself can say of a choice: who was selected, and the bill."""

import numpy as np

from asn_sim.dsp.arrays import Indices
from asn_sim.network.exchange import Exchange
from asn_sim.network.settings import STEPS
from asn_sim.network.signals import Signal
from asn_sim.trial.rows import Row, Traffic, warnings_at

MUCH_LOSS = 0.25  # some gaps are the rule on a lossy link, and so many are worth a word


def measured(
    exchange: Exchange, subset: Indices, signals: dict[int, Signal]
) -> tuple[Row, list[Traffic]]:
    """`subset` is (row, k), by rank, with one row or one for each bin."""
    names, bill = exchange.deployment.microphones, exchange.bill
    traffic = [Traffic(*item, size) for item, size in bill.traffic.items()]
    losses = [
        f"{names[index]} lost {signal.lost_share:.0%} of its audio"
        for index, signal in signals.items()
        if signal.lost_share >= MUCH_LOSS
    ]
    row = {
        "k": subset.shape[1],
        "warnings": [*warnings_at(subset.shape[1], exchange.warnings), *losses],
        "selected": [names[index] for index in most_used_first(subset)],
        "bytes": bill.traffic.total(),
        **{f"bytes_{step}": sum(t.bytes for t in traffic if t.step == step) for step in STEPS},
        "link_seconds_to_output": bill.link_seconds,
    }
    if radio := exchange.deployment.processing.radio:
        spent = bill.joules(radio).values()
        row |= {"joules": sum(spent), "joules_worst_node": max(spent)}
    return row, traffic


def most_used_first(subset: Indices) -> list[int]:
    """By the number of rows that use them, and then by rank."""
    ranked = list(dict.fromkeys(subset.T.ravel().tolist()))
    uses = np.bincount(subset.ravel())
    return sorted(ranked, key=lambda index: -uses[index])
