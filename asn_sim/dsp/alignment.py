"""Ways to give each microphone its own prediction delay, by advancing its signal."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from asn_sim.dsp.arrays import Complex, Real
from asn_sim.dsp.stft import Stft, shift

Method = Literal["samples", "crossband", "frames", "none"]

DEFAULT_CROSSBANDS = 5  # the fewest whose error on speech is under -40 dB
DEFAULT_STFT = Stft()


@dataclass(frozen=True)
class Alignment:
    stft: Stft = DEFAULT_STFT
    method: Method = "samples"
    crossbands: int = DEFAULT_CROSSBANDS  # neighbours on each side

    def advance(self, delay: int) -> int:
        """By how many samples this method moves a microphone that is `delay` samples late."""
        if self.method == "frames":
            return round(delay / self.stft.hop) * self.stft.hop
        return 0 if self.method == "none" else delay

    def whole_hops(self, delay: int) -> int:
        """The share of `advance` that any method may leave to where a stretch is cut."""
        return self.advance(delay) // self.stft.hop * self.stft.hop

    def spectra(self, audio: Real, delay: int) -> Complex:
        """One microphone's aligned (frequency, frame)."""
        if self.method == "crossband" and delay != 0:
            return advance_spectra(self.stft.analyse(audio), delay, self.stft, self.crossbands)
        return self.stft.analyse(audio, self.advance(delay))


def advance_spectra(spectra: Complex, advance: int, stft: Stft, crossbands: int) -> Complex:
    """Advance a signal on its STFT (frequency, frame), by crossband filters.

    With K = frame, s = advance - D * hop, and the windows w (analysis) and v (synthesis):

        Y[k, n] = sum_D sum_{|d| <= crossbands} c_D[d] exp(2 pi j (k - d) s / K) X[k - d, n + D]
        c_D[d]  = sum_i w[i] v[i + s] exp(-2 pi j d i / K) / K

    The sum over d is a convolution along frequency. It is done as a product in time, so its cost
    does not grow with `crossbands`.
    """
    frames = np.fft.irfft(spectra, stft.frame, axis=0)
    advanced = np.zeros_like(frames)
    nearest, reach = advance // stft.hop, stft.frame // stft.hop + 1
    for later in range(nearest - reach, nearest + reach + 1):
        rest = advance - later * stft.hop
        if abs(rest) < stft.frame:
            filters = np.fft.rfft(stft.window * shift(stft.synthesis_window, rest))
            filters[crossbands + 1 :] = 0
            taper = np.fft.irfft(filters, stft.frame)
            advanced += taper[:, None] * np.roll(shift(frames, later), -rest, axis=0)
    return np.fft.rfft(advanced, axis=0)
