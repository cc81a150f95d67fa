import numpy as np
import pytest
from scipy import stats

import jaxhawkes as jh
from jaxhawkes.inference import summary as summary_module
from jaxhawkes.inference.summary import Summary, long_run_variances, rate_intervals
from jaxhawkes.sampling.pieces import Piece

RUNS = 2000


def piece(counts, complete=True):
    types = np.repeat(np.tile(np.arange(counts.shape[1]), len(counts)), counts.ravel())
    return Piece(
        0, counts.sum(1), np.ones(len(counts), int), {"times": np.zeros(len(types)), "types": types}, complete
    )


def whole_clusters(random, immigrants, branching, shape):
    """The counts of a process of one type whose delays are negligible, which are the most skewed."""
    totals = random.poisson(immigrants, shape).ravel()
    alive = np.flatnonzero(totals)
    generation = totals[alive]
    while len(alive):
        generation = random.poisson(branching * generation)
        totals[alive] += generation
        alive, generation = alive[generation > 0], generation[generation > 0]
    return totals.reshape(shape)


def test_moments_do_not_depend_on_the_pieces(monkeypatch):
    monkeypatch.setattr(summary_module, "_COUNTS_AT_ONCE", 12)
    counts = np.random.default_rng(0).geometric([0.5, 0.1, 0.02], (50, 3)) - 1
    summary = Summary(3)
    for part, complete in [(counts[:20], True), (counts[20:21] // 2, False), (-(-counts[20:21] // 2), True)]:
        summary.add(piece(part, complete))
    summary.add(piece(counts[21:]))
    table = np.column_stack([counts, counts.sum(1)])
    assert (summary.n_paths, summary.totals.tolist()) == (50, table.sum(0).tolist())
    np.testing.assert_allclose(summary.central_moments(), stats.moment(table, [2, 3]), rtol=1e-10)
    np.testing.assert_array_equal(summary.first_counts(), counts)


@pytest.mark.thorough
def test_long_run_variances_bound_the_exact_ones_and_are_their_limit(x64):
    model = jh.Hawkes([1.0, 0.5], [[0.2, 0.6], [0.0, 0.3]], jh.Exponential([[2, 3], [1, 4]]))
    bound = long_run_variances(np.asarray(model.branching), np.asarray(jh.stationary_rates(model)))
    short, long = (np.asarray(jh.count_covariance(model, horizon)) / horizon for horizon in (1.0, 1e5))
    assert (np.append(short.diagonal(), short.sum()) < bound).all()
    np.testing.assert_allclose(np.append(long.diagonal(), long.sum()), bound, rtol=1e-4)


def test_marks_add_to_the_long_run_variance():
    """A cluster of one type has variance (branching + branching² Var κ) / (1 - branching)³."""
    variance = long_run_variances(np.array([[0.5]]), np.array([2.0]), 3.0)
    np.testing.assert_allclose(variance, (0.5 + 0.25 * 3) * 8 + 4)


@pytest.mark.parametrize(
    ("immigrants", "branching", "n_paths", "student_fails"),
    [
        (0.17, 0.0, 1, True),
        (100.0, 0.5, 1, True),
        (0.3, 0.5, 10, True),
        (0.1, 0.9, 300, True),
        (2.0, 0.5, 400, False),
    ],
)
def test_intervals_cover_the_rate(immigrants, branching, n_paths, student_fails):
    """Coverage lies no more than four standard errors, 2 points, below 95%. Student's alone does not."""
    rate = immigrants / (1 - branching)
    counts = whole_clusters(np.random.default_rng(0), immigrants, branching, (RUNS, n_paths))
    # Each run stands as one type of a summary.
    summary = Summary(RUNS)
    summary.add(piece(counts.T))
    long_run = long_run_variances(np.array([[branching]]), np.array([rate]))[0]
    intervals = rate_intervals(summary, 1.0, long_run)
    errors = abs(counts.mean(1) - rate)
    assert (errors <= intervals.half_widths[:-1]).mean() > 0.93
    assert (errors <= intervals.half_widths[:-1] / 2).mean() < 0.93
    assert (intervals.from_paths[:-1].mean() < 0.5) == student_fails
    if n_paths > 1:
        student = stats.t.ppf(0.975, n_paths - 1) * stats.sem(counts, axis=1)
        assert ((errors <= student).mean() < 0.93) == student_fails
