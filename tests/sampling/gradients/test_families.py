"""Every kernel, law of marks, profile and start, against the solver of the law.

Each kind of model compiles its own programs, so a case tries several parts at once.
"""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxhawkes as jh
from tests.law import no_event_gradient, no_event_probability
from tests.sampling.gradients.estimates import (
    HORIZON,
    Coin,
    Weibull,
    assert_unbiased,
    gradients_of,
    is_empty,
    two_types,
)

pytestmark = pytest.mark.thorough

SUPPORTS = (".edges", ".lower", ".upper", ".values")


def check(model, start=None, faint=(), **options):
    exact = no_event_gradient(model, HORIZON, **options)
    assert_unbiased(gradients_of(is_empty, model, start), exact, model, SUPPORTS, faint)


@pytest.mark.filterwarnings("ignore:float32 times")
def test_a_mixture_of_all_families():
    """In float32, 1% of the gamma delays underflow."""
    families = [
        jh.Exponential(2.0),
        jh.ExponentialMixture([2.0, -1.0], [1.5, 2.5]),
        jh.Gamma(0.05, 0.1),
        jh.PowerLaw(1.2, 0.1),
        jh.PowerLaw(0.9, 0.1, 2.0),
        jh.Histogram([0.1, 0.4, 3.0], [2.0, 1.0]),
    ]
    check(jh.Hawkes(0.3, 0.7, jh.Mixture([1.0, 2.0, 1.0, 1.0, 1.0, 1.0], families)))


def test_heavy_tails_that_overflow_and_lose_their_phase():
    """In float32, 7% of the delays overflow at the exponent 1.03."""
    parts = {"marks": jh.ParetoMarks(5.0, 3.5, upper=5.0), "profile": jh.Periodic([0, 0.75, 2], [2.0, 0.5])}
    check(jh.Hawkes(0.3, 0.7, jh.PowerLaw(1.2, 0.1), **parts))
    check(jh.Hawkes(0.3, 0.7, jh.PowerLaw(1.03, 0.1), **parts), faint=(".tail", ".power"))


def test_a_kernel_that_retries_with_each_type_s_own_marks_and_profile(x64):
    kernel = jh.Gamma([[0.5, 2.0], [3.0, 1.0]], [[1.0, 3.0], [2.0, 2.0]])
    marks = jh.GutenbergRichter([2.3, 1.0], [1.2, 0.8], 2.0, [7.0, 5.0])
    profile = jh.Periodic([-0.5, 0.5, 2.0], [[0.5, 2.0, 1.0], [1.5, 0.3, 1.0]])
    check(two_types(kernel=kernel, marks=marks, profile=profile))


def test_rows_that_are_split_and_weights_of_zero():
    marks = jh.EmpiricalMarks([1.0, 2.0, 3.0, 4.0, 5.0], [0.3, 1.0, 80.0, 0.0, 2.0], [5.0, 3.0, 0.05, 2.0, 0.0])
    model = jh.Hawkes(0.6, 0.6, jh.Histogram([0.0, 0.1, 0.2, 3.0], [1.0, 0.0, 1.0]), marks=marks)
    assert model.branching * marks.impact(3.0) > 32
    check(model)


def test_a_history_with_marks_on_the_clock_of_a_profile():
    past = [(9.0, 0, 3.0), (9.9, 1, 0.2), (10.0, 0, 4.0)]
    times, types, marks = zip(*past, strict=True)
    parts = {"marks": jh.GammaMarks(2.0, 1.5, 0.5), "profile": jh.Piecewise([9.5, 10.4, 10.8], [3.0, 0.5, 2.0])}
    model = two_types(kernel=jh.PowerLaw(0.9, 0.1, 2.0), **parts)
    check(model, jh.History(times, types, 10.0, marks=marks), burn_in=0.0, past=past, now=10.0)


def test_an_empty_start_with_a_profile():
    kernel, profile = jh.ExponentialMixture([1.0, 1.0], [0.5, 4.0]), jh.Piecewise([-1.5, -0.2, 0.5], [3.0, 0.5])
    model = two_types(kernel=kernel, profile=profile)
    check(model, jh.Empty(1.0), burn_in=1.0)


def test_a_user_s_own_kernel_and_marks():
    def with_built_in_marks(parameters):
        marks = jh.EmpiricalMarks([0.0, 1.0], [0.0, 1.0], [1 - parameters[4], parameters[4]])
        return jh.Hawkes(parameters[0], parameters[1], jh.Exponential(1.0), marks=marks)

    def no_event(parameters):
        cdf = stats.weibull_min(parameters[2], scale=parameters[3]).cdf
        return no_event_probability(with_built_in_marks(parameters), HORIZON, cdf=cdf)

    parameters = np.array([0.4, 0.6, 1.5, 0.8, 0.3])
    with jax.enable_x64(True):
        steps = 0.02 * np.diag(parameters)
        exact = [(no_event(parameters + step) - no_event(parameters - step)) / 2 / step.sum() for step in steps]
    model = jh.Hawkes(0.4, 0.6, Weibull(1.5, 0.8), marks=Coin(0.3))
    assert_unbiased(gradients_of(is_empty, model), exact, model)
