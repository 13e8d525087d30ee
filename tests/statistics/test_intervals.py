import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from asn_sim.statistics.intervals import means, ratios


def one_group(size):
    return np.zeros(size, int)


@given(st.integers(5, 40), st.integers(0, 99))
def test_independent_values_get_students_interval(size, seed):
    values = np.random.default_rng(seed).normal(size=size)
    [mean] = means(values, one_group(size), np.arange(size))
    assert mean.interval == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())
    assert mean.standard_error == pytest.approx(stats.sem(values))


@given(st.integers(0, 99))
def test_ratios_equal_a_literal_jackknife(seed):
    rng = np.random.default_rng(seed)
    groups, clusters = rng.integers(3, size=200), rng.integers(8, size=200)
    top, bottom = rng.normal(size=200), rng.uniform(0.5, 2, 200)
    top[::7] = bottom[::11] = np.nan
    for group, found in enumerate(ratios(top, bottom, groups, clusters)):
        used = (groups == group) & ~np.isnan(top + bottom)
        ratio = top[used].sum() / bottom[used].sum()
        rests = [used & (clusters != cluster) for cluster in set(clusters[used])]
        squares = [(top[rest].sum() / bottom[rest].sum() - ratio) ** 2 for rest in rests]
        assert (found.count, found.clusters) == (used.sum(), len(rests))
        assert found.value == pytest.approx(ratio)
        assert found.standard_error**2 == pytest.approx((len(rests) - 1) * np.mean(squares))


def test_copies_within_a_cluster_do_not_narrow_the_interval():
    values = np.random.default_rng(0).normal(size=6)
    [once] = means(values, one_group(6), np.arange(6))
    [copied] = means(np.tile(values, 10), one_group(60), np.tile(np.arange(6), 10))
    assert copied.interval == pytest.approx(once.interval)


def test_under_five_clusters_give_a_mean_but_no_interval():
    [mean] = means(np.arange(40.0) + 100, one_group(40), np.arange(40) % 4)
    assert (mean.value, mean.interval, mean.excludes_zero()) == (119.5, None, False)


def test_a_group_without_values_has_no_estimate():
    assert means(np.full(6, np.nan), np.arange(6) % 2, np.arange(6)) == [None, None]


def test_a_ratio_whose_denominator_rests_on_one_cluster_has_no_interval():
    [ratio] = ratios(np.ones(6), np.eye(6)[0], one_group(6), np.arange(6))
    assert (ratio.value, ratio.interval) == (6, None)
