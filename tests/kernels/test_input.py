"""Bad parameters, unused ones, and the structure of kernels as pytrees."""

import dataclasses
import pickle
import re

import jax
import numpy as np
import pytest

from jaxhawkes import Hawkes, HawkesError
from jaxhawkes.kernels import Exponential, ExponentialMixture, Gamma, Histogram, Mixture, PowerLaw
from jaxhawkes.model import is_valid, pair_kernel
from tests.kernels.compiling import quick_jit

inf, nan = np.inf, np.nan
BRANCHING = [[0.1, 0.2], [0.0, 0.3]]


def per_pair(usual, odd, at=(0, 1)):
    values = np.array([[usual, usual], [usual, usual]], float)
    values[at] = odd
    return values


BAD_VALUES = [
    (
        lambda at: PowerLaw(per_pair(2, 1, at), 1.0),
        "exponent[0, 1] is 1; it must be finite, and above 1 unless",
    ),
    (lambda at: PowerLaw(0.5, 1.0, per_pair(2, inf, at)), "exponent[0, 1] is 0.5;"),
    (lambda at: PowerLaw(2.0, per_pair(1, 0, at)), "scale[0, 1] is 0;"),
    (lambda at: PowerLaw(2.0, 1.0, per_pair(inf, nan, at)), "taper[0, 1] is nan;"),
    (lambda at: Gamma(per_pair(2, -1, at), 1.0), "shape[0, 1] is -1;"),
    (lambda at: Gamma(2.0, per_pair(1, inf, at)), "rate[0, 1] is inf;"),
    (lambda at: ExponentialMixture(per_pair([1, 1], [3, -2], at), [1, 2]), "weights[0, 1] is [3, -2];"),
    (lambda at: ExponentialMixture(per_pair([1, 1], [0, 0], at), [1, 2]), "weights[0, 1] is [0, 0];"),
    (lambda at: ExponentialMixture(per_pair([1, 0], [1, 1], at), [1, -2]), "decays[0, 1] is [1, -2];"),
    (lambda at: Histogram(per_pair([0, 1, 2], [0, 1, 1], at), [1, 1]), "edges[0, 1] is [0, 1, 1];"),
    (lambda at: Histogram(per_pair([0, 1, 2], [-1, 1, 2], at), [1, 1]), "edges[0, 1] is [-1, 1, 2];"),
    (lambda at: Histogram([0, 1, 2], per_pair([1, 1], [inf, -inf], at)), "weights[0, 1] is [inf, -inf];"),
    (
        lambda at: Mixture(
            per_pair([1, 0], [1, 1], at), [Exponential(1.0), Mixture([1], [Histogram([0, 2, 1], [1, 1])])]
        ),
        "kernels[1].kernels[0].edges[0, 1] is [0, 2, 1];",
    ),
]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("build", "message"), BAD_VALUES, ids=[message.split(";")[0] for _, message in BAD_VALUES]
)
def test_a_bad_value_is_named_unless_its_pair_has_no_branching(build, message):
    with pytest.raises(HawkesError, match=re.escape(message)):
        Hawkes(1.0, BRANCHING, build((0, 1)))
    model = Hawkes(1.0, BRANCHING, build((1, 0)))

    @quick_jit
    def verdicts(model, bad):
        repaired = pair_kernel(model)
        return is_valid(model), is_valid(model._replace(kernel=bad)), repaired._computable().all()

    assert jax.device_get(verdicts(model, build((0, 1)))) == (True, False, True)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ExponentialMixture([1, 1], [1, 2, 3]), "weights has shape (2,) and decays has shape (3,)"),
        (lambda: ExponentialMixture([1, 1], 2.0), "decays has shape (); it needs a last axis"),
        (lambda: ExponentialMixture([], []), "weights has shape (0,)"),
        (lambda: Histogram([0, 1], [1, 1]), "K bins need K + 1 edges"),
        (lambda: Mixture([1, 1], [Exponential(1.0)]), "one entry for each kernel"),
        (lambda: Mixture([1], Exponential(1.0)), "it must list one or more kernels"),
        (lambda: Mixture([1], [2.0]), "kernels is [2.0]"),
        (lambda: Gamma("two", 1.0), "shape is 'two'"),
        (lambda: Histogram([[0, 1], [0]], [1]), "edges is [[0, 1], [0]]"),
        (lambda: Mixture([1], [Gamma(np.ones((3, 3)), 1.0)]), "kernel.kernels[0].shape has shape (3, 3)"),
        (lambda: Histogram([0, 1, 2], np.ones((3, 2))), "must broadcast to (2, 2, 2)"),
    ],
)
def test_shapes_and_types_that_disagree(build, message):
    with pytest.raises(HawkesError, match=re.escape(message)):
        Hawkes(1.0, BRANCHING, build())


def test_a_component_of_weight_zero_changes_no_value_and_no_gradient():
    def total(kernel):
        return (
            kernel.density(0.3)
            + kernel.cdf(0.3)
            + kernel.cgf(1.0)
            + kernel.find_mean_delay()
            + kernel.find_tilt_limit()
        )

    mixture = Mixture([3.0, 0.0, 0.0], [Exponential(2.0), Exponential(0.5), Exponential(nan)])
    value, gradient = jax.device_get(quick_jit(jax.value_and_grad(total))(mixture))
    expected, expected_gradient = jax.device_get(quick_jit(jax.value_and_grad(total))(Exponential(2.0)))
    assert value == pytest.approx(expected)
    np.testing.assert_allclose([k.decay for k in gradient.kernels], [expected_gradient.decay, 0, 0], 1e-5)
    assert np.isfinite(gradient.weights).all()


def test_a_mixture_has_a_mean_and_a_tilt_only_where_every_used_component_has():
    kernel = Mixture([[1.0, 0.0], [1.0, 1.0]], [Exponential(2.0), PowerLaw(1.5, 1.0)])
    mean, limit = quick_jit(lambda kernel: (kernel.find_mean_delay(), kernel.find_tilt_limit()))(kernel)
    assert (mean.tolist(), limit.tolist()) == ([0.5, np.inf], [2, 0])


def test_weights_are_stored_as_given_and_shared_parameters_stay_shared():
    model = Hawkes(1.0, BRANCHING, ExponentialMixture(per_pair([3, 1], [1, 1]), [1, 2]))
    assert model.kernel.weights[0, 0].tolist() == [3, 1]
    assert jax.eval_shape(pair_kernel, model).decays.shape == (1, 1, 2)


def test_no_taper_reads_as_infinity_and_is_no_leaf():
    kernel = PowerLaw(2.5, 1.0)
    copies = [
        jax.jit(lambda k: k)(kernel),
        pickle.loads(pickle.dumps(kernel)),
        dataclasses.replace(kernel, scale=2),
    ]
    for copy in [kernel, *copies]:
        assert copy.taper == inf
        assert len(jax.tree.leaves(copy)) == 2
    assert dataclasses.replace(kernel, taper=3.0).taper == 3


def test_vmap_over_finite_and_infinite_tapers():
    densities = quick_jit(jax.vmap(lambda taper: PowerLaw(2.0, 1.0, taper).density(0.0)))(np.array([1.0, inf]))
    # The first normaliser is 1 minus the Gompertz constant.
    np.testing.assert_allclose(densities, [1 / (1 - 0.596347362), 1], 1e-5)


@pytest.mark.parametrize(
    ("weights", "decays"),
    [
        ([1, 1, -0.25], [1, 0.2, 5]),
        ([1, -0.01], [2, 1]),
        ([1, -2.01, 4 / 3], [1, 2, 3]),
        ([2, -1e-6], [1e4, 1e-3]),
    ],
    ids=["at 0", "in the tail", "in a narrow dip", "slightly and late"],
)
def test_a_mixture_that_dips_below_0_is_refused_with_a_delay_at_which_it_does(weights, decays):
    with pytest.raises(HawkesError, match="the density is negative at the delay") as raised:
        Hawkes(1.0, 0.8, ExponentialMixture(weights, decays))
    delay = float(re.search(r"delay (\S+),", str(raised.value))[1])
    assert np.multiply(weights, decays) @ np.exp(-delay * np.array(decays)) < 0


def test_a_mixture_may_touch_0(precision):
    for weights, decays in [([1, 1, -0.24], [1, 0.2, 5]), ([1, -2, 4 / 3], [1, 2, 3])]:
        assert Hawkes(1.0, 0.8, ExponentialMixture(weights, decays)).kernel.weights.min() < 0
