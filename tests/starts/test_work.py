"""What the ancestral start costs."""

import jax
import jax.numpy as jnp
import pytest

import jaxhawkes as jh
from jaxhawkes.starts.base import PlanOptions
from tests.drawing import quick_jit

pytestmark = [pytest.mark.thorough, pytest.mark.usefixtures("x64")]


def mean_work(model, horizon, n_paths):
    return jh.simulate(jax.random.key(0), model, horizon, n_paths).work.mean()


@pytest.mark.parametrize(("name", "most"), [("paper_2d", 40), ("paper_5d", 10), ("near_critical", 400)])
def test_mean_work(name, most):
    assert 0 < mean_work(jh.load_model(name), 1.0, 20_000) <= most


def test_mean_work_at_099():
    assert mean_work(jh.Hawkes(1.0, 0.99, jh.Exponential(1.0)), 1.0, 500) <= 100_000


def test_work_levels_off_as_the_horizon_grows():
    model = jh.load_model("paper_2d")
    assert mean_work(model, 200.0, 2000) == pytest.approx(mean_work(model, 20.0, 2000), rel=0.15)


@pytest.mark.parametrize(
    "kernel",
    [
        lambda: jh.ExponentialMixture([1, 1], [0.5, 5]),
        lambda: jh.Gamma(0.5, 1.0),
        lambda: jh.PowerLaw(2.5, 1.0),
        lambda: jh.PowerLaw(0.5, 0.1, taper=2.0),
        lambda: jh.Histogram([0, 1, 3], [1, 1]),
        lambda: jh.Mixture([1, 1], [jh.Exponential(1.0), jh.PowerLaw(3.0, 1.0)]),
    ],
)
def test_proposals_stop_growing_beyond_the_mean_delay(kernel):
    model = jh.Hawkes(1.0, 0.5, kernel())

    def proposals(horizon):
        return jh.Ancestral().plan(model, horizon, PlanOptions(False, jnp.inf, False)).proposals

    short, long, longer = quick_jit(jax.vmap(proposals))(jnp.array([0.01, 10.0, 1e9]))
    assert short < long == pytest.approx(longer)
