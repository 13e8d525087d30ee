"""What the fusion center makes of the signals that it receives: decoded, synchronised, aligned."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from asn_sim.dsp.arrays import Complex, Mask, Real
from asn_sim.dsp.drift import drift_of_spectra, estimate_drift, phase_ramp, undo_drift
from asn_sim.dsp.settings import precision_of
from asn_sim.dsp.sketch import Sketch
from asn_sim.dsp.stft import shift
from asn_sim.network.exchange import Exchange
from asn_sim.network.settings import Deployment, Processing, Step
from asn_sim.network.transport.codecs import block_samples, decode_block
from asn_sim.network.transport.links import Stream


@dataclass(frozen=True)
class Signal:
    """One microphone, on the reference's clock."""

    spectra: Complex  # (frequency, frame)
    gaps: Mask  # (sample,), aligned
    lost_share: float  # of its samples, on the link
    drift_ppm: float | None  # None where it was not estimated


def signals_from_audio(
    exchange: Exchange, microphones: Sequence[int], frames: range, step: Step
) -> list[Signal]:
    """The whole band in these frames, made from just the audio that they need."""
    deployment, aligned, reference = exchange.deployment, exchange.aligned, exchange.reference
    wanted = {
        index: _blocks(deployment, index, aligned.delays[index], frames)
        for index in _with_reference(exchange, microphones)
    }
    streams = exchange.audio(wanted, step)

    def decoded(index: int) -> tuple[Real, Mask]:
        with exchange.center.watch.counting(False):
            return _decode(deployment, index, streams[index], wanted[index])

    def process(index: int) -> Signal:
        (audio, lost), delay, drift = decoded(index), aligned.delays[index], None
        if _drifts(exchange, index):
            rate, bound = deployment.sample_rate, deployment.processing.drift_bound_ppm
            drift = estimate_drift(decoded(reference)[0], shift(audio, delay), rate, bound)
            delay -= round(aligned.start * drift * 1e-6)  # that much had drifted by the excerpt
        return _aligned_signal(deployment.processing, audio, lost, delay, drift, frames)

    keys = [(reference, index, frames) for index in microphones]
    return exchange.shared(exchange.center.signals, keys, lambda new: (process(k[1]) for k in new))


def spectra_from_sketches(
    exchange: Exchange, microphones: Sequence[int], sketch: Sketch
) -> list[Complex]:
    """Each microphone's (bin, frame), with the drift that the sketch itself shows undone."""
    deployment, needed = exchange.deployment, _with_reference(exchange, microphones)
    sketches = dict(zip(needed, exchange.sketches(needed, sketch), strict=True))
    frequencies = sketch.stft.frequencies(deployment.sample_rate)[list(sketch.bins)]
    hop, bound = sketch.stft.hop / deployment.sample_rate, deployment.processing.drift_bound_ppm
    for index in (each for each in needed if _drifts(exchange, each)):
        with exchange.center.watch.counting(True):
            reference, own = sketches[exchange.reference], sketches[index]
            drift = drift_of_spectra(reference, own, frequencies, hop, bound)
            sketches[index] = own * phase_ramp(frequencies, np.arange(own.shape[1]) * hop, drift)
    return [_in_precision(sketches[index], deployment.processing) for index in microphones]


def _drifts(exchange: Exchange, index: int) -> bool:
    nodes, bound = exchange.deployment.nodes, exchange.deployment.processing.drift_bound_ppm
    return bound > 0 and nodes[index] != nodes[exchange.reference]


def _with_reference(exchange: Exchange, microphones: Sequence[int]) -> list[int]:
    """Drift can only be estimated against the reference's signal."""
    drifting = any(_drifts(exchange, index) for index in microphones)
    return list(dict.fromkeys([*[exchange.reference] * drifting, *microphones]))


def _blocks(deployment: Deployment, index: int, delay: int, frames: range) -> range:
    """The blocks of a microphone's audio that these frames need."""
    start, stop, stft = 0, deployment.samples, deployment.stft
    if frames != deployment.frames:
        advance = deployment.processing.alignment.advance(delay)
        start = max(frames.start * stft.hop + advance - 2 * stft.frame, 0)
        stop = min(frames.stop * stft.hop + advance + stft.frame, stop)
    size = block_samples(deployment.link(deployment.nodes[index]).codec, deployment.sample_rate)
    return range(start // size, -(-stop // size))


def _decode(deployment: Deployment, index: int, stream: Stream, blocks: range) -> tuple[Real, Mask]:
    """The audio with zeros for all that is missing, and the samples that the link lost."""
    codec = deployment.link(deployment.nodes[index]).codec
    size = block_samples(codec, deployment.sample_rate)
    audio, lost = np.zeros(deployment.samples), np.zeros(deployment.samples, bool)
    for block in blocks:
        span = slice(block * size, (block + 1) * size)
        if block in stream.blocks:
            audio[span] = decode_block(stream.blocks[block], codec)
        else:
            lost[span] = True
    return audio, lost


def _aligned_signal(
    processing: Processing, audio: Real, lost: Mask, delay: int, drift: float | None, frames: range
) -> Signal:
    lost_share = float(lost.mean())
    if drift is not None:
        audio = undo_drift(audio, drift)
        sources = np.rint(np.arange(len(lost)) * (1 + drift * 1e-6)).astype(int)
        lost = lost[np.minimum(sources, len(lost) - 1)]
    advance = processing.alignment.advance(delay)
    gaps = shift(lost, advance)
    if processing.offset_bound > 0:  # a node that started late has not heard the start
        gaps |= ~shift(np.ones_like(lost), advance)
    spectra = processing.alignment.spectra(audio, delay)[:, frames.start : frames.stop]
    return Signal(_in_precision(spectra, processing), gaps, lost_share, drift)


def _in_precision(spectra: Complex, processing: Processing) -> Complex:
    return np.ascontiguousarray(spectra, np.result_type(precision_of(processing.wpe), np.complex64))
