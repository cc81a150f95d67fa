"""Bad input to the theory of tilting."""

from types import SimpleNamespace

import jax
import numpy as np
import optax
import pytest

import jaxhawkes as jh
from jaxhawkes.tilting.checks import MOST_TYPES, check_tiltable
from jaxhawkes.tilting.proposals import check_eta
from tests.tilting.reference import padded, paper_2d, reducible

pytestmark = pytest.mark.usefixtures("x64")

OF_ETA = [jh.birth_cgf, jh.tilt, jh.complexity]


@pytest.mark.parametrize("function", [*OF_ETA, jh.max_tilt, jh.tune])
def test_an_unstable_model_is_refused_with_its_spectral_radius(function):
    with pytest.raises(jh.HawkesError, match=r"spectral radius 1\.08"):
        function(padded(1.0, 1.08, 1.0), *[0.1] * (function in OF_ETA))


@pytest.mark.parametrize("function", OF_ETA)
@pytest.mark.parametrize(
    ("eta", "message"), [(np.nan, "eta is nan"), ([0.1, 0.1], r"eta has shape \(2,\)"), ("low", "eta is 'low'")]
)
def test_an_eta_that_is_no_number_is_refused(function, eta, message):
    with pytest.raises(jh.HawkesError, match=message):
        function(paper_2d(), eta)


def test_tilting_beyond_the_domain_gives_its_end():
    with pytest.raises(jh.HawkesError, match=r"eta is 0\.1; .* θ0 = 0\.0977988"):
        jh.tilt(paper_2d(), 0.1)


@pytest.mark.parametrize("bad", [30.0, 0.0, -1.0, np.inf])
def test_the_check_of_a_start_names_the_type_whose_eta_is_outside(bad):
    check_eta(reducible(), [0.1, 0.1, bad, bad, 10.0])
    with pytest.raises(jh.HawkesError, match=rf"eta\[4\] is {bad:g}; .* θ0 = 22\.195\d* for type 4"):
        check_eta(reducible(), [0.1, 0.1, 0.1, 0.1, bad])


def test_a_heavy_tail_on_a_pair_that_never_occurs_is_no_obstacle():
    kernel = jh.PowerLaw(2.5, 1.0, [[1.0, np.inf], [np.inf, np.inf]])
    check_tiltable(jh.Hawkes([1.0, 0.0], [[0.5, 0.0], [0.3, 0.5]], kernel))
    with pytest.raises(jh.HawkesError, match=r"pair \[1, 0\]"):
        check_tiltable(jh.Hawkes([1.0, 0.1], [[0.5, 0.0], [0.3, 0.5]], kernel))


def test_too_many_types_are_refused():
    def diagonal(n_types):
        return jh.Hawkes(np.ones(n_types), np.eye(n_types) / 2, jh.Exponential(1.0))

    check_tiltable(diagonal(MOST_TYPES))
    for function in (jh.tune, jh.max_tilt, lambda model: jh.complexity(model, 0.1)):
        with pytest.raises(jh.HawkesError, match=f"{MOST_TYPES + 1} types; .* at most {MOST_TYPES}.*Ancestral"):
            function(diagonal(MOST_TYPES + 1))


@pytest.mark.parametrize("function", [*OF_ETA, jh.max_tilt, jh.tune, check_tiltable])
def test_marks_are_refused_by_name(function):
    model = jh.Hawkes(1.0, 0.5, jh.Exponential(1.0), marks=jh.GutenbergRichter(2.3, 1.0))
    for call in (function, jax.jit(function)):
        with pytest.raises(jh.HawkesError, match=r"Cannot combine marks with .*Ancestral"):
            call(model, *[0.1] * (function in OF_ETA))


def test_an_optimizer_that_cannot_work_says_why():
    def update(gradient, state, params, *, hessian):
        return -gradient / hessian, state

    with pytest.raises(jh.HawkesError, match=r"optimizer cannot .* argument: 'hessian'.*optax\.adam"):
        jh.tune(jh.Hawkes(1.0, 0.5, jh.Exponential(1.0)), SimpleNamespace(init=lambda _: (), update=update))


@pytest.mark.parametrize("optimizer", [0.1, "adam", optax.adam, optax.MultiSteps])
def test_an_optimizer_must_be_one(optimizer):
    with pytest.raises(jh.HawkesError, match=r"optimizer is .*optax\.adam\(0\.1\)"):
        jh.tune(paper_2d(), optimizer)
