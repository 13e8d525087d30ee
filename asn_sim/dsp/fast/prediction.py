"""The steps of `dsp.dereverberation.wpe_of_bin` on a few bins at once, one for each lane."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from asn_sim.dsp.arrays import Complex, Indices, Mask, Real
from asn_sim.dsp.fast import kernels, lanes
from asn_sim.dsp.fast.correlation import Correlator
from asn_sim.dsp.fast.kernels import SPARE
from asn_sim.dsp.settings import WpeSettings, precision_of, row_gains, weights_of


def checked_spectra(spectra: ArrayLike) -> Complex:
    """Refuse what is not a finite (frequency, microphone, frame) array."""
    array = np.asarray(spectra)
    if array.ndim != 3 or array.size == 0:
        raise ValueError(f"spectra must be (frequency, microphone, frame), not {array.shape}")
    if not all(np.isfinite(row).all() for row in array):
        raise ValueError("spectra hold NaN or infinity")
    return array


def checked_usable(usable: ArrayLike | None, frames: int) -> Mask:
    """By default all frames are usable."""
    mask = np.ones(frames, bool) if usable is None else np.array(usable, bool)
    if mask.shape != (frames,):
        raise ValueError(f"usable must be {(frames,)}, for each frame, not {mask.shape}")
    return mask


def bin_groups(bins: int, settings: WpeSettings) -> Iterator[slice]:
    """Split the bins into groups that fill the lanes."""
    count = lanes.lane_count(precision_of(settings))
    return (slice(start, min(start + count, bins)) for start in range(0, bins, count))


class Prediction:
    """Predicts the reference's frame from the past of all microphones: x[0] = X g + d.

    Takes (bin, microphone, frame) and scales each row by its gain. Frames that are not `usable`
    get no weight. Vectors and matrices are in the layout of `lanes`.
    """

    def __init__(self, spectra: Complex, settings: WpeSettings, usable: Mask | None = None) -> None:
        self.bins, microphones, self.frames = spectra.shape
        self.settings, self.precision = settings, precision_of(settings)
        self.taps, self.order = settings.taps, microphones * settings.taps
        self.gains = row_gains(spectra, settings)
        self._usable = usable

        rounded = -(-self.frames // 4) * 4
        past = settings.delay + self.taps - 1
        self._length = past + rounded + self.taps + SPARE
        signal = self.signal = self.zeros(microphones, self._length, 2)
        lanes.pack(spectra * self.gains[..., None], signal[:, past : past + self.frames])
        self._signal = signal.reshape(-1, *signal.shape[2:])
        self.target = signal[0, past : past + rounded]
        self.weights = self.zeros(rounded)
        self._frames = self.zeros(rounded, 2)

    def zeros(self, *shape: int) -> Real:
        return lanes.zeros(shape, self.precision)

    def new_matrix(self, *leading: int) -> Real:
        return self.zeros(*leading, (self.order + SPARE) * self.order, 2)

    def correlator(self, subsets: Indices) -> Correlator:
        """What forms A for these (subset, k) microphones together."""
        return Correlator(self.signal, self.frames, subsets, self.settings)

    @cached_property
    def _own_correlator(self) -> Correlator:
        return self.correlator(np.arange(self.order // self.taps)[None])

    def power(self, output: Real) -> Real:
        """|d|^2 as (frame, lane)."""
        return output[: self.frames, 0] ** 2 + output[: self.frames, 1] ** 2

    def reweight(self, output: Real) -> None:
        """Set W from the output d."""
        self.weights[: self.frames] = weights_of(self.power(output), self.settings)
        if self._usable is not None:
            self.weights[: self.frames] *= self._usable[..., None]

    def covariance(self, matrix: Real) -> Real:
        """Fill the lower triangle of `matrix` with A = X^H W X."""
        self._own_correlator([self.weights], matrix)
        return matrix

    def cross_covariance(self) -> Real:
        """b = X^H W x[0]."""
        vector = self.zeros(self.order, 2)
        self._frames[:] = self.target
        kernels.project(self._signal, self._length, self.taps, self.weights, self._frames, vector)
        return vector

    def multiply(self, filters: Real, out: Real) -> None:
        """out = A g without forming A, in time linear in the number of microphones."""
        kernels.predict(self._signal, self._length, self.taps, filters, self._frames)
        kernels.project(self._signal, self._length, self.taps, self.weights, self._frames, out)

    def output(self, filters: Real) -> Real:
        """d = x[0] - X g."""
        kernels.predict(self._signal, self._length, self.taps, filters, self._frames)
        return self.target - self._frames

    def solve(self, matrix: Real, loading: Real, trace: Real | None = None) -> Real:
        """g = (A + loading * trace * I)^-1 b, with A's own trace unless another is given.

        `matrix` holds A, and is used up. Where the factorisation fails, that lane's `loading` is
        raised in place until it succeeds.
        """
        vector, filters = self.cross_covariance(), self.zeros(self.order, 2)
        diagonal = matrix[: self.order**2 : self.order + 1, 0]
        while True:
            diagonal += loading * (diagonal.sum(axis=0) if trace is None else trace)
            diagonal[diagonal == 0] = 1  # a silent microphone: its filter stays zero
            kernels.solve(matrix, vector, filters)
            failed = ~np.isfinite(filters).all(axis=(0, 1))
            if not failed.any():
                return filters
            if loading[failed].min() >= 1:
                raise FloatingPointError("WPE overflows with this p and floor")
            loading[failed] = np.maximum(100 * loading[failed], 100 * np.finfo(self.precision).eps)
            self.covariance(matrix)
