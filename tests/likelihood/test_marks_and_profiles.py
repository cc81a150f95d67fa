"""The four functions with marks and profiles, against their definitions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhawkes as jh
from tests.likelihood import cases
from tests.likelihood.cases import quick

HORIZON = 20.0
TIMES, TYPES = cases.awkward_events(200, HORIZON)
AT = np.append(TIMES[np.inf > TIMES][:40], [-9.0, 0.0, 77.0])
MARKS = np.where(np.inf > TIMES, np.random.default_rng(2).integers(1, 4, len(TIMES)), np.nan)
ALPHA = np.array([1.0, 0.0, -0.5])
EDGES, FACTORS = np.array([-1.0, 0.5, 2.0]), np.array([[1.0, 3.0, 1.0], [0.5, 0.25, 0.5], [2.0, 1.0, 2.0]])

# Each law, and the impacts of `MARKS`.
LAWS = {
    "gutenberg_richter": (
        lambda: jh.GutenbergRichter(2.0, ALPHA, 1.0),
        np.exp(ALPHA[TYPES] * (MARKS - 1)) * (1 - ALPHA[TYPES] / 2),
    ),
    "pareto": (lambda: jh.ParetoMarks(1.0, 2.0, 1.0, 4.0), MARKS**2 / 4),
    "gamma": (lambda: jh.GammaMarks(2.0, 0.5, 1.0), (1 + MARKS) / 5),
    "empirical": (lambda: jh.EmpiricalMarks([1.0, 2.0, 3.0], [0.0, 1.0, 2.0]), MARKS - 1),
}


def with_integral(value):
    """The midpoint rule is exact, as the edges and the times all lie on its grid."""
    grid = np.arange(-10 * 32, 80 * 32 + 1) / 32
    totals = np.cumsum(value(grid - 1 / 64), 0) / 32
    return value, lambda t: totals[np.searchsorted(grid, t)] - totals[np.searchsorted(grid, 0)]


PROFILES = {
    "periodic lines": (
        lambda: jh.Periodic(EDGES, FACTORS),
        with_integral(lambda t: np.stack([np.interp((t + 1) % 3 - 1, EDGES, row) for row in FACTORS], 1)),
    ),
    "piecewise steps": (
        lambda: jh.Piecewise(4 * EDGES, [3.0, 0.5]),
        with_integral(lambda t: np.array([1, 3, 0.5, 1])[np.searchsorted(4 * EDGES, t, "right"), None]),
    ),
}


def model_of(kernel="exponential", law="gutenberg_richter", profile="periodic lines"):
    parts = {"marks": LAWS[law][0](), "profile": PROFILES[profile][0]()}
    return jh.Hawkes(cases.BASELINE, cases.BRANCHING, cases.KERNELS[kernel][0](), **parts)


def everything(model, marks, times=TIMES, types=TYPES, at=AT):
    return (
        jh.intensity(model, times, types, at, marks=marks),
        jh.compensator(model, times, types, at, marks=marks),
        jh.log_likelihood(model, times, types, HORIZON, marks=marks),
        jh.residuals(model, times, types, marks=marks),
    )


def evaluate(model, marks=MARKS):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        return [np.asarray(result) for result in quick(everything)(model, marks, TIMES, TYPES, AT)]


def assert_are_the_definitions(results, kernel, law, profile, rtol=1e-9):
    richer = LAWS[law][1], PROFILES[profile][1]
    expected = (
        cases.intensity(kernel, TIMES, TYPES, AT, *richer),
        cases.compensator(kernel, TIMES, TYPES, AT, *richer),
        cases.log_likelihood(kernel, TIMES, TYPES, HORIZON, *richer),
        cases.residuals(kernel, TIMES, TYPES, *richer),
    )
    for result, reference in zip(results, expected, strict=True):
        assert_allclose(result, reference, rtol=rtol, atol=rtol / 10)


@pytest.mark.thorough
def test_agrees_with_the_definitions(x64):
    assert_are_the_definitions(evaluate(model_of()), "exponential", "gutenberg_richter", "periodic lines")


@pytest.mark.thorough
@pytest.mark.parametrize(
    "case", [("other", "pareto", "piecewise steps"), ("exponential", "empirical", "piecewise steps")], ids="-".join
)
def test_known_events_agree_under_the_strict_settings(x64, case):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        results = everything(model_of(*case), MARKS)
    assert_are_the_definitions(results, *case)


@pytest.mark.thorough
def test_agrees_in_float32():
    case = "mixture", "gamma", "periodic lines"
    assert_are_the_definitions(evaluate(model_of(*case)), *case, rtol=5e-5)


@pytest.mark.thorough
def test_gradients_agree_with_differences(x64):
    def total(model):
        return sum(jnp.nansum(result) for result in everything(model, MARKS))

    model = model_of()
    cases.assert_is_gradient(
        quick(jax.grad(total))(model), lambda model: sum(map(np.nansum, evaluate(model))), model
    )


@pytest.mark.thorough
def test_padding_puts_no_nan_into_a_gradient(x64):
    """Whole blocks hold only padding, whose marks the law cannot give."""
    times, types, marks = (
        np.pad(field, (0, 20_000), constant_values=fill)
        for field, fill in [(TIMES, np.inf), (TYPES, -1), (MARKS, np.nan)]
    )
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        slopes = jax.grad(jh.log_likelihood)(model_of(law="pareto"), times, types, HORIZON, marks=marks)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


@pytest.mark.parametrize("mark", [np.nan, np.inf])
@pytest.mark.thorough
def test_a_traced_mark_without_an_impact_gives_nan(x64, mark):
    assert all(np.isnan(result).all() for result in evaluate(model_of(), np.append(mark, MARKS[1:])))


CALLS = {"intensity": [[1.0]], "compensator": [[1.0]], "log_likelihood": [1.0], "residuals": []}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize(
    ("law", "marks", "message"),
    [
        ("gutenberg_richter", None, "has GutenbergRichter marks; give the mark of each event as marks="),
        ("gutenberg_richter", [1.0], r"marks has shape \(1,\); it must be \(2,\)"),
        ("gutenberg_richter", [np.nan, 1.0], r"marks\[0\] is nan"),
        ("pareto", [1.0, -4.5], r"marks\[1\] is -4.5; the model's ParetoMarks has no impact"),
        ("gamma", [-9.0, 1.0], r"marks\[0\] is -9"),
        ("empirical", [1.0, 2.5], r"marks\[1\] is 2.5"),
        (None, [1.0, 2.0], "marks is given, but the model has none"),
    ],
)
def test_bad_marks_are_refused(name, law, marks, message):
    model = model_of(law=law) if law else cases.model_of("exponential")
    with pytest.raises(jh.HawkesError, match=message):
        getattr(jh, name)(model, [0.25, 0.5], [0, 1], *CALLS[name], marks=marks)


@pytest.mark.thorough
def test_a_profile_stays_on_the_clock_of_unix_times():
    now = 1.7e9 + 1000.1
    model = jh.Hawkes(1.0, 0.5, jh.Exponential(1.0), profile=jh.Periodic([0.0, 86400.0], [0.0, 86400.0]))
    rates = jh.intensity(model, [now - 1], None, [now, now + 10])[:, 0]
    assert_allclose(rates, now % 86400 + np.array([0, 10]) + 0.5 * np.exp([-1, -11]), rtol=1e-6)
