"""What the fusion center makes of the signals that it receives: decoded, synchronised, aligned."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from asn_sim.dsp.arrays import Complex, Mask, Real
from asn_sim.dsp.drift import drift_of_spectra, estimate_drift, phase_ramp, undo_drift
from asn_sim.dsp.settings import precision_of
from asn_sim.dsp.sketch import Sketch
from asn_sim.dsp.stft import shift
from asn_sim.network.exchange import Aligned, Requests
from asn_sim.network.ledger import Ledger, Memo
from asn_sim.network.settings import Deployment, Step
from asn_sim.network.transport.codecs import block_samples, decode_block
from asn_sim.network.transport.links import Stream


@dataclass(frozen=True)
class Signal:
    """One microphone, on the reference's clock."""

    spectra: Complex  # (frequency, frame)
    gaps: Mask  # (sample,), aligned
    lost_share: float  # of its samples, on the link
    drift_ppm: float | None  # None where it was not estimated


class Signals:
    def __init__(self, deployment: Deployment, requests: Requests) -> None:
        self._deployment, self._requests = deployment, requests
        self._processing = deployment.processing
        self._stft = self._processing.alignment.stft
        self._precision = np.result_type(precision_of(self._processing.wpe), np.complex64)
        self._signals = Memo(capacity=2 * len(deployment.microphones))
        self.frames = range(self._stft.frame_count(deployment.samples))

    def from_audio(
        self,
        aligned: Aligned,
        microphones: Sequence[int],
        frames: range,
        step: Step,
        ledger: Ledger,
    ) -> list[Signal]:
        """The whole band in these frames, made from just the audio that they need."""
        needed = self._with_reference(aligned, microphones)
        wanted = {index: self._blocks(index, aligned.delays[index], frames) for index in needed}
        streams = dict(zip(wanted, self._requests.audio(wanted, step, ledger), strict=True))

        def process(key: tuple[int, int, range]) -> Signal:
            index = key[1]
            audio, lost = self._decode(index, streams[index], wanted[index])
            drift = None
            if self._drifts(aligned, index):
                first = aligned.reference
                reference = self._decode(first, streams[first], wanted[first])[0]
                rate, bound = self._deployment.sample_rate, self._processing.drift_bound_ppm
                drift = estimate_drift(reference, shift(audio, aligned.delays[index]), rate, bound)
            return self._align(audio, lost, aligned.delays[index], aligned.start, drift, frames)

        keys = [(aligned.reference, index, frames) for index in microphones]
        return self._signals.get_all(keys, ledger, lambda missing: map(process, missing))

    def from_sketches(
        self, aligned: Aligned, microphones: Sequence[int], sketch: Sketch, ledger: Ledger
    ) -> list[Complex]:
        """Each microphone's (bin, frame), with the drift that the sketch itself shows undone."""
        needed = self._with_reference(aligned, microphones)
        received = self._requests.sketches(aligned.reference, needed, sketch, ledger)
        sketches = dict(zip(needed, received, strict=True))
        frequencies = self._stft.frequencies(self._deployment.sample_rate)[list(sketch.bins)]
        hop, bound = self._stft.hop / self._deployment.sample_rate, self._processing.drift_bound_ppm
        for index in needed:
            if self._drifts(aligned, index):
                reference, own = sketches[aligned.reference], sketches[index]
                drift = drift_of_spectra(reference, own, frequencies, hop, bound)
                sketches[index] = own * phase_ramp(
                    frequencies, np.arange(own.shape[1]) * hop, drift
                )
        return [sketches[index].astype(self._precision) for index in microphones]

    def _drifts(self, aligned: Aligned, index: int) -> bool:
        nodes = self._deployment.nodes
        return self._processing.drift_bound_ppm > 0 and nodes[index] != nodes[aligned.reference]

    def _with_reference(self, aligned: Aligned, microphones: Sequence[int]) -> list[int]:
        """Drift can only be estimated against the reference's signal."""
        drifting = any(self._drifts(aligned, index) for index in microphones)
        return list(dict.fromkeys([*[aligned.reference] * drifting, *microphones]))

    def _block_size(self, index: int) -> int:
        codec = self._deployment.link(self._deployment.nodes[index]).codec
        return block_samples(codec, self._deployment.sample_rate)

    def _blocks(self, index: int, delay: int, frames: range) -> range:
        start, stop = 0, self._deployment.samples
        if frames != self.frames:
            advance = self._processing.alignment.advance(delay)
            start = max(frames.start * self._stft.hop + advance - 2 * self._stft.frame, 0)
            stop = min(frames.stop * self._stft.hop + advance + self._stft.frame, stop)
        return range(start // self._block_size(index), -(-stop // self._block_size(index)))

    def _decode(self, index: int, stream: Stream, blocks: range) -> tuple[Real, Mask]:
        """The audio with zeros for all that is missing, and the samples that the link lost."""
        codec = self._deployment.link(self._deployment.nodes[index]).codec
        size, samples = self._block_size(index), self._deployment.samples
        audio, lost = np.zeros(samples), np.zeros(samples, bool)
        for block in blocks:
            span = slice(block * size, (block + 1) * size)
            if block in stream.blocks:
                audio[span] = decode_block(stream.blocks[block], codec)
            else:
                lost[span] = True
        return audio, lost

    def _align(
        self, audio: Real, lost: Mask, delay: int, start: int, drift: float | None, frames: range
    ) -> Signal:
        lost_share, alignment = float(lost.mean()), self._processing.alignment
        if drift is not None:
            audio = undo_drift(audio, drift)
            sources = np.rint(np.arange(len(lost)) * (1 + drift * 1e-6)).astype(int)
            lost = lost[np.minimum(sources, len(lost) - 1)]
            delay -= round(start * drift * 1e-6)  # that much of it had drifted by the excerpt
        advance = alignment.advance(delay)
        gaps = shift(lost, advance)
        if self._processing.offset_bound > 0:  # a node that started late has not heard the start
            gaps |= ~shift(np.ones_like(lost), advance)
        kept = slice(frames.start, frames.stop)
        spectra = np.ascontiguousarray(alignment.spectra(audio, delay)[:, kept], self._precision)
        return Signal(spectra, gaps, lost_share, drift)
