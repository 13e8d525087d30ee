"""A of `dsp.dereverberation.normal_equations`, most of WPE's time, for several subsets at once.

Along a diagonal of one pair of microphones, every entry sums the same products of two samples,
and only the real weights shift:

    entry[j] = sum over t of product[t] * weight[t - j]

So each product is formed once, for all entries and for all subsets that hold the pair.

Where the precision allows, the sums go by blocks of five frames and five entries (Toom-Cook).
Five products are the coefficients of a polynomial P. They meet nine weights u[q], which can be
written as the sum over nine points x of U(x) x^q. Then entry i of the block is the sum over the
points of x^(4 - i) P(x) U(x), and nine multiplications do the work of 25. With blocks of one,
these are the plain sums.
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from asn_sim.dsp.arrays import Indices, Real
from asn_sim.dsp.fast import lanes
from asn_sim.dsp.fast.compiling import inlined, kernel
from asn_sim.dsp.fast.kernels import SPARE, Four, four_dots
from asn_sim.dsp.fast.lanes import conjugate, load, multiply_add, store, zero_like
from asn_sim.dsp.settings import PAPER_FLOOR, WpeSettings, floor_of

BLOCK = 5
STRETCH = 128  # blocks at a time, so that their products stay in the nearest caches


def block_of(settings: WpeSettings) -> int:
    """In a block, the rounding error of the largest weight reaches frames with the smallest.

    The paper's numerics can afford that: they have float64, and a floor that bounds the weights.
    """
    return BLOCK if settings.numerics == "paper" and floor_of(settings) >= PAPER_FLOOR else 1


class Correlator:
    """`signal` is (microphone, sample, part, lane), padded as `kernels` describes.

    `subsets` is (subset, k) rows of it. A subset's matrix is the same to the bit in any company.
    """

    def __init__(self, signal: Real, frames: int, subsets: Indices, settings: WpeSettings) -> None:
        self._signal, self._taps, self._block = signal, settings.taps, block_of(settings)
        self._places = np.full((len(signal), len(subsets)), -1)
        self._places[subsets, np.arange(len(subsets))[:, None]] = np.arange(subsets.shape[1])
        self._powers, self._inverse = _tables(self._block, signal.dtype)

        points, shifts = 2 * self._block - 1, -(-self._taps // self._block)
        self._blocks = -(-(frames + self._taps - 1) // self._block)
        span = shifts + self._blocks  # zeros come first, for the shifts to reach back to
        self._padded = lanes.zeros((self._block * span + points,), signal.dtype)
        self._frames = self._padded[self._block * (shifts + 1) - 1 :][:frames]
        self._weights = lanes.zeros((len(subsets), points * span), signal.dtype)
        self._products = lanes.zeros((points * min(STRETCH, self._blocks), 2), signal.dtype)
        self._sums = lanes.zeros((points * (len(subsets) * shifts + SPARE), 2), signal.dtype)

    def __call__(self, weights: Sequence[Real], matrices: Real) -> None:
        """Fill each subset's lower triangle. `weights` are each subset's own, or one for all."""
        for own, transformed in zip(weights, self._weights, strict=False):
            self._frames[:] = own[: len(self._frames)]
            _transform(self._padded, self._block, self._inverse, transformed)
        signal, lane_count = self._signal, self._signal.shape[-1]
        _correlate(
            (signal.reshape(-1, 2, lane_count), signal.shape[1], self._taps, self._places),
            (self._weights.reshape(-1, lane_count), len(weights) == 1),
            (self._block, self._blocks, self._powers),
            (self._products, self._sums),
            matrices.reshape(-1, 2, lane_count),
        )


@cache
def _tables(block: int, precision: np.dtype[Any]) -> tuple[Real, Real]:
    """x^i as (point, i < block), and what takes u to U as (point, q); flat, and in every lane.

    The points are 0 and pairs of +x and -x, at even steps of arctan(x), which loses few digits.
    """
    count = 2 * block - 1
    positive = np.tan(np.pi * np.arange(1, block) / count)
    powers = np.vander([0, *np.outer(positive, [1, -1]).ravel()], count, increasing=True)
    tables = lanes.zeros((count * block,), precision), lanes.zeros((count**2,), precision)
    tables[0][:] = powers[:, :block].reshape(-1, 1)
    tables[1][:] = np.linalg.inv(powers.T).reshape(-1, 1)
    return tables


@kernel
def _transform(padded: Real, block: int, inverse: Real, out: Real) -> None:
    """U as (point, block)."""
    points = 2 * block - 1
    span = len(out) // points
    for point in range(points):
        for b in range(span):
            total = zero_like(load(padded, 0))
            for q in range(points):
                total = total + load(inverse, point * points + q) * load(padded, b * block + q)
            store(out, point * span + b, total)


@kernel
def _correlate(
    layout: tuple[Real, int, int, Indices],
    weighting: tuple[Real, bool],
    blocking: tuple[int, int, Real],
    room: tuple[Real, Real],
    matrices: Real,
) -> None:
    """For each pair of microphones and each diagonal of their block: sum once, and hand out.

    `places` is (microphone, subset): the microphone's place in the subset, or -1.
    """
    (signal, length, taps, places), (weights, shared) = layout, weighting
    (block, blocks, _), (microphones, subsets) = blocking, places.shape
    span, size = len(weights) // (subsets * (2 * block - 1)), len(matrices) // subsets
    holders, rows = np.zeros(subsets, np.intp), np.zeros(subsets * taps + SPARE, np.intp)
    order = (places.max() + 1) * taps
    for pair in range(microphones**2):
        m, other = divmod(pair, microphones)
        held = _find_holders(places, m, other, holders)
        for lag in range(0 if other == m else 1 - taps, taps if held else -taps):
            row, column, entries = max(lag, 0), max(-lag, 0), taps - abs(lag)
            shifts, items = -(-entries // block), 0
            for holder in range(1 if shared else held):
                end = span if shared else (holders[holder] * (2 * block - 1) + 1) * span
                for shift in range(shifts):  # an item is a block of entries under one W
                    rows[items] = end - blocks - shift
                    items += 1
            samples = signal, m * length + row, other * length + column
            _sum_diagonal(samples, (weights, span, rows, items), blocking, room)
            for holder in range(held):
                subset, item = holders[holder], 0 if shared else holder * shifts
                at = subset * size + (places[m, subset] * taps + row) * order
                at += places[other, subset] * taps + column
                _store_diagonal(
                    (room[1], item, items + SPARE), blocking, entries, matrices, at, order
                )


@inlined
def _find_holders(places: Indices, m: int, other: int, holders: Indices) -> int:
    """List the subsets that have this pair in their lower triangle, and count them."""
    held = 0
    for subset in range(len(holders)):
        holders[held] = subset
        held += 0 <= places[other, subset] <= places[m, subset]
    return held


@inlined
def _sum_diagonal(
    samples: tuple[Real, int, int],
    weighting: tuple[Real, int, Indices, int],
    blocking: tuple[int, int, Real],
    room: tuple[Real, Real],
) -> None:
    """`sums` (point, item): over all blocks, P(x) U(x). An item's U starts at its `rows` entry."""
    (signal, left, right), (weights, span, rows, items) = samples, weighting
    (block, blocks, powers), (products, sums) = blocking, room
    points, width = 2 * block - 1, items + SPARE
    for i in range(points * width):
        store(sums, i, zero_like(load(sums, 0)))
    for start in range(0, blocks, STRETCH):
        count, first = min(STRETCH, blocks - start), start * block
        _evaluate(signal, left + first, right + first, count, powers, products)
        for point in range(points):
            for item in range(0, items, 4):
                u, at = point * span + start, point * width + item
                starts = u + rows[item], u + rows[item + 1], u + rows[item + 2], u + rows[item + 3]
                dots = _wanted_dots(weights, starts, products, point * count, count, items - item)
                for i in range(4):
                    store(sums, at + i, load(sums, at + i) + dots[i])


@inlined
def _store_diagonal(
    summed: tuple[Real, int, int],
    blocking: tuple[int, int, Real],
    entries: int,
    matrices: Real,
    at: int,
    order: int,
) -> None:
    """Turn one subset's sums, from its first item on, into the diagonal that starts `at`."""
    (sums, item, width), (block, _, powers) = summed, blocking
    for shift in range(-(-entries // block)):
        for i in range(min(block, entries - shift * block)):
            store(matrices, at, _entry(sums, item + shift, width, powers, block, i))
            at += order + 1


@inlined
def _evaluate(signal: Real, left: int, right: int, count: int, powers: Real, out: Real) -> None:
    """P as (point, block). The points +x and -x share P's even and odd half."""
    if len(powers) == 1:
        for t in range(count):
            store(out, t, _product(signal, left + t, right + t))
        return
    for b in range(count):
        i, j = left + BLOCK * b, right + BLOCK * b
        p0, p1 = _product(signal, i, j), _product(signal, i + 1, j + 1)
        p2, p3 = _product(signal, i + 2, j + 2), _product(signal, i + 3, j + 3)
        p4 = _product(signal, i + 4, j + 4)
        store(out, b, p0)
        for point in range(1, 2 * BLOCK - 1, 2):
            x, square = load(powers, point * BLOCK + 1), load(powers, point * BLOCK + 2)
            even = multiply_add(square, multiply_add(square, p4, p2), p0)
            odd = multiply_add(square, p3, p1) * x
            store(out, point * count + b, even + odd)
            store(out, (point + 1) * count + b, even - odd)


@inlined
def _product(signal: Real, left: int, right: int) -> Any:
    sample = load(signal, right)
    return multiply_add(conjugate(load(signal, left)), sample, zero_like(sample))


@inlined
def _wanted_dots(
    weights: Real, starts: Four, products: Real, first: int, count: int, wanted: int
) -> Any:
    """The compiler makes four copies of the loop, and drops from each the sums that are unused."""
    if wanted > 3:
        return four_dots(weights, starts, products, first, count, False)
    if wanted == 3:
        a, b, c, _ = four_dots(weights, starts, products, first, count, False)
        return a, b, c, c
    if wanted == 2:
        a, b, _, _ = four_dots(weights, starts, products, first, count, False)
        return a, b, b, b
    a, _, _, _ = four_dots(weights, starts, products, first, count, False)
    return a, a, a, a


@inlined
def _entry(sums: Real, item: int, width: int, powers: Real, block: int, i: int) -> Any:
    """Entry i of a block, from its sum at each point."""
    total = zero_like(load(sums, 0))
    for point in range(2 * block - 1):
        power = load(powers, (point + 1) * block - 1 - i)
        total = multiply_add(power, load(sums, point * width + item), total)
    return total
