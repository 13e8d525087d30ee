"""Means and ratios with 95% intervals, by a jackknife over clusters of dependent values."""

from dataclasses import dataclass
from math import isnan

import numpy as np

from asn_sim.dsp.arrays import Indices, Real

FEWEST_CLUSTERS = 5


@dataclass(frozen=True, slots=True)
class Estimate:
    """A value. With under `FEWEST_CLUSTERS` clusters it has no standard error and no interval."""

    value: float
    count: int  # of the values that it rests on
    clusters: int
    standard_error: float | None
    margin: float | None  # half of the interval's width

    @property
    def interval(self) -> tuple[float, float] | None:
        return None if self.margin is None else (self.value - self.margin, self.value + self.margin)

    def excludes_zero(self, among: int = 1) -> bool:
        """Whether zero is outside the interval, widened if this is the largest `among` several."""
        if self.standard_error is None:
            return False
        return abs(self.value) > self.standard_error * float(_quantile(self.clusters, among))


def means(values: Real, groups: Indices, clusters: Indices) -> list[Estimate | None]:
    """Each group's mean, leaving out NaN. Groups and clusters are numbered from 0."""
    return ratios(values, np.ones(len(values)), groups, clusters)


def ratios(
    numerators: Real, denominators: Real, groups: Indices, clusters: Indices, smallest: float = 0.0
) -> list[Estimate | None]:
    """Each group's `r = sum(numerators) / sum(denominators)`, leaving out pairs with a NaN.

    With `r[c]` the ratio without cluster `c` of `n`, the variance is
    `(n - 1) / n * sum((r[c] - r)^2)`. The interval is Student's with `n - 1` degrees of freedom.
    A group gives None unless its mean denominator is above `smallest`.
    """
    if not len(groups):
        return []
    size, stride = int(groups.max()) + 1, int(clusters.max()) + 1
    known = np.isfinite(numerators) & np.isfinite(denominators)
    cells, cell = np.unique(groups[known] * stride + clusters[known], return_inverse=True)
    owner = cells // stride
    terms = numerators[known], denominators[known], np.ones(len(cell))
    by_cluster = np.array([np.bincount(cell, term) for term in terms], dtype=float)
    totals = np.array([np.bincount(owner, sums, size) for sums in by_cluster], dtype=float)

    value = _ratio(totals, smallest)
    left_out = _ratio(totals[:, owner] - by_cluster, smallest)
    n = np.bincount(owner, minlength=size)
    squares = np.bincount(owner, (left_out - value[owner]) ** 2, size)
    error = np.where(n >= FEWEST_CLUSTERS, np.sqrt(squares * (n - 1) / np.maximum(n, 1)), np.nan)
    margin = error * _quantile(np.maximum(n, 2))
    columns = (column.tolist() for column in (value, totals[2].astype(int), n, error, margin))
    return list(map(_estimate, *columns))


def _ratio(sums: Real, smallest: float) -> Real:
    numerator, denominator, count = sums
    return numerator / np.where(denominator > smallest * count, denominator, np.nan)


def _quantile(clusters: int | Indices, among: int = 1) -> Real:
    """Student's t for a two-sided 95% interval, with Bonferroni's correction `among` several."""
    from scipy.special import stdtrit

    return stdtrit(clusters - 1, 1 - 0.025 / among)


def _estimate(value: float, count: int, n: int, error: float, margin: float) -> Estimate | None:
    if isnan(value):
        return None
    if isnan(error):
        return Estimate(value, count, n, None, None)
    return Estimate(value, count, n, error, margin)
