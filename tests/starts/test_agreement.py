"""The two exact starts agree on more than counts, and their paths are stationary within the window."""

from functools import cache

import jax
import numpy as np
import pytest
from scipy import stats

import jaxhawkes as jh
from tests.drawing import LEVEL, REJECTED, asymmetric, keys, mean_p_value, paths_of

HORIZON, BINS = 3.0, 4


@cache
def drawn(name):
    with jax.enable_x64(True):
        starts = {"ancestral": jh.Ancestral(), "tilted": jh.Tilted(0.15), "short burn-in": jh.Empty(1.0)}
        paths = paths_of(keys(40_000, seed=list(starts).index(name)), asymmetric(), HORIZON, starts[name], 96)
        assert paths.ok.all(), paths.status.message
        return np.asarray(paths.times), np.asarray(paths.types)


def binned(name):
    """`[path, bin, type]`."""
    times, types = drawn(name)
    path, place = np.nonzero(types >= 0)
    counts = np.zeros((len(times), BINS, 3))
    np.add.at(counts, (path, (times[path, place] * BINS / HORIZON).astype(int), types[path, place]), 1)
    return counts


def first_events(name):
    return np.minimum(drawn(name)[0][:, 0], HORIZON)


def first_gaps(name):
    times = drawn(name)[0][:, :2]
    return np.diff(times[np.isfinite(times[:, 1])])[:, 0]


def products(name):
    """Their means are the covariances between all types and bins."""
    with jax.enable_x64(True):
        means = np.asarray(jh.stationary_rates(asymmetric())) * HORIZON / BINS
    centred = (binned(name) - means).reshape(-1, BINS * 3)
    rows, columns = np.triu_indices(BINS * 3)
    return centred[:, rows] * centred[:, columns]


def same_law(statistic):
    return lambda other: stats.ks_2samp(statistic("ancestral"), statistic(other)).pvalue


def same_covariances(other):
    return mean_p_value(products("ancestral") - products(other), 0)


@pytest.mark.parametrize("compare", [same_law(first_events), same_law(first_gaps), same_covariances])
@pytest.mark.thorough
def test_the_exact_starts_agree_and_a_short_burn_in_does_not(compare):
    assert compare("tilted") > LEVEL
    assert compare("short burn-in") < 1e-6


def ends_p_value(name):
    """The first bin of half of the paths against the last bin of the others."""
    totals = np.minimum(binned(name).sum(2), 8).astype(int)
    table = [np.bincount(totals[::2, 0]), np.bincount(totals[1::2, -1])]
    return stats.chi2_contingency(table).pvalue


@pytest.mark.thorough
def test_the_first_and_last_bins_have_one_law():
    assert ends_p_value("ancestral") > LEVEL
    assert ends_p_value("tilted") > LEVEL
    assert ends_p_value("short burn-in") < REJECTED
