"""WPE on subsets of the microphones, run once for a scene whichever trials ask.

A subset is (frequency, k) indices into the deployment: the reference, and then rising.
"""

import time
from dataclasses import dataclass

import numpy as np

from asn_sim.dsp.arrays import Complex, Indices, Mask, Real
from asn_sim.dsp.fast.dereverberation import Fit, cautions, run_subsets, run_wpe, take_subset
from asn_sim.dsp.gaps import bridged
from asn_sim.dsp.settings import precision_of
from asn_sim.network.exchange import Exchange
from asn_sim.network.fusion_center import FusionCenter
from asn_sim.network.settings import Deployment, Step
from asn_sim.network.signals import Signal, signals_from_audio


@dataclass(frozen=True)
class Output:
    audio: Real
    costs: Real  # (frequency,)
    warnings: tuple[str, ...]
    saved_seconds: float  # by taking the filters from a search


def receive(exchange: Exchange, subsets: list[Indices], step: Step) -> dict[int, Signal]:
    """All the audio of every microphone in these subsets."""
    used = sorted({index for subset in subsets for index in np.unique(subset).tolist()})
    signals = signals_from_audio(exchange, used, exchange.deployment.frames, step)
    return dict(zip(used, signals, strict=True))


def dereverberate(exchange: Exchange, subset: Indices, signals: dict[int, Signal]) -> Output:
    """WPE on the chosen subset, whose `signals` have been received."""
    center, deployment = exchange.center, exchange.deployment
    settings, k = deployment.processing.wpe, subset.shape[1]

    def compute(_: object) -> list[Output]:
        spectra, usable, rows = _stack(deployment, signals, exchange.reference)
        # The first run of each size is done in full, to know what to bill the others.
        fit = _searched(center, subset) if k in center.run_seconds else None
        started = time.perf_counter()
        result = run_wpe(take_subset(spectra, rows[subset]), settings, usable, fit)
        seconds = time.perf_counter() - started
        center.run_seconds.setdefault(k, seconds)
        saved = 0.0 if fit is None else center.run_seconds[k] - seconds
        frames = spectra.shape[2] if usable is None else int(usable.sum())
        audio = deployment.stft.synthesise(result.output, deployment.samples).astype(np.float32)
        warnings = tuple(cautions(k, frames, settings, result.raised))
        return [Output(audio, result.costs, warnings, saved)]

    (output,) = exchange.shared(center.outputs, [_key(subset)], compute)
    exchange.reused_seconds += output.saved_seconds
    return output


def costs(exchange: Exchange, subsets: list[Indices]) -> Real:
    """WPE's cost as (subset, frequency). The filters are kept for `dereverberate`, if they fit."""
    center, deployment = exchange.center, exchange.deployment
    by_key = {_key(subset): subset for subset in subsets}
    signals = receive(exchange, list(by_key.values()), "share")
    company = _company(deployment, signals)

    def compute(keys: list[tuple[bytes, object]]) -> list[Real]:
        spectra, usable, rows = _stack(deployment, signals, exchange.reference)
        missing = [by_key[key] for key, _ in keys]
        keeps = company is None and _reserve_filters(center, missing)
        chosen = [renumbered(subset, rows) for subset in missing]
        fits = run_subsets(spectra, chosen, deployment.processing.wpe, usable, keeps)
        if keeps:
            center.fits.update(zip((tuple(each[0]) for each in missing), fits, strict=True))
        return [fit.costs for fit in fits]

    keys = [(_key(subset), company) for subset in subsets]
    return np.array(exchange.shared(center.costs, keys, compute))


def renumbered(subset: Indices, rows: Indices) -> Indices:
    """rows[subset], without a copy for every bin where they all have the same microphones."""
    return np.broadcast_to(rows[_distinct_rows(subset)], subset.shape)


def _reserve_filters(center: FusionCenter, subsets: list[Indices]) -> bool:
    """Filters are kept while they fit, for subsets that are the same in every bin."""
    settings = center.deployment.processing.wpe
    numbers = sum(subset.size for subset in subsets) * settings.taps
    size = numbers * 2 * precision_of(settings).itemsize
    if size > center.filter_room or any(len(_distinct_rows(each)) > 1 for each in subsets):
        return False
    center.filter_room -= size
    return True


def _searched(center: FusionCenter, subset: Indices) -> Fit | None:
    """Each bin's filter, if a search has already solved every one of them."""
    if any(tuple(row) not in center.fits for row in subset):
        return None
    fits = [center.fits[tuple(row)] for row in subset]
    by_bin = [(e.costs[f], e.raised[f], e.filters[f], e.output[f]) for f, e in enumerate(fits)]
    return Fit(*map(np.array, zip(*by_bin, strict=True)))


def _company(deployment: Deployment, signals: dict[int, Signal]) -> tuple[int, ...] | None:
    """The microphones that bridge each other's gaps, where there are any."""
    skipping = deployment.processing.skip_gaps and any(s.gaps.any() for s in signals.values())
    return tuple(signals) if skipping else None


def _stack(
    deployment: Deployment, signals: dict[int, Signal], reference: int
) -> tuple[Complex, Mask | None, Indices]:
    """The spectra, the frames that WPE may learn from, and each microphone's row."""
    rows = np.zeros(len(deployment.microphones), np.intp)
    rows[list(signals)] = np.arange(len(signals))
    spectra = np.stack([signal.spectra for signal in signals.values()], axis=1)
    if _company(deployment, signals) is None:
        return spectra, None, rows
    stft, gaps = deployment.stft, [each.gaps for each in signals.values()]
    return bridged(spectra, gaps, stft), ~stft.touching(signals[reference].gaps), rows


def _distinct_rows(subset: Indices) -> Indices:
    return subset[:1] if (subset == subset[0]).all() else subset


def _key(subset: Indices) -> bytes:
    return np.append(subset.shape[1], _distinct_rows(subset)).astype(np.uint16).tobytes()
