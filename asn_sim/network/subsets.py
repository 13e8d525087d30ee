"""WPE on subsets of the microphones, run once for a scene whichever trials ask."""

import time
from dataclasses import dataclass

import numpy as np

from asn_sim.dsp.arrays import Complex, Indices, Mask, Real
from asn_sim.dsp.fast.dereverberation import Fit, cautions, run_subsets, run_wpe, take_subset
from asn_sim.dsp.gaps import bridged
from asn_sim.dsp.settings import precision_of
from asn_sim.network.exchange import Aligned
from asn_sim.network.ledger import Ledger, Memo
from asn_sim.network.settings import Deployment, Step
from asn_sim.network.signals import Signal, Signals

KEPT_OUTPUT_BYTES = 256 << 20
KEPT_FILTER_BYTES = 128 << 20


@dataclass(frozen=True)
class Output:
    audio: Real
    costs: Real  # (frequency,)
    warnings: tuple[str, ...]
    saved_seconds: float  # by taking the filters from a search


class Subsets:
    """A subset is (frequency, k) indices into the deployment: the reference, then rising."""

    def __init__(self, deployment: Deployment, signals: Signals) -> None:
        self._deployment, self._signals = deployment, signals
        self._processing = deployment.processing
        self._costs = Memo()
        self._outputs = Memo(capacity=max(KEPT_OUTPUT_BYTES // (4 * deployment.samples), 1))
        self._fits: dict[tuple[int, ...], Fit] = {}
        self._filter_room = KEPT_FILTER_BYTES
        self._run_seconds: dict[int, float] = {}  # of WPE on its own, which depend on k alone

    def costs(self, aligned: Aligned, subsets: list[Indices], ledger: Ledger) -> Real:
        """(subset, frequency)."""
        by_key = {_key(subset): subset for subset in subsets}
        signals = self.receive(aligned, list(by_key.values()), "share", ledger)

        company = self._company(signals)

        def compute(keys: list[tuple[bytes, object]]) -> list[Real]:
            spectra, usable, rows = self._stack(signals, aligned.reference)
            missing = [by_key[key] for key, _ in keys]
            keeps = company is None and self._reserve_filters(missing)
            chosen = [renumbered(subset, rows) for subset in missing]
            fits = run_subsets(spectra, chosen, self._processing.wpe, usable, keeps)
            if keeps:
                self._fits.update(zip((tuple(each[0]) for each in missing), fits, strict=True))
            return [fit.costs for fit in fits]

        keys = [(_key(subset), company) for subset in subsets]
        return np.array(self._costs.get_all(keys, ledger, compute))

    def output(self, subset: Indices, signals: dict[int, Signal], ledger: Ledger) -> Output:
        def compute() -> Output:
            spectra, usable, rows = self._stack(signals, subset[0, 0])
            settings, k = self._processing.wpe, subset.shape[1]
            # The first run of each size is done in full, to know what to bill the others.
            fit = self._searched(subset) if k in self._run_seconds else None
            started = time.perf_counter()
            result = run_wpe(take_subset(spectra, rows[subset]), settings, usable, fit)
            seconds = time.perf_counter() - started
            self._run_seconds.setdefault(k, seconds)
            frames = spectra.shape[2] if usable is None else int(usable.sum())
            stft, samples = self._processing.alignment.stft, self._deployment.samples
            return Output(
                stft.synthesise(result.output, samples).astype(np.float32),
                result.costs,
                tuple(cautions(k, frames, settings, result.raised)),
                0.0 if fit is None else self._run_seconds[k] - seconds,
            )

        output = self._outputs.get(_key(subset), ledger, compute)
        ledger.reused_seconds += output.saved_seconds
        return output

    def receive(
        self, aligned: Aligned, subsets: list[Indices], step: Step, ledger: Ledger
    ) -> dict[int, Signal]:
        """All the audio of every microphone in these subsets."""
        used = sorted({index for subset in subsets for index in np.unique(subset).tolist()})
        signals = self._signals.from_audio(aligned, used, self._signals.frames, step, ledger)
        return dict(zip(used, signals, strict=True))

    def _reserve_filters(self, subsets: list[Indices]) -> bool:
        """Filters are kept while they fit, for subsets that are the same in every bin."""
        settings = self._processing.wpe
        numbers = sum(subset.size for subset in subsets) * settings.taps
        size = numbers * 2 * precision_of(settings).itemsize
        if size > self._filter_room or any(len(_distinct_rows(each)) > 1 for each in subsets):
            return False
        self._filter_room -= size
        return True

    def _searched(self, subset: Indices) -> Fit | None:
        """Each bin's filter, if a search has already solved every one of them."""
        costs, raised, filters = [], [], []
        for frequency, row in enumerate(subset):
            if (fit := self._fits.get(tuple(row))) is None or fit.filters is None:
                return None
            costs.append(fit.costs[frequency])
            raised.append(fit.raised[frequency])
            filters.append(fit.filters[frequency])
        return Fit(np.array(costs), np.array(raised), np.array(filters))

    def _company(self, signals: dict[int, Signal]) -> tuple[int, ...] | None:
        """The microphones that bridge each other's gaps, where there are any."""
        skipping = self._processing.skip_gaps and any(each.gaps.any() for each in signals.values())
        return tuple(signals) if skipping else None

    def _stack(
        self, signals: dict[int, Signal], reference: int
    ) -> tuple[Complex, Mask | None, Indices]:
        """The spectra, the frames that WPE may learn from, and each microphone's row."""
        rows = np.zeros(len(self._deployment.microphones), np.intp)
        rows[list(signals)] = np.arange(len(signals))
        spectra = np.stack([signal.spectra for signal in signals.values()], axis=1)
        if self._company(signals) is None:
            return spectra, None, rows
        stft, gaps = self._processing.alignment.stft, [each.gaps for each in signals.values()]
        return bridged(spectra, gaps, stft), ~stft.touching(signals[reference].gaps), rows


def _distinct_rows(subset: Indices) -> Indices:
    return subset[:1] if (subset == subset[0]).all() else subset


def renumbered(subset: Indices, rows: Indices) -> Indices:
    """rows[subset], without a copy for every bin where they all have the same microphones."""
    return np.broadcast_to(rows[_distinct_rows(subset)], subset.shape)


def _key(subset: Indices) -> bytes:
    return np.append(subset.shape[1], _distinct_rows(subset)).astype(np.uint16).tobytes()
