"""One trial from top to bottom: align, share, select, stream and score.

`run_trial` runs where the scene and its truth are. `Leader` runs at the fusion center, which on
the backend `actors` is another process, and learns only what crosses the links.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from asn_sim.dsp.arrays import Indices
from asn_sim.environment import versions
from asn_sim.network import subsets
from asn_sim.network.exchange import Exchange, NodesLost
from asn_sim.network.fusion_center import FusionCenter
from asn_sim.network.signals import Signal
from asn_sim.plugins.entry import Entry
from asn_sim.seeds import digest
from asn_sim.trial.measures import measured
from asn_sim.trial.planned import PlannedTrial
from asn_sim.trial.ranking import thinned, with_silent_last
from asn_sim.trial.rows import Finished, failed
from asn_sim.trial.selection import TrialFailed, Truths, call_strategy

if TYPE_CHECKING:
    from asn_sim.trial.scoring import Scorer

Lead = Callable[[PlannedTrial, Truths], Finished]
"""`Leader.lead`, wherever a backend keeps the fusion center."""


def run_trial(trial: PlannedTrial, lead: Lead, scorer: "Scorer") -> Finished:
    """Have the network make its output, and then do step 5: score that against the truth."""
    truths = scorer.truths(trial.processing) if trial.entry.oracle else {}
    finished, used = scorer.scored(lead(trial, truths)), versions(trial.entry.code.libraries)
    return replace(
        finished, measured=finished.measured | {"environment": digest(used), "versions": used}
    )


@dataclass
class Progress:
    """How far a trial has come. A lost node sets it back as far as it must."""

    exchange: Exchange
    ranking: Indices | None = None  # (row, rank): one row, or one for each bin; the reference first
    fault: str | None = None  # in place of the ranking
    thinned: bool = False  # the ranking has lost microphones since the strategy made it
    select_seconds: float = 0.0
    link_seconds_to_selection: float = 0.0

    def copy(self) -> "Progress":
        return replace(self, exchange=self.exchange.copy())


class Leader:
    """Leads a fusion center through one trial after another."""

    def __init__(self, center: FusionCenter) -> None:
        self._center = center
        self._ranked: tuple[Entry, Progress] | None = None  # a ranking without k serves every k

    def lead(self, trial: PlannedTrial, truths: Truths) -> Finished:
        progress = Progress(Exchange(self._center))
        if self._ranked is not None and self._ranked[0] == trial.entry:
            progress = self._ranked[1].copy()
        while True:
            try:
                align(progress.exchange, trial.k)
                self._share(progress, trial, truths)
                subset = _select(progress, trial)
                signals = _stream(progress.exchange, subset)
                return _dereverberate(progress, trial, subset, signals)
            except NodesLost as lost:
                _go_on_without(progress, lost)
            except TrialFailed as error:
                return failed(trial, str(error), progress.exchange.warnings)

    def _share(self, progress: Progress, trial: PlannedTrial, truths: Truths) -> None:
        """Step 2, share: run the strategy, unless its ranking is at hand and still long enough."""
        known, entry, exchange = progress.ranking, trial.entry, progress.exchange
        used_up = known is not None and progress.thinned and known.shape[1] < (trial.k or 1)
        if progress.fault is not None or (known is not None and not used_up):
            return
        try:
            ranking, seconds = call_strategy(entry, trial.k, exchange, truths)
        except TrialFailed as error:
            progress.ranking, progress.fault = None, str(error)
        else:
            progress.ranking, progress.thinned = ranking, False
            progress.select_seconds += seconds
            progress.link_seconds_to_selection = exchange.link_seconds
        if not entry.takes_k and (self._ranked is None or self._ranked[0] != entry):
            self._ranked = entry, progress.copy()


def align(exchange: Exchange, k: int | None) -> None:
    """Step 1, align: learn each microphone's delay and level, from the nodes that answer."""
    while len(exchange.alive) >= (k or 1):
        try:
            exchange.align()
        except NodesLost as lost:
            exchange.drop(lost)
            continue
        if exchange.aligned.levels[exchange.reference] == 0:
            name = exchange.deployment.microphones[exchange.reference]
            raise TrialFailed(f"the reference {name} is silent; set another `reference`")
        return
    raise TrialFailed(
        f"too few nodes are left: they have {len(exchange.alive)} microphones, "
        f"and the trial needs {k or 1}"
    )


def _select(progress: Progress, trial: PlannedTrial) -> Indices:
    """Step 3, select: the reference and the best k - 1 others, as (row, k)."""
    ranking, exchange, k = progress.ranking, progress.exchange, trial.k
    if ranking is None:
        raise TrialFailed(progress.fault)
    if k is not None and ranking.shape[1] < k:
        raise TrialFailed(
            f"{trial.entry.code.place}: the strategy returned too few microphones: "
            f"{ranking.shape[1]} with the reference, and k is {k}"
        )
    if silent := [index for index in exchange.alive if exchange.aligned.levels[index] == 0]:
        names = ", ".join(exchange.deployment.microphones[index] for index in silent)
        exchange.warnings.append(f"silent, and so ranked last: {names}")
        # Even a microphone that the strategy left out is of more use than a silent one.
        ranking = with_silent_last(ranking, silent, [] if k is None else exchange.alive)
    return ranking[:, :k]


def _stream(exchange: Exchange, subset: Indices) -> dict[int, Signal]:
    """Step 4, stream: the chosen nodes confirm, and send the audio that the center lacks."""
    exchange.confirm(np.unique(subset).tolist())
    signals = subsets.receive(exchange, [subset], "stream")
    if (reference := signals[exchange.reference]).lost_share and not reference.spectra.any():
        deployment, index = exchange.deployment, exchange.reference
        exchange.warnings.append(
            f"the reference {deployment.microphones[index]} lost all its sound"
        )
        raise NodesLost([deployment.nodes[index]], "stream")
    return signals


def _dereverberate(
    progress: Progress, trial: PlannedTrial, subset: Indices, signals: dict[int, Signal]
) -> Finished:
    """Step 4 ends with WPE. Sorted, a subset gives the same bits whichever strategy chose it."""
    exchange = progress.exchange
    rows = np.column_stack([subset[:, 0], np.sort(subset[:, 1:], axis=1)])
    rows = np.broadcast_to(rows, (exchange.deployment.stft.bins, rows.shape[1]))
    started = exchange.center.watch.read()
    try:
        output = subsets.dereverberate(exchange, rows, signals)
    except (FloatingPointError, MemoryError) as error:
        raise TrialFailed(f"WPE failed: {error}") from None
    timings = {
        "link_seconds_to_selection": progress.link_seconds_to_selection,
        "link_seconds_to_output": exchange.link_seconds,
        "select_seconds": progress.select_seconds,
        "wpe_seconds": exchange.center.watch.read() - started,
    }
    row, details = measured(exchange, subset, signals, output, trial.entry.per_frequency)
    return Finished(trial.digest, row | timings, details, output.audio)


def _go_on_without(progress: Progress, lost: NodesLost) -> None:
    """Take the next in the ranking, or start again if the reference is lost."""
    exchange, reference = progress.exchange, progress.exchange.reference
    exchange.drop(lost)
    if reference not in exchange.alive:
        progress.ranking = None
    elif progress.ranking is not None:
        progress.ranking, progress.thinned = thinned(progress.ranking, exchange.alive), True
