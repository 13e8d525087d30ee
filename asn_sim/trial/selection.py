"""Runs a strategy, and turns each way in which it can go wrong into a cause."""

import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from asn_sim.dsp.arrays import Indices
from asn_sim.network.exchange import Aligned, NodeFault
from asn_sim.network.ledger import Ledger
from asn_sim.network.view import NetworkView, Services
from asn_sim.plugins.code import describe_fault
from asn_sim.plugins.interface import Network, Truth
from asn_sim.plugins.options import typed_options
from asn_sim.plugins.time_limit import Overrun, time_limit
from asn_sim.seeds import stream
from asn_sim.trial.orders import Secrets, Selector, overrun_cause
from asn_sim.trial.ranking import BadRanking, checked_ranking


class TrialFailed(Exception):
    """The message is the cause."""


@dataclass(frozen=True)
class Ranking:
    order: Indices  # (row, rank): indices into the deployment, the reference first
    seconds: float
    warnings: list[str]


@dataclass(frozen=True)
class Selection:
    """One order's strategy, ready to run on whichever microphones are alive."""

    services: Services
    selector: Selector
    k: int | None
    secrets: Secrets | None
    expendable: bool

    def rank(self, alive: list[int], aligned: Aligned, ledger: Ledger) -> Ranking:
        selector, code = self.selector, self.selector.code
        view = NetworkView(self.services, alive, aligned, ledger, code, selector.most_subsets)
        bins, reused = len(view.frequencies), ledger.reused_seconds
        try:
            with (
                time_limit(selector.most_seconds, self.expendable),
                code.loaded() as strategy,
                warnings.catch_warnings(record=True) as caught,
            ):
                warnings.simplefilter("always")
                arguments = {name: self._need(name, view, alive) for name in strategy.needs}
                arguments |= typed_options(strategy, selector.options)
                started = time.perf_counter()
                returned = strategy(**arguments)
                seconds = time.perf_counter() - started + ledger.reused_seconds - reused
            order = checked_ranking(returned, len(alive), bins, selector.per_frequency)
        except Overrun as error:
            cause = overrun_cause(selector.most_seconds)
            raise TrialFailed(describe_fault(error, code.files, cause)) from None
        except BadRanking as error:
            raise TrialFailed(f"{code.place}: the strategy returned {error}") from None
        except NodeFault as error:
            raise TrialFailed(f"{error} (in a statistic, on a node)") from None
        except (Exception, SystemExit) as error:
            raise TrialFailed(describe_fault(error, code.files)) from None
        messages = [str(each.message) for each in caught if each.category not in _UNRELATED]
        return Ranking(np.array(alive)[order], seconds, messages)

    def _need(self, name: str, network: Network, alive: list[int]) -> Any:
        if name == "rng":
            deployment, draw = self.services.deployment, self.selector.draw or 0
            return stream(deployment.seed, "strategy", deployment.repeat, deployment.source, draw)
        if name == "truth" and self.secrets is not None:
            position, arrivals = self.secrets.source_position, self.secrets.arrivals
            return Truth(
                source_position=None if position is None else np.array(position),
                delays=arrivals[alive] - arrivals[alive[0]],
                clean=self.secrets.cleans[alive[0]].astype(np.float64),
            )
        return {"network": network, "k": self.k, "per_frequency": self.selector.per_frequency}[name]


# These come from what a process imports or collects meanwhile, so they differ between backends.
_UNRELATED = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)
