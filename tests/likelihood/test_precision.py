"""Times in float64 while JAX is in float32, whose steps here are five times the gap within a pair of events."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhawkes as jh

pytestmark = pytest.mark.filterwarnings("error")

GAP, END, BASELINE, N = 0.003, 2e5, 2.0**-12, 40
FIRSTS = 1.5e5 + 1000.1 * np.arange(N)
TIMES = np.sort(np.append(FIRSTS, FIRSTS + GAP))
FADED = np.exp(-200 * GAP)
EXPECTED = N * np.log(BASELINE * (BASELINE + 100 * FADED)) - BASELINE * END - N


def model_of(decay=200.0, **parts):
    return jh.Hawkes(BASELINE, 0.5, jh.Exponential(decay), **parts)


def test_the_four_functions_keep_the_gaps():
    value = jh.log_likelihood(model_of(), TIMES, 0, END)
    assert value.dtype == np.float32 and not jax.config.jax_enable_x64
    assert_allclose(value, EXPECTED, rtol=1e-6)
    assert_allclose(jh.residuals(model_of(), TIMES, 0)[1::2], BASELINE * GAP + (1 - FADED) / 2, rtol=1e-6)
    assert_allclose(jh.intensity(model_of(), FIRSTS, 0, FIRSTS + GAP), BASELINE + 100 * FADED, rtol=1e-6)
    expected = BASELINE * (FIRSTS[0] + GAP) + (1 - FADED) / 2
    assert_allclose(jh.compensator(model_of(), FIRSTS, 0, FIRSTS[0] + GAP), expected, rtol=1e-6)


def test_a_traced_model_keeps_them_too():
    value, slope = jax.value_and_grad(jax.jit(lambda x: jh.log_likelihood(model_of(x), TIMES, 0, END)))(200.0)
    assert_allclose(value, EXPECTED, rtol=1e-6)
    assert_allclose(slope, N * (1 - 200 * GAP) * FADED / 2 / (BASELINE + 100 * FADED), rtol=1e-5)


@pytest.mark.thorough
def test_other_derivatives_keep_them():
    def second_residuals(decay):
        return jh.residuals(model_of(decay), np.append(TIMES, np.inf), 0)[1::2].mean()

    assert_allclose(jax.jit(jax.grad(second_residuals))(200.0), GAP * FADED / 2, rtol=1e-5)
    curvature = jax.hessian(lambda x: jh.log_likelihood(model_of(x), TIMES, 0, END))(200.0)
    assert_allclose(curvature, -N / 200**2, rtol=1e-4)


@pytest.mark.thorough
def test_inhibition_and_places_keep_them():
    weaker = model_of(inhibition=jh.Inhibition(0.25))
    expected = N * np.log(BASELINE * (BASELINE + 50 * FADED)) - BASELINE * END - N / 2
    assert_allclose(jh.log_likelihood(weaker, TIMES, 0, END), expected, rtol=1e-6)

    placed = model_of(space=jh.Space([[0, 0], [1, 0], [1, 1], [0, 1]], jh.GaussianSpread(1.0)))
    expected = N * np.log(BASELINE * (BASELINE + 100 * FADED / (2 * np.pi))) - BASELINE * END - N
    assert_allclose(jh.log_likelihood(placed, TIMES, 0, END, places=np.full((2 * N, 2), 0.5)), expected, rtol=1e-6)
