"""Bad parameters of a law of marks, and a user's own law."""

import dataclasses
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.model import is_valid
from tests.kernels.compiling import quick_jit
from tests.marks.cases import LogNormal

inf, nan = np.inf, np.nan


def marked(marks):
    return jh.Hawkes([1.0, 0.5], [[0.25, 0.5], [0.0, 0.125]], jh.Exponential(2.0), marks=marks)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: jh.GutenbergRichter(2.0, [1.0, 2.0]),
            "alpha[1] is 2; it must be below beta, or the impact has an infinite mean. A finite upper mends that.",
        ),
        (lambda: jh.ParetoMarks(1.0, 1.5), "power is 1.5; it must be below tail, or the impact has an infinite"),
        (lambda: jh.GutenbergRichter(-1.0, -2.0), "beta is -1; it must be positive, unless upper is finite"),
        (lambda: jh.GutenbergRichter(nan, 1.0), "beta is nan; it must be finite"),
        (lambda: jh.GutenbergRichter(2.0, 1.0, 3.0, 3.0), "upper is 3; it must be above lower"),
        (lambda: jh.GutenbergRichter(2.0, 1.0, -inf), "lower is -inf; it must be finite"),
        (lambda: jh.GutenbergRichter(2.0, 1.0, upper=None), "upper is None; it must be a real number"),
        (lambda: jh.ParetoMarks(2.0, 1.0, 0.0), "lower is 0; it must be positive"),
        (lambda: jh.GammaMarks(0.0, 1.0), "shape is 0; it must be positive"),
        (lambda: jh.GammaMarks(1.0, inf), "rate is inf; it must be positive and finite"),
        (lambda: jh.GammaMarks(1.0, 1.0, -0.5), "intercept is -0.5; it must be finite and not negative"),
        (lambda: jh.EmpiricalMarks([1, 2], [1, -1]), "impacts[1] is -1; it must be finite and not negative"),
        (lambda: jh.EmpiricalMarks([1, 2], [0, 1], [1, 0]), "the weighted sum of impacts is 0; it must be pos"),
        (lambda: jh.EmpiricalMarks([1, 2], [1, 1], [0, 0]), "the sum of weights is 0"),
        (lambda: jh.EmpiricalMarks([1, nan], [1, 1]), "values[1] is nan"),
        (lambda: jh.EmpiricalMarks([7, 2, 7], [1, 1, 3]), "one of values is 7; it is listed with two impacts"),
        (lambda: jh.EmpiricalMarks([1, 2], [1, 2, 3]), "values, impacts and weights list 2, 3 and 2 entries"),
        (lambda: jh.EmpiricalMarks([], []), "values has shape (0,)"),
        (lambda: jh.GammaMarks([1, 2], [1, 2, 3]), "shape has shape (2,), rate has shape (3,)"),
        (lambda: jh.GammaMarks(np.ones((2, 2)), 1.0), "each number must broadcast to (d,)"),
        (lambda: jh.GammaMarks([1, 2, 3], 1.0), "marks.shape has shape (3,); it must broadcast to (2,)"),
        (lambda: np.arange(100.0), "marks is an array of float64 with shape (100,); it must be a law of marks"),
        (lambda: jh.Gamma(1.0, 1.0), "it must be a law of marks"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_bad_parameter_is_named(build, message):
    with pytest.raises(jh.HawkesError, match=re.escape(message)):
        marked(build())


def test_traced_parameters_are_checked_at_run_time():
    valid = quick_jit(jax.vmap(lambda row: is_valid(marked(jh.GutenbergRichter(*row)))))
    rows = [[2, 1, 0, inf], [2, 3, 0, 5], [2, 2, 0, inf], [2, 1, 5, 4], [nan, 1, 0, 5]]
    assert valid(np.array(rows)).tolist() == [True, True, False, False, False]


def test_a_marked_model_can_be_replaced_and_pickled_and_keeps_its_rates():
    model = pickle.loads(pickle.dumps(dataclasses.replace(marked(jh.GammaMarks(2.0, [1, 3])), baseline=1.5)))
    assert model.marks.rate.tolist() == [1, 3]
    np.testing.assert_allclose(jh.stationary_rates(model), [2, 20 / 7], 1e-6)


class Unscaled(jh.Marks):
    factor: jax.Array

    def sample(self, key):
        return jax.random.uniform(key)

    def impact(self, m):
        return self.factor * m


def test_an_own_law_must_have_a_mean_impact_of_1_for_every_type():
    marked(Unscaled([2.0, 2.0]))
    with pytest.raises(jh.HawkesError, match=r"impact for type 1 has a mean of about 1\.1.*multiply branching"):
        marked(Unscaled([2.0, 2.2]))
    with pytest.raises(jh.HawkesError, match=r"impact for type 0 gave -\S+ for a drawn mark"):
        marked(Unscaled([-2.0, 2.0]))


def test_a_missing_method_is_named():
    model = marked(Unscaled([2.0, 2.0]))
    with pytest.raises(jh.HawkesError, match=r"stationary start needs the method sample_weighted.* Empty\(\)"):
        jh.simulate(jax.random.key(0), model, 1.0)
    with pytest.raises(jh.HawkesError, match=r"log_density\(m\), which Unscaled does not define"):
        model.marks.log_density(0.5)


@pytest.mark.thorough
def test_a_heavy_tail_is_not_taken_for_a_wrong_mean_and_a_wrong_size_bias_is_found():
    class Unbiased(LogNormal):
        def sample_weighted(self, key):
            return self.sample(key)

    marked(LogNormal([0.0, 5.0]))
    with pytest.raises(jh.HawkesError, match="disagrees with sample_weighted"):
        marked(Unbiased(0.5))


@pytest.mark.thorough
def test_a_subclass_with_another_impact_inherits_nothing_that_rests_on_the_old_one():
    class Flat(jh.GutenbergRichter):
        def impact(self, m):
            return jnp.ones_like(m)

    model = marked(Flat(2.0, 1.0))
    assert model.marks.impacts_of(np.zeros(1, np.int32), jnp.array([3.0])).tolist() == [1]
    with pytest.raises(jh.HawkesError, match="sample_weighted"):
        jh.simulate(jax.random.key(0), model, 1.0)
