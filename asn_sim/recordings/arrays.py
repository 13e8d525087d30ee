"""Dereverberate a recording that is in memory."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from asn_sim.dsp.arrays import Real
from asn_sim.errors import InputError
from asn_sim.recordings.blocks import dereverberate_blocks
from asn_sim.recordings.preparation import DEFAULT_K, prepare
from asn_sim.recordings.track import Recording


@dataclass(frozen=True, eq=False)
class Dereverberated:
    """The result of `dereverberate`. `np.asarray` gives its audio."""

    audio: Real = field(repr=False)  # (sample,), at the reference's length and level
    sample_rate: int
    selected: list[int]  # rows of the input, the reference first
    warnings: list[str]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Real:
        return np.array(self.audio, dtype=dtype, copy=copy)


def dereverberate(audio: ArrayLike, sample_rate: int, k: int = DEFAULT_K) -> Dereverberated:
    """Select `k` microphones by group sparsity, and remove the first one's late reverberation.

    `audio` is (microphone, sample). The default `k` takes all microphones where there are fewer.
    """
    recording = _recording(np.atleast_2d(audio), sample_rate)
    microphones, warnings = prepare([recording], None if k == DEFAULT_K else k)
    output, filled = np.empty(recording.samples), 0
    for piece, found in dereverberate_blocks(microphones):
        output[filled : filled + len(piece)] = piece
        filled += len(piece)
        warnings += found
    selected = [microphone.index for microphone in microphones]
    return Dereverberated(output, recording.sample_rate, selected, list(dict.fromkeys(warnings)))


def _recording(audio: Real, sample_rate: int) -> Recording:
    if audio.ndim != 2 or audio.size == 0 or audio.dtype.kind not in "fiu":
        raise InputError(
            f"audio is {audio.dtype} of shape {audio.shape}; "
            "give real numbers as (microphone, sample)"
        )
    if audio.shape[0] > audio.shape[1]:
        raise InputError(f"audio has the shape {audio.shape}; transpose it to (microphone, sample)")
    if not np.isfinite([audio.min(), audio.max()]).all():
        raise InputError("audio holds NaN or infinite samples; replace them with zeros")
    if not float(sample_rate).is_integer():
        raise InputError(f"sample_rate is {sample_rate}; give a whole number of hertz")
    return Recording(
        names=[f"microphone {index}" for index in range(len(audio))],
        sample_rate=int(sample_rate),
        samples=audio.shape[1],
        read=lambda start, stop: audio[:, start:stop].astype(np.float64),
    )
