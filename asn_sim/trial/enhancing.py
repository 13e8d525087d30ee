"""From a choice of microphones to one signal, at the fusion center."""

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from asn_sim.dsp.arrays import Complex, Indices, Mask, Real
from asn_sim.dsp.fast.dereverberation import cautions, run_wpe
from asn_sim.network import subsets
from asn_sim.network.exchange import Aligned, Exchange
from asn_sim.network.fusion_center import FusionCenter
from asn_sim.network.settings import Deployment
from asn_sim.plugins.entry import Entry
from asn_sim.plugins.interface import Truth
from asn_sim.trial.calls import BadReturn, described, loaded
from asn_sim.trial.planned import PlannedTrial
from asn_sim.trial.rows import Choice, Finished, TrialDetails

if TYPE_CHECKING:
    from asn_sim.trial.scoring import Scorer

WPE = "asn_sim.methods.enhancers.wpe"  # the enhancer whose cost the strategies aim at


@dataclass(frozen=True)
class Output:
    audio: Real
    costs: list[float]  # of each bin, if the enhancer is WPE
    warnings: list[str]
    seconds: float


def enhance(
    center: FusionCenter, trial: PlannedTrial, choice: Choice, scorer: "Scorer | None"
) -> Finished:
    """A trial with its output, made once for all that have its subset and enhancer."""
    deployment, subset, entry = center.deployment, np.array(choice.subset), trial.enhancer
    aligned = Aligned(choice.start, dict(choice.delays))
    exchange = Exchange.after_streaming(center, choice.subset[0][0], aligned)
    signals = subsets.receive(exchange, [subset], "stream")
    # Sorted, a subset gives the same bits whichever strategy chose it.
    rows = np.column_stack([subset[:, 0], np.sort(subset[:, 1:], axis=1)])
    by_bin = np.broadcast_to(rows, (deployment.stft.bins, rows.shape[1]))

    def compute(_: object) -> list[Output]:
        truth = scorer.truth(rows) if scorer and "truth" in entry.needs else None
        spectra, usable = subsets.gathered(deployment, signals, by_bin)
        return [_output(center, entry, by_bin, spectra, usable, truth)]

    (output,) = exchange.shared(center.outputs, [(entry.digest, subsets.key_of(by_bin))], compute)
    names, rate = deployment.microphones, deployment.sample_rate
    row = choice.measured | {
        "status": "ok",
        "warnings": [*choice.measured["warnings"], *output.warnings],
        "cost": float(np.mean(output.costs)) if output.costs else None,
        "wpe_seconds": output.seconds,
    }
    details = TrialDetails(
        costs=[float(f"{cost:.7g}") for cost in output.costs],
        choices=np.broadcast_to(subset, by_bin.shape).tolist()
        if trial.entry.per_frequency
        else None,
        traffic=choice.traffic,
        delays={names[index]: delay / rate for index, delay in choice.delays},
        drifts_ppm={names[i]: s.drift_ppm for i, s in signals.items() if s.drift_ppm is not None},
    )
    return Finished(trial.digest, row, details, output.audio)


def _output(
    center: FusionCenter,
    entry: Entry,
    subset: Indices,
    spectra: Complex,
    usable: Mask,
    truth: Truth | None,
) -> Output:
    deployment, k, is_wpe = center.deployment, subset.shape[1], entry.code.module == WPE
    settings, reference = deployment.processing.wpe, spectra[:, 0].copy()
    said: list[str] = []
    # The first run of each size is done in full, to know what to bill the others.
    if is_wpe and k in center.run_seconds and (fit := subsets.searched(center, subset)):
        result, seconds = run_wpe(spectra, settings, None, fit).output, center.run_seconds[k]
        said = cautions(k, spectra.shape[2], settings, fit.raised)
    else:
        offered = {"spectra": spectra, "sample_rate": deployment.sample_rate, "wpe": settings}
        offered |= {"usable": usable, "truth": truth}
        if "audio" in entry.needs:
            offered["audio"] = deployment.stft.synthesise(spectra, deployment.samples)
        with loaded(entry, center.expendable, said) as enhancer:
            started = time.perf_counter()
            returned = enhancer(**{name: offered[name] for name in entry.needs})
            seconds, result = time.perf_counter() - started, _checked(returned, deployment)
    if is_wpe:
        center.run_seconds.setdefault(k, seconds)
    costs = _costs(result, reference, settings.p).tolist() if is_wpe else []
    audio = result if result.ndim == 1 else deployment.stft.synthesise(result, deployment.samples)
    return Output(audio.astype(np.float32), costs, said, seconds)


def _checked(returned: Any, deployment: Deployment) -> Any:
    shapes = (deployment.stft.bins, len(deployment.frames)), (deployment.samples,)
    try:
        array = np.asarray(returned)
    except ValueError:
        raise BadReturn("rows of different lengths") from None
    if array.shape not in shapes or array.dtype.kind not in "iuf" + "c" * (array.ndim == 2):
        raise BadReturn(f"{described(returned)}, not spectra {shapes[0]} or real audio {shapes[1]}")
    if not np.abs(array).max() < 1e30:  # more would overflow in single precision
        raise BadReturn("NaN or infinite values")
    return array


def _costs(output: Complex, reference: Complex, p: float) -> Real:
    """`dsp.dereverberation.cost` of each bin. Where the reference is silent, it is 1."""
    after, before = (np.sum(np.abs(x).astype(float) ** p, axis=1) for x in (output, reference))
    return np.divide(after, before, out=np.ones(len(after)), where=before > 0) ** (1 / p)
