"""The fusion center: it leads one trial through align, share, select and stream."""

import time
from dataclasses import dataclass, field, replace

import numpy as np

from asn_sim.dsp.arrays import Indices
from asn_sim.dsp.fast.sparsity import compile_kernels
from asn_sim.network.exchange import Aligned, NodesLost, Requests
from asn_sim.network.ledger import Ledger, Memo
from asn_sim.network.settings import Deployment
from asn_sim.network.signals import Signal, Signals
from asn_sim.network.subsets import Subsets
from asn_sim.network.transport.links import Call
from asn_sim.network.view import Services
from asn_sim.trial.orders import Failure, Outcome, Secrets, Selector
from asn_sim.trial.selection import Ranking, Selection, TrialFailed

KEPT_COMPUTATIONS = 32


@dataclass
class Progress:
    """How far a trial has come. A lost node sets it back as far as it must."""

    alive: list[int]  # the reference first
    ledger: Ledger = field(default_factory=Ledger)
    aligned: Aligned | None = None
    ranking: Ranking | None = None
    fault: str | None = None  # in place of the ranking
    thinned: bool = False  # the ranking has lost microphones since the strategy made it
    select_seconds: float = 0.0
    link_seconds_to_selection: float = 0.0
    warnings: list[str] = field(default_factory=list)

    def copy(self) -> "Progress":
        return replace(self, ledger=self.ledger.copy(), warnings=list(self.warnings))


class FusionCenter:
    """Reaches its nodes through `call` alone. An `expendable` one may end its own process."""

    def __init__(self, deployment: Deployment, call: Call, expendable: bool = False) -> None:
        requests = Requests(deployment, call)
        signals = Signals(deployment, requests)
        subsets = Subsets(deployment, signals)
        self._services = Services(deployment, requests, signals, subsets, Memo(KEPT_COMPUTATIONS))
        self._deployment, self._expendable = deployment, expendable
        self._latest: tuple[Selector, Progress] | None = None
        compile_kernels(deployment.processing.wpe)  # so that no trial is billed for it

    def run(self, selector: Selector, k: int | None, secrets: Secrets | None) -> Outcome | Failure:
        """One trial. Without k, all that the strategy returns is kept."""
        selection = Selection(self._services, selector, k, secrets, self._expendable)
        progress = Progress(list(range(len(self._deployment.microphones))))
        if self._latest is not None and self._latest[0] == selector:
            progress = self._latest[1].copy()  # a ranking made without k serves every k
        try:
            while True:
                try:
                    aligned = self._align(progress, k)
                    self._rank(progress, selection, aligned)
                    subset = self._keep(progress, selection, aligned)
                    return self._stream(progress, aligned, subset)
                except NodesLost as lost:
                    self._drop(progress, lost)
        except TrialFailed as error:
            return Failure(str(error), progress.warnings)

    def _align(self, progress: Progress, k: int | None) -> Aligned:
        self._require(progress, k)
        if progress.aligned is None:
            progress.aligned, lost = self._services.requests.align(progress.alive, progress.ledger)
            self._drop(progress, NodesLost(lost, "align"))
            self._require(progress, k)
            if progress.aligned.levels[progress.alive[0]] == 0:
                name = self._deployment.microphones[progress.alive[0]]
                raise TrialFailed(f"the reference {name} is silent; set another `reference`")
        return progress.aligned

    def _rank(self, progress: Progress, selection: Selection, aligned: Aligned) -> None:
        """Run the strategy, unless its ranking is at hand and still long enough."""
        known, selector = progress.ranking, selection.selector
        used_up = (
            known is not None and progress.thinned and known.order.shape[1] < (selection.k or 1)
        )
        if progress.fault is not None or (known is not None and not used_up):
            return
        try:
            ranking = selection.rank(progress.alive, aligned, progress.ledger)
        except TrialFailed as error:
            progress.ranking, progress.fault = None, str(error)
        else:
            progress.ranking, progress.thinned = ranking, False
            progress.select_seconds += ranking.seconds
            progress.link_seconds_to_selection = progress.ledger.link_seconds
            progress.warnings += ranking.warnings
        if not selector.takes_k and (self._latest is None or self._latest[0] != selector):
            self._latest = selector, progress.copy()

    def _keep(self, progress: Progress, selection: Selection, aligned: Aligned) -> Indices:
        """The reference and the best k - 1 others, as (row, k)."""
        if progress.ranking is None:
            raise TrialFailed(progress.fault)
        k, order = selection.k, progress.ranking.order
        if k is not None and order.shape[1] < k:
            raise TrialFailed(
                f"{selection.selector.code.place}: the strategy returned too few microphones: "
                f"{order.shape[1]} with the reference, and k is {k}"
            )
        silent = [index for index in progress.alive if aligned.levels[index] == 0]
        if silent:
            names = ", ".join(self._deployment.microphones[index] for index in silent)
            progress.warnings.append(f"silent, and so ranked last: {names}")
            if k is not None:  # even a microphone that the strategy left out is of more use
                order = np.array([[*row, *np.setdiff1d(progress.alive, row)] for row in order])
            last = np.argsort(np.isin(order, silent), axis=1, kind="stable")
            order = np.take_along_axis(order, last, axis=1)
        return order[:, :k]

    def _stream(self, progress: Progress, aligned: Aligned, subset: Indices) -> Outcome:
        services, ledger, rate = self._services, progress.ledger, self._deployment.sample_rate
        services.requests.confirm(np.unique(subset).tolist(), ledger)
        rows = np.column_stack([subset[:, 0], np.sort(subset[:, 1:], axis=1)])
        bins = self._deployment.processing.alignment.stft.bins
        rows = np.broadcast_to(rows, (bins, rows.shape[1]))
        signals = services.subsets.receive(aligned, [rows], "stream", ledger)
        started, reused = time.perf_counter(), ledger.reused_seconds
        try:
            output = services.subsets.output(rows, signals, ledger)
        except (FloatingPointError, MemoryError) as error:
            raise TrialFailed(f"WPE failed: {error}") from None
        return Outcome(
            audio=output.audio,
            costs=output.costs,
            subset=subset,
            traffic={key: size for key, size in ledger.traffic.items() if size},
            link_seconds_to_selection=progress.link_seconds_to_selection,
            link_seconds_to_output=ledger.link_seconds,
            select_seconds=progress.select_seconds,
            wpe_seconds=time.perf_counter() - started + ledger.reused_seconds - reused,
            delays={index: aligned.delays[index] / rate for index in signals},
            drifts_ppm={
                i: each.drift_ppm for i, each in signals.items() if each.drift_ppm is not None
            },
            warnings=[*progress.warnings, *self._losses(signals), *output.warnings],
        )

    def _drop(self, progress: Progress, lost: NodesLost) -> None:
        """Go on without these nodes: with the next in the ranking, or from the start."""
        nodes, reference = self._deployment.nodes, progress.alive[0]
        progress.alive = [index for index in progress.alive if nodes[index] not in lost.nodes]
        progress.warnings += [f"node {node} was lost at {lost.step}" for node in lost.nodes]
        if progress.alive and reference not in progress.alive:
            levels = progress.aligned.levels if progress.aligned else {}
            first = next((i for i in progress.alive if levels.get(i) != 0), progress.alive[0])
            progress.alive = [first, *sorted(set(progress.alive) - {first})]
            progress.aligned = progress.ranking = None
            name = self._deployment.microphones[first]
            progress.warnings.append(f"{name} is the new reference, and the trial began again")
        elif progress.alive and progress.ranking is not None:
            rows = [row[np.isin(row, progress.alive)] for row in progress.ranking.order]
            length = min(map(len, rows))
            order = np.array([row[:length] for row in rows])
            progress.ranking, progress.thinned = replace(progress.ranking, order=order), True

    def _require(self, progress: Progress, k: int | None) -> None:
        if len(progress.alive) < (k or 1):
            raise TrialFailed(
                f"too few nodes are left: they have {len(progress.alive)} microphones, "
                f"and the trial needs {k or 1}"
            )

    def _losses(self, signals: dict[int, Signal]) -> list[str]:
        """Some gaps are the rule on a lossy link. Many are worth a word."""
        return [
            f"{self._deployment.microphones[index]} lost {signal.lost_share:.0%} of its audio"
            for index, signal in signals.items()
            if signal.lost_share >= 0.25
        ]
