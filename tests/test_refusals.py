"""Bad arguments to the samplers are refused at once, with the value and the way out."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.sampling.planning import make_plan
from tests.drawing import asymmetric


def one_type(branching):
    return jh.Hawkes(1.0, branching, jh.Exponential(1.0))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda: {"model": one_type(1.08)}, "spectral radius 1.08"),
        (lambda: {"model": one_type(1.08), "start": jh.Tilted()}, "spectral radius 1.08"),
        (lambda: {"model": one_type(0.999999)}, r"about .* draws.*max_work="),
        (lambda: {"model": one_type(0.999999), "start": jh.Tilted()}, r"about .* draws.*max_work="),
        (lambda: {"horizon": 1e15}, r"about 2e\+15 events.*max_events="),
        (lambda: {"horizon": 1e15, "max_events": np.inf}, "shorten the horizon"),
        (lambda: {"horizon": -1}, "horizon is -1"),
        (lambda: {"horizon": np.nan}, "horizon is nan"),
        (lambda: {"horizon": [1, 2]}, "horizon has shape"),
        (lambda: {"start": jh.Tilted(0.5)}, f"θ0 = {1 - np.exp(0.5) / 2:.7f}"),
        (lambda: {"start": jh.Tilted([0.1, 0.1])}, "eta has shape"),
        (lambda: {"model": jh.load_model("power_law"), "start": jh.Tilted()}, "Ancestral"),
        (lambda: {"start": jh.Tilted}, "start is"),
        (lambda: {"start": jh.Empty(-1.0)}, "burn_in is -1"),
        (lambda: {"key": 0}, "key is 0"),
        (lambda: {"key": jax.random.split(jax.random.key(0))}, "use jax.vmap"),
        (lambda: {"model": "paper_2d"}, "load_model"),
        (lambda: {"max_work": -1}, "max_work is -1"),
    ],
)
@pytest.mark.parametrize("sampler", [jh.sample, jh.simulate])
def test_bad_arguments(sampler, arguments, message, x64):
    with pytest.raises(jh.HawkesError, match=message):
        sampler(**{"key": jax.random.key(0), "model": one_type(0.5), "horizon": 1.0} | arguments())


def test_bad_sizes_and_edges():
    key, model = jax.random.key(0), one_type(0.5)
    for edges in ([1.0], [0, 1, 1], [-1, 1], [0, np.inf], [[0, 1]]):
        with pytest.raises(jh.HawkesError, match="edges"):
            jh.sample_counts(key, model, edges)
    for size in (-1, 2.5, "3"):
        with pytest.raises(jh.HawkesError, match="capacity is"):
            jh.sample(key, model, 1.0, capacity=size)
        with pytest.raises(jh.HawkesError, match="n_paths is"):
            jh.simulate(key, model, 1.0, size)


def test_limits_count_the_whole_run():
    with pytest.raises(jh.HawkesError, match=r"about 2e\+09 events"):
        jh.simulate(jax.random.key(0), one_type(0.5), 1.0, 10**9)


def test_traced_code_is_told_what_it_needs():
    key, model = jax.random.key(0), one_type(0.5)
    with pytest.raises(jh.HawkesError, match="pass capacity="):
        jax.jit(lambda key: jh.sample(key, model, 1.0))(key)
    with pytest.raises(jh.HawkesError, match="use sample"):
        jax.jit(lambda key: jh.simulate(key, model, 1.0))(key)
    with pytest.raises(jh.HawkesError, match=r"spectral radius 1\.5"):
        jax.jit(lambda key: jh.sample(key, one_type(1.5), 1.0, capacity=8))(key)


def test_too_many_types():
    model = jh.Hawkes(1.0, np.zeros((4097, 4097), np.float32), jh.Exponential(1.0))
    with pytest.raises(jh.HawkesError, match="4097 types; sampling takes at most 4096"):
        jh.simulate(jax.random.key(0), model, 1.0)


@pytest.mark.filterwarnings("error")
def test_float32_warns_when_it_cannot_resolve_the_delays():
    def plan(horizon):
        make_plan(asymmetric(), jax.numpy.asarray(horizon), jh.Ancestral(), 1e9, 1e9)

    plan(100.0)
    with pytest.warns(UserWarning, match="jax_enable_x64"):
        plan(1e6)


def test_importing_changes_no_setting():
    code = "import jax; old = dict(jax.config.values); import jaxhawkes\n"
    code += "assert old.items() <= jax.config.values.items()"
    subprocess.run([sys.executable, "-c", code], check=True)
