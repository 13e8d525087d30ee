"""A node: it holds its own microphones' audio, and answers requests."""

import time
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from asn_sim.dsp.arrays import Real
from asn_sim.dsp.delays import EXCERPT_SECONDS, estimate_delay, speech_start
from asn_sim.dsp.sketch import Sketch
from asn_sim.dsp.stft import shift
from asn_sim.network.programs import Program, unpack_program
from asn_sim.network.settings import Deployment
from asn_sim.network.transport.codecs import FULL_SCALE, encode_audio
from asn_sim.network.transport.messages import decode, encode
from asn_sim.plugins.code import describe_fault

SILENCE = 1e-9  # of full scale; all that is left below it is the rounding of the simulation


@dataclass(frozen=True)
class Reply:
    """`blocks` go over the link. The rest is for the user, and no part of the simulation."""

    blocks: list[bytes]
    fault: str | None = None
    warnings: tuple[str, ...] = ()
    seconds: float = 0.0  # that a real node would compute for it


class Node:
    """A request is [verb, *arguments]. Microphones go by their index in the deployment."""

    def __init__(self, name: str, recordings: dict[int, Real], deployment: Deployment) -> None:
        self._recordings, self._deployment = recordings, deployment
        self._link = deployment.link(name)
        self._alignment = deployment.processing.alignment
        self._delays: dict[tuple[int, int], int] = {}  # by reference and microphone

    def answer(self, request: bytes, program: Program | None = None) -> Reply:
        verb, *arguments = decode(request)
        match verb:
            case "excerpt":
                return Reply([encode(self._excerpt(*arguments))])
            case "align":
                return Reply([encode(self._align(*arguments))])
            case "statistic" if program is not None:
                return self._statistic(program, *arguments)
            case "sketch":
                return self._sketch(*arguments)
            case "audio":
                return self._audio(*arguments)
            case "chosen":
                return Reply([encode(True)])
        raise ValueError(f"a node cannot answer {verb!r}")

    def _excerpt(self, reference: int) -> list[Any]:
        """The reference's first second of speech, as the request that makes all nodes align."""
        audio, deployment = self._recordings[reference], self._deployment
        margin = round(deployment.processing.offset_bound * deployment.sample_rate)
        start = speech_start(audio, deployment.sample_rate, margin)
        excerpt = audio[start : start + round(EXCERPT_SECONDS * deployment.sample_rate)]
        scale = (FULL_SCALE - 1) / max(float(np.abs(excerpt).max()), 1e-30)
        return ["align", reference, start, np.rint(excerpt * scale).astype("<i2")]

    def _align(self, reference: int, start: int, excerpt: Real) -> list[list[Any]]:
        """Each microphone's delay in samples, and its level."""
        reach, rate = self._deployment.reach, self._deployment.sample_rate
        answers = []
        for index, audio in self._recordings.items():
            delay = 0 if index == reference else estimate_delay(excerpt, start, audio, reach, rate)
            self._delays[reference, index] = delay
            level = np.sqrt(np.mean(np.square(audio, dtype=float)))
            answers.append([delay, np.float32(level if level > SILENCE else 0)])
        return answers

    def _sketch(self, reference: int, index: int, bins: list[int], start: int, stop: int) -> Reply:
        started, audio = time.perf_counter(), self._recordings[index].astype(np.float64)
        spectra = self._alignment.spectra(audio, self._delays[reference, index])
        sketch = Sketch(self._alignment.stft, tuple(bins), range(start, stop)).cut(spectra)
        seconds = time.perf_counter() - started
        return Reply([encode(sketch)], seconds=seconds)

    def _audio(self, index: int) -> Reply:
        audio, link = self._recordings[index], self._link
        blocks = encode_audio(audio, link.codec, self._deployment.sample_rate, link.opus_kbps)
        return Reply(blocks)

    def _statistic(self, program: Program, reference: int, given: bytes, data: bytes) -> Reply:
        results, seconds = [], 0.0
        with program.code.running() as doubts, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                for index, audio in self._recordings.items():
                    # Unpacked anew, so that what it changes does not reach the next microphone.
                    function = unpack_program(program, decode(data))
                    advance = self._alignment.advance(self._delays[reference, index])
                    aligned = shift(audio.astype(np.float64), advance)
                    arguments, started = decode(given), time.perf_counter()
                    result = function(aligned, self._deployment.sample_rate, *arguments)
                    seconds += time.perf_counter() - started
                    results.append(np.asarray(result))
                    if results[-1].dtype.kind not in "biufc":
                        raise TypeError(f"a statistic must be numbers, not {result!r:.60}")
                    _check_range(results[-1])
            except (Exception, SystemExit) as error:
                return Reply([], fault=describe_fault(error, program.code.files))
        return Reply(
            [encode(results)],
            warnings=(*(str(each.message) for each in caught), *doubts),
            seconds=seconds,
        )


def _check_range(result: Real) -> None:
    """Values that cannot be told apart after the link would rank by index, unnoticed."""
    if result.dtype.kind in "fc" and result.size:
        single, largest = np.finfo(np.float32), float(np.abs(result).max())
        if np.isnan(largest):
            warnings.warn("a statistic has an invalid value, NaN", RuntimeWarning, stacklevel=1)
        elif 0 < largest < float(single.tiny) or float(single.max) < largest < np.inf:
            message = "a statistic is beyond the range of single precision; send its logarithm"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
