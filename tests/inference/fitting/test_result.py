"""What a fit holds beside its estimates: their covariance, the comparison of families, and its text."""

import dataclasses
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhawkes as jh
from jaxhawkes.core.covariance import Blocks
from tests.inference.fitting import cases
from tests.inference.fitting.cases import drawn, exponential, flat, quietly

TWO = drawn([0.3, 0.1], [[0.3, 0.4], [0.2, 0.3]], exponential(2.0), 6.0, n_paths=40)


def test_the_covariance_inverts_the_curvature():
    result = jh.fit(TWO)
    x, steps = flat(result.model), np.diag(1e-3 * flat(result.model))

    def value(x):
        return cases.log_likelihood(x[:2], x[2:6].reshape(2, 2), x[6], TWO)

    hessian = [
        [value(x + a + b) - value(x + a - b) - value(x - a + b) + value(x - a - b) for a in steps] for b in steps
    ]
    expected, errors = steps @ np.linalg.inv(-np.array(hessian) / 4) @ steps, flat(result.stderr)
    assert_allclose(result.covariance / np.outer(errors, errors), expected / np.outer(errors, errors), atol=2e-3)


def test_a_fit_that_was_pickled_without_a_covariance_finds_it_again():
    result = jh.fit(TWO, jh.Hawkes([1.0, 1.0], [[0.1, 0.1], [0.0, 0.1]], jh.Exponential(2.0)), fixed="decay")
    old = pickle.loads(pickle.dumps(result))
    del vars(old)["_entries"], vars(old)["_covariance"]
    assert result.compact_covariance.entries.tolist() == [0, 1, 2, 3, 5]
    assert_allclose(old.covariance, result.covariance, atol=1e-6)


def test_some_entries_of_a_covariance_are_taken_without_the_whole():
    draw, chosen = np.random.default_rng(0).normal, np.array([4, 0, 3])
    rows = np.array([0, 2, 4]), np.array([1]), np.array([3, 5])
    whole = Blocks(rows, tuple(draw(size=(len(k),) * 2) for k in rows), draw(size=(7, 2)), draw(size=(2, 2)))
    assert_allclose(whole.among(chosen).dense(), whole.dense()[np.ix_(chosen, chosen)])


def test_the_other_sign_of_a_signed_weight_is_not_called_fixed():
    result, up, down = jh.fit(TWO), np.array([[0, 0.2], [0, 0]]), np.array([[0.4, 0], [0, 0]])
    model, stderr = (
        tree._replace(branching=up * share, inhibition=jh.Inhibition(0.0)._replace(weights=down * share))
        for tree, share in ((result.model, 1), (result.stderr, 0.1))
    )
    lines = dataclasses.replace(result, model=model, stderr=stderr).table().splitlines()
    last = [line.split()[-1] for line in lines if line.startswith(("branching", "inhibition"))]
    assert last == ["(inhibits)", "0.02", "fixed", "fixed", "0.04", "(excites)", "fixed", "fixed"]


def test_the_covariance_keeps_a_profiles_mean():
    events = drawn(1.0, 0.5, exponential(2.0), 400.0, factor=lambda t: np.where(t % 20 < 5, 1.0, 1 / 3))
    result = jh.fit(events, profile=jh.Periodic([0.0, 5.0, 20.0], [1.0, 1.0]))
    assert_allclose(np.diag(result.covariance) ** 0.5, flat(result.stderr))
    assert_allclose(result.covariance[:, -2:] @ [0.25, 0.75], 0, atol=1e-4)  # The gauge's give is 5e-3.


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("delays", "best"),
    [(lambda rng, n: 1e-4 * rng.pareto(0.3, n), "power_law"), (lambda rng, n: rng.gamma(3.0, 0.1, n), "gamma")],
)
def test_auto_takes_the_lowest_aic(delays, best):
    events = drawn(0.5, 0.5, delays, 1700.0)
    result, alone = quietly(events, "auto"), jh.fit(events, best)
    assert len(result.compared) == 6 and result.aic == min(row.aic for row in result.compared)
    assert result.compared[0].family.endswith(best) and "exponential_mixture" in str(result)
    assert next(row.aic for row in result.compared if row.family == best) == alone.aic


def test_a_large_fit_prints_a_summary():
    result = quietly(drawn(np.full(9, 0.2), 0.5 * np.eye(9), exponential(2.0), 200.0))
    strongest = max((row for row in result.rows() if row[0].startswith("branching")), key=lambda row: row[1])[0]
    assert str(result) == result.summary() and len(str(result).splitlines()) < 30
    assert strongest in str(result) and "81 of branching" in str(result) and "decay" in str(result)
    assert all(label in result.table() for label, _, _ in result.rows())
