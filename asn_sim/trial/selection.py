"""Calls a strategy, and turns each way in which it can go wrong into a cause."""

import warnings
from typing import Any

import numpy as np

from asn_sim.dsp.arrays import Indices
from asn_sim.network.exchange import Exchange, NodeFault
from asn_sim.network.view import NetworkView
from asn_sim.plugins.code import describe_fault
from asn_sim.plugins.entry import Entry
from asn_sim.plugins.interface import Network, Truth
from asn_sim.plugins.options import typed_options
from asn_sim.plugins.time_limit import Overrun, overrun_cause, time_limit
from asn_sim.seeds import stream
from asn_sim.trial.ranking import BadRanking, checked_ranking

Truths = dict[int, Truth]
"""For each microphone that may become the reference. Only an oracle's trial carries any."""

# These come from what a process imports or collects meanwhile, so they differ between backends.
_UNRELATED = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)


class TrialFailed(Exception):
    """The message is the cause."""


def call_strategy(
    entry: Entry, k: int | None, exchange: Exchange, truths: Truths
) -> tuple[Indices, float]:
    """Its ranking of the live microphones, as indices into the deployment, and its seconds."""
    code, alive, watch = entry.code, np.array(exchange.alive), exchange.center.watch
    try:
        with (
            time_limit(entry.most_seconds, exchange.center.expendable),
            code.running() as doubts,
            warnings.catch_warnings(record=True) as caught,
        ):
            warnings.simplefilter("ignore")  # those of its imports come only once in a process
            strategy = code.load()
            warnings.simplefilter("always")
            arguments = _needs(entry, k, exchange, truths) | typed_options(strategy, entry.options)
            started = watch.read()
            with watch.counting(True):
                returned = strategy(**arguments)
            seconds = watch.read() - started
        bins = exchange.deployment.stft.bins
        ranking = checked_ranking(returned, len(alive), bins, entry.per_frequency)
    except Overrun as error:
        cause = overrun_cause(entry.most_seconds)
        raise TrialFailed(describe_fault(error, code.files, cause)) from None
    except BadRanking as error:
        raise TrialFailed(f"{code.place}: the strategy returned {error}") from None
    except NodeFault as error:
        raise TrialFailed(f"{error} (in a statistic, on a node)") from None
    except (Exception, SystemExit) as error:
        raise TrialFailed(describe_fault(error, code.files)) from None
    exchange.warnings += [str(each.message) for each in caught if each.category not in _UNRELATED]
    exchange.warnings += doubts
    return alive[ranking], seconds


def _needs(entry: Entry, k: int | None, exchange: Exchange, truths: Truths) -> dict[str, Any]:
    """The arguments that the strategy names before its `*`."""
    scene = exchange.deployment
    network: Network = NetworkView(exchange, entry.code, entry.most_subsets)
    offered: dict[str, Any] = {
        "network": network,
        "k": k,
        "per_frequency": entry.per_frequency,
        "rng": stream(scene.seed, "strategy", scene.repeat, scene.source, entry.draw or 0),
    }
    if entry.oracle:  # a copy, which it may change
        truth = truths[exchange.reference]
        position = None if truth.source_position is None else truth.source_position.copy()
        offered["truth"] = Truth(position, truth.delays[exchange.alive], truth.clean.copy())
    return {name: offered[name] for name in entry.needs}
