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

# These come from what a process imports or collects meanwhile, so they differ between backends.
_UNRELATED = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)


class TrialFailed(Exception):
    """The message is the cause."""


def call_strategy(
    entry: Entry, k: int | None, exchange: Exchange, truth: Truth | None, as_rule: bool = False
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
            needs = _needs(entry, exchange, as_rule) | {"k": k, "truth": truth}
            arguments = {name: needs[name] for name in entry.needs}
            arguments |= typed_options(strategy, entry.options)
            started = watch.read()
            with watch.counting(True):
                returned = strategy(**arguments)
            seconds = watch.read() - started
        bins = exchange.deployment.stft.bins
        ranking = checked_ranking(returned, len(alive), bins, entry.per_frequency or as_rule)
        if as_rule and (len(ranking) > 1 or not ranking.size):
            wrong = "a row for each bin" if ranking.size else "no microphone"
            raise BadRanking(f"{wrong}, and one is needed as the reference of all bins")
    except Overrun as error:
        cause = overrun_cause(entry.most_seconds)
        raise TrialFailed(describe_fault(error, code.files, cause)) from None
    except BadRanking as error:
        raise TrialFailed(f"{code.place}: the strategy returned {error}") from None
    except NodeFault as error:
        raise TrialFailed(f"{error} (in a statistic, on a node)") from None
    except (Exception, SystemExit) as error:
        raise TrialFailed(describe_fault(error, code.files)) from None
    said = [str(each.message) for each in caught if each.category not in _UNRELATED]
    exchange.warnings += [*said, *doubts]
    return alive[ranking], seconds


def _needs(entry: Entry, exchange: Exchange, as_rule: bool) -> dict[str, Any]:
    """Arguments that a strategy may name before its `*`."""
    scene, purpose = exchange.deployment, "reference" if as_rule else "strategy"
    network: Network = NetworkView(exchange, entry.code, entry.most_subsets, aligned=not as_rule)
    return {
        "network": network,
        "per_frequency": entry.per_frequency,
        "rng": stream(scene.seed, purpose, scene.repeat, scene.source, entry.draw or 0),
    }
