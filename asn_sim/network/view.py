"""The `network` that a strategy is given. `strategies.interface.Network` documents it."""

import copy
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from asn_sim.dsp.arrays import Complex, Real
from asn_sim.dsp.fast.dereverberation import checked_subset
from asn_sim.dsp.sketch import Sketch, choose_bins, choose_frames
from asn_sim.network.exchange import Aligned, Requests
from asn_sim.network.ledger import Ledger, Memo
from asn_sim.network.programs import fingerprint, pack_program
from asn_sim.network.settings import Deployment
from asn_sim.network.signals import Signals
from asn_sim.network.subsets import Subsets, renumbered
from asn_sim.plugins.code import Code

Result = TypeVar("Result")


@dataclass(frozen=True)
class Services:
    """The parts of the fusion center that outlive a trial."""

    deployment: Deployment
    requests: Requests
    signals: Signals
    subsets: Subsets
    computed: Memo


class NetworkView:
    """The microphones that are `alive`, renumbered from 0, with each call billed to `ledger`."""

    def __init__(
        self,
        services: Services,
        alive: list[int],
        aligned: Aligned,
        ledger: Ledger,
        code: Code,
        most_subsets: int,
    ) -> None:
        deployment = services.deployment
        self._services, self._alive, self._aligned = services, np.array(alive), aligned
        self._sharing = False
        self._own_ledger, self._code, self._most_subsets = ledger, code, most_subsets
        self._stft, self._subsets_asked = deployment.processing.alignment.stft, 0
        self.microphones = [deployment.microphones[index] for index in alive]
        self.nodes = [deployment.nodes[index] for index in alive]
        known = deployment.positions
        self.positions: Real | None = None if known is None else np.array(known)[alive]
        self.sample_rate = deployment.sample_rate
        self.frequencies = self._stft.frequencies(self.sample_rate)
        self.wpe = deployment.processing.wpe

    def __reduce__(self) -> Any:
        """A statistic that captures the network gets just its free attributes on the nodes."""
        free = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        return SimpleNamespace, (), free

    def delays(self) -> Real:
        return np.array([self._aligned.delays[index] for index in self._alive]) / self.sample_rate

    def statistic(self, function: Callable[..., ArrayLike], given: Any = None) -> Real:
        program, data = pack_program(function, self._code)
        arguments = [[] if given is None else [given], data]
        alive = self._alive.tolist()
        results = self._services.requests.statistic(alive, program, arguments, self._ledger)
        if len(shapes := {np.shape(result) for result in results}) > 1:
            raise ValueError(f"a statistic must have one shape, not {sorted(shapes)}")
        return np.stack(results)

    def spectra(
        self,
        microphones: ArrayLike | None = None,
        bins: ArrayLike | None = None,
        seconds: float | None = None,
    ) -> Complex:
        chosen, sketch = self._chosen(microphones), self.sketch(bins, seconds)
        signals, aligned, ledger = self._services.signals, self._aligned, self._ledger
        if len(set(sketch.bins)) < self._stft.bins:
            return np.stack(signals.from_sketches(aligned, chosen, sketch, ledger), axis=1)
        whole = signals.from_audio(aligned, chosen, sketch.frames, "share", ledger)
        return np.stack([signal.spectra[list(sketch.bins)] for signal in whole], axis=1)

    def costs(self, subsets: Iterable[ArrayLike]) -> Real:
        checked, bins = [], self._stft.bins
        for subset in subsets:
            self._subsets_asked += 1
            if self._subsets_asked > self._most_subsets:
                raise ValueError(f"over {self._most_subsets} subsets; raise limits.subsets")
            indices = checked_subset(subset, bins, len(self._alive))
            checked.append(renumbered(indices, self._alive))
        if not checked:
            return np.empty((0, bins))
        return self._services.subsets.costs(self._aligned, checked, self._ledger)

    def sketch(self, bins: ArrayLike | None = None, seconds: float | None = None) -> Sketch:
        hop, total = self._stft.hop, len(self._services.signals.frames)
        frames = choose_frames(seconds, hop / self.sample_rate, self._aligned.start // hop, total)
        if len(frames) < (least := 2 * self.wpe.taps + self.wpe.delay):
            message = f"a sketch of {len(frames)} frames says little; the filter needs {least}"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        return Sketch(
            self._stft, choose_bins(bins, self._stft.frequencies(self.sample_rate)), frames
        )

    def once(self, function: Callable[..., Result], *arguments: Any) -> Result:
        key, ledger = (self._code.digest, fingerprint((function, arguments))), self._ledger
        self._sharing = True
        try:
            result = self._services.computed.get(key, ledger, lambda: function(*arguments))
        finally:
            self._sharing = False
        return copy.deepcopy(result)

    @property
    def _ledger(self) -> Ledger:
        if self._sharing:  # only the first trial would pay
            raise RuntimeError("a function in `once` cannot ask the network; pass it the answers")
        return self._own_ledger

    def _chosen(self, microphones: ArrayLike | None) -> list[int]:
        count = len(self._alive)
        indices = np.arange(count) if microphones is None else np.atleast_1d(microphones)
        valid = indices.ndim == 1 and indices.size and indices.dtype.kind in "iu"
        if not valid or indices.min() < 0 or indices.max() >= count:
            raise ValueError(f"microphones are indices from 0 to {count - 1}, not {microphones!r}")
        return self._alive[indices].tolist()
