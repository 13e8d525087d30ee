"""FISTA's products with A = X^H W X for many microphones, by fast convolution along the frames.

Each microphone's frames are cut into overlapping blocks, which are transformed once (overlap-save).
A filter then takes one multiplication for each point of a block, and not one for each tap. The
points are the angles +-(2 k + 1) pi / size, so that each pair shares its cosines and sines.

The blocks outgrow the caches, so one pass over them does both X^H and the next X. Its plain twin
is `Prediction.multiply`.
"""

import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from asn_sim.dsp.arrays import Complex, Real
from asn_sim.dsp.fast import lanes
from asn_sim.dsp.fast.compiling import inlined, kernel
from asn_sim.dsp.fast.eigenvalue import largest_eigenvalue
from asn_sim.dsp.fast.kernels import SPARE, Step, four_dots, spaced, step_of_group
from asn_sim.dsp.fast.lanes import (
    conjugate,
    load,
    multiply_add,
    store,
    times_i,
    zero_like,
)
from asn_sim.dsp.fast.prediction import Prediction
from asn_sim.dsp.stft import shift

Layout = tuple[Real, Real, Real, Real]
"""The transformed blocks, the cosines and sines by point and by tap, and room for the points."""


def block_count(frames: int, taps: int) -> int:
    """Blocks of about three filters' length balance the transforms against the overlap."""
    return int(frames / (3 * taps) + 0.5)


class Convolver:
    def __init__(self, problem: Prediction) -> None:
        self._problem, taps, frames = problem, problem.taps, len(problem.weights)
        self._blocks = block_count(frames, taps)
        size = self._size = 4 * math.ceil((frames / self._blocks + taps - 1) / 4)
        self._hop = size - taps + 1
        angles = np.outer(np.arange(1, size, 2), [1, -1]).ravel() * np.pi / size
        turns = np.outer(np.arange(size), angles)
        transform = np.exp(-1j * turns).astype(np.result_type(problem.precision, np.complex64))
        self._forward, self._back = transform[: self._hop], transform[: self._hop].conj().T / size
        waves = np.stack([np.cos(turns[:taps, ::2]), np.sin(turns[:taps, ::2])], axis=2)
        table = waves.reshape(taps, size).astype(problem.precision)
        by_point, by_tap = table.T.ravel(), np.pad(table / size, [(0, SPARE), (0, 0)]).ravel()
        spectra = problem.zeros(len(problem.signal), size * self._blocks, 2)
        self._layout = (
            spectra.reshape(-1, *spectra.shape[2:]),
            by_point,
            by_tap,
            problem.zeros(size, 2),
        )
        self._product = problem.zeros(taps, 2)
        self._given, self._sums = problem.zeros(2, size * self._blocks, 2)
        for some in (slice(m, m + 16) for m in range(0, len(spectra), 16)):
            padded = shift(
                lanes.unpack(problem.signal[some]), 0, self._blocks * self._hop + taps - 1
            )
            blocks = sliding_window_view(padded, size, axis=2)[:, :, :: self._hop]
            points = (blocks.reshape(len(blocks), -1, size) @ transform).reshape(blocks.shape)
            lanes.pack(points.swapaxes(2, 3).reshape(*blocks.shape[:2], -1), spectra[some])

    def largest_eigenvalue(self) -> Real:
        """That of W^1/2 X X^H W^1/2, which is A's too."""
        roots, frames = np.sqrt(self._weights()), self._problem.zeros(self._blocks * self._hop, 2)

        def multiply(vector: Real, out: Real) -> None:
            self._sweep(lanes.unpack(vector) * roots, None)
            lanes.pack(self._predicted() * roots, out)

        return largest_eigenvalue(multiply, frames)

    def start_at(self, filters: Real) -> None:
        self._sums[:] = 0
        _filter_all(self._layout, filters, self._sums)

    def fista_step(self, step: Step) -> None:
        """As `kernels.fista_step`, and it finds A y itself."""
        self._sweep(self._predicted() * self._weights(), step)

    def _weights(self) -> Real:
        return shift(self._problem.weights.T, 0, self._blocks * self._hop)

    def _predicted(self) -> Complex:
        """X of the filters that came last, as (lane, frame)."""
        sums = lanes.unpack(self._sums).reshape(-1, self._size, self._blocks)
        return (sums.swapaxes(1, 2) @ self._back).reshape(len(sums), -1)

    def _sweep(self, frames: Complex, step: Step | None) -> None:
        blocks = frames.reshape(len(frames), self._blocks, self._hop) @ self._forward
        lanes.pack(blocks.swapaxes(1, 2).reshape(len(blocks), -1), self._given)
        self._sums[:] = 0
        _sweep(self._layout, self._given, self._product, step, self._sums)


@kernel
def _sweep(layout: Layout, given: Real, product: Real, step: Step | None, sums: Real) -> None:
    """For each microphone: X^H of what is `given`, FISTA's step if there is one, and X."""
    taps = len(product)
    for m in range(len(layout[0]) // len(sums)):
        _project(layout, m, given, product)
        if step is None:
            _filter(layout, m, product, 0, sums)
        else:
            step_of_group(step, m * taps, taps, product, 0)
            _filter(layout, m, step[1], m * taps, sums)


@kernel
def _filter_all(layout: Layout, filters: Real, sums: Real) -> None:
    for m in range(len(layout[0]) // len(sums)):
        _filter(layout, m, filters, m * len(layout[1]) // len(layout[3]), sums)


@inlined
def _filter(layout: Layout, m: int, filters: Real, start: int, sums: Real) -> None:
    """To `sums` (point, block), add each block's transform times that of the filter."""
    spectra, waves, _, points = layout
    size = len(points)
    taps, blocks = len(waves) // size, len(sums) // size
    for first in range(0, size, 4):
        dots = four_dots(waves, spaced(first * taps, taps), filters, start, taps, False)
        for pair in range(0, 4, 2):
            even, odd, at = dots[pair], times_i(dots[pair + 1]), (first + pair) * blocks
            for i in range(at, at + blocks):
                own, j = m * len(sums) + i, i + blocks
                store(sums, i, multiply_add(load(spectra, own), even + odd, load(sums, i)))
                store(sums, j, multiply_add(load(spectra, own + blocks), even - odd, load(sums, j)))


@inlined
def _project(layout: Layout, m: int, given: Real, out: Real) -> None:
    """The adjoint of `_filter`, over the number of points."""
    spectra, _, waves, points = layout
    size = len(points)
    taps, blocks = len(waves) // size - SPARE, len(given) // size
    for point in range(0, size, 2):
        up = down = zero_like(load(points, 0))
        for i in range(point * blocks, (point + 1) * blocks):
            own, j = m * len(given) + i, i + blocks
            up = multiply_add(conjugate(load(spectra, own)), load(given, i), up)
            down = multiply_add(conjugate(load(spectra, own + blocks)), load(given, j), down)
        store(points, point, up + down)
        store(points, point + 1, times_i(down - up))
    for first in range(0, taps, 4):
        dots = four_dots(waves, spaced(first * size, size), points, 0, size, False)
        for i in range(min(4, taps - first)):
            store(out, first + i, dots[i])
