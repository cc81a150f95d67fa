"""Bad arguments to the samplers are refused at once, with the value and the way out."""

import os
import re
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxhawkes as jh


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
        (lambda: {"start": jh.Tilted(0.5)}, f"θ0 = {1 - np.exp(0.5) / 2:.7f}"),
        (lambda: {"start": jh.Tilted([0.1, 0.1])}, "eta has shape"),
        (lambda: {"model": jh.load_model("power_law"), "start": jh.Tilted()}, "Ancestral"),
        (lambda: {"start": jh.Empty(-1.0)}, "burn_in is -1"),
        (lambda: {"model": "paper_2d"}, "load_model"),
    ],
)
@pytest.mark.parametrize("sampler", [jh.sample, jh.simulate])
def test_bad_arguments(sampler, arguments, message, x64):
    with pytest.raises(jh.HawkesError, match=message):
        sampler(**{"key": jax.random.key(0), "model": one_type(0.5), "horizon": 1.0} | arguments())


def test_too_many_types():
    model = jh.Hawkes(1.0, np.zeros((4097, 4097), np.float32), jh.Exponential(1.0))
    with pytest.raises(jh.HawkesError, match="4097 types; sampling takes at most 4096"):
        jh.simulate(jax.random.key(0), model, 1.0)


@pytest.mark.parametrize(("branching", "horizon"), [(1.01, 1000.0), (1.0, 1e4), (2.0, 20.0), (0.9999, 1e4)])
def test_the_estimate_for_an_empty_start_is_close_and_on_the_high_side(branching, horizon, x64):
    growth = branching - 1  # The mean rate solves m' = growth · m + 1, from m = 1.
    mean = horizon + horizon**2 / 2
    if growth:
        mean = (branching * np.expm1(growth * horizon) / growth - horizon) / growth
    with pytest.raises(jh.HawkesError, match="up to about") as error:
        jh.simulate(jax.random.key(0), one_type(branching), horizon, start=jh.Empty(), max_events=1e6)
    assert mean <= float(re.search(r"about (\S+) events", str(error.value))[1]) <= 1.15 * mean


@pytest.mark.parametrize("key", [np.zeros((300, 300)), list(range(1000)), "0"], ids=["array", "list", "text"])
def test_an_odd_argument_is_shown_whole_or_by_its_kind(key):
    with pytest.raises(
        jh.HawkesError, match=r"key is (an array of float64 with|a list of length 1000|'0')"
    ) as error:
        jh.sample(key, one_type(0.5), 1.0)
    assert "vmap" not in str(error.value) and "..." not in str(error.value)


@pytest.mark.thorough
@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork")
def test_a_forked_pool_gets_an_error_and_does_not_hang():
    code = """if True:
        import multiprocessing, jax, numpy, jaxhawkes as jh
        model = jh.load_model("paper_2d")
        def size(seed):
            return len(jh.simulate(jax.random.key(seed), model, 1.0).times)
        size(0)
        with multiprocessing.get_context("fork").Pool(1) as pool:
            pool.map(size, [1])"""
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120)
    assert 'get_context("spawn")' in result.stderr


def test_importing_changes_no_setting():
    code = "import jax; old = dict(jax.config.values); import jaxhawkes\n"
    code += "assert old.items() <= jax.config.values.items()"
    subprocess.run([sys.executable, "-c", code], check=True)
