"""The STFT with a periodic square-root Hann window, on NumPy alone so that nodes start quickly."""

from dataclasses import dataclass
from numbers import Integral
from typing import TypeVar

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from asn_sim.dsp.arrays import Complex, Mask, Real

Kind = TypeVar("Kind", bound=np.generic)


@dataclass(frozen=True)
class Stft:
    """`frame` and `hop` count samples. Frame n ends with sample (n + 1) * hop - 1."""

    frame: int = 1024
    hop: int = 256

    def __post_init__(self) -> None:
        if not all(isinstance(n, Integral) and n >= 1 for n in (self.frame, self.hop)):
            raise ValueError(f"frame and hop count samples, unlike {self.frame} and {self.hop}")

    @property
    def bins(self) -> int:
        return self.frame // 2 + 1

    @property
    def window(self) -> Real:
        return np.sin(np.pi * np.arange(self.frame) / self.frame)

    @property
    def synthesis_window(self) -> Real:
        """The analysis window, scaled so that the overlapping products sum to one."""
        phases = np.arange(self.frame) % self.hop
        return self.window / np.bincount(phases, self.window**2)[phases]

    def frequencies(self, sample_rate: float) -> Real:
        return np.fft.rfftfreq(self.frame, 1 / sample_rate)

    def frame_count(self, samples: int) -> int:
        return (samples + self.frame - 1) // self.hop

    def frames(self, audio: Real, advance: int = 0) -> Real:
        """A view (..., frame, sample) of `audio` (..., sample), moved `advance` samples earlier."""
        length = (self.frame_count(audio.shape[-1]) - 1) * self.hop + self.frame
        padded = shift(audio, advance - (self.frame - self.hop), length)
        return sliding_window_view(padded, self.frame, axis=-1)[..., :: self.hop, :]

    def analyse(self, audio: Real, advance: int = 0) -> Complex:
        """(..., sample) to (frequency, ..., frame), in the precision of `audio`."""
        audio = np.asarray(audio)
        windowed = self.frames(audio, advance) * self.window.astype(np.result_type(audio, "f4"))
        return np.moveaxis(np.fft.rfft(windowed), -1, 0)

    def synthesise(self, spectra: Complex, samples: int) -> Real:
        """(frequency, ..., frame) to (..., sample): the inverse of `analyse`."""
        if spectra.ndim < 2 or len(spectra) != self.bins:
            raise ValueError(f"spectra must be ({self.bins}, ..., frame), not {spectra.shape}")
        if self.hop >= self.frame:
            raise ValueError(f"frames of {self.frame} at a hop of {self.hop} leave samples out")
        frames = np.fft.irfft(np.moveaxis(spectra, 0, -1), self.frame) * self.synthesis_window
        *rows, count, _ = frames.shape
        hops = -(-self.frame // self.hop)
        audio = np.zeros((*rows, count + hops, self.hop))
        for index in range(hops):
            part = frames[..., index * self.hop : (index + 1) * self.hop]
            audio[..., index : index + count, : part.shape[-1]] += part
        return shift(audio.reshape(*rows, -1), self.frame - self.hop, samples)

    def touching(self, marked: Mask, advance: int = 0) -> Mask:
        """The frames that hold any of the marked samples."""
        return np.asarray(self.frames(marked.astype(np.float32), advance).any(axis=-1))


def shift(audio: NDArray[Kind], advance: int, length: int | None = None) -> NDArray[Kind]:
    """audio[..., advance : advance + length], with zeros for what lies outside."""
    length = audio.shape[-1] if length is None else length
    out = np.zeros((*audio.shape[:-1], length), audio.dtype)
    start, stop = max(advance, 0), min(advance + length, audio.shape[-1])
    if start < stop:
        out[..., start - advance : stop - advance] = audio[..., start:stop]
    return out
