"""Compiling takes as long as a program is large, so each has a budget. Raise one only for a reason."""

import re

import jax
import pytest

import jaxhawkes as jh
from jaxhawkes.backend import options
from tests.drawing import asymmetric, keys


def operations(model, platform):
    """Of `jit(vmap(sample))`, with a function counted at each call, as XLA compiles it; and its loops."""
    traced = jax.jit(jax.vmap(lambda key: jh.sample(key, model, 1.0, capacity=128))).trace(keys(1000))
    text = traced.lower(lowering_platforms=(platform,)).as_text()
    bodies = dict(re.findall(r"(?s)func\.func \w+ @(\S+?)\((.*?)(?=func\.func|\Z)", text))

    def count(pattern, name="main"):
        callees = re.findall(r"call @([^(\s]+)\(", bodies[name])
        return len(re.findall(pattern, bodies[name])) + sum(count(pattern, callee) for callee in callees)

    return count(r"stablehlo\.(?!constant|broadcast_in_dim|reshape|return|convert)\w+"), count(r"stablehlo\.while")


@pytest.mark.parametrize(("platform", "most", "most_loops"), [("cpu", 1700, 30), ("cuda", 1320, 4)])
def test_the_plain_model(platform, most, most_loops):
    if platform == "cpu" and not options.hints_work():
        most = 1.1 * most
    size, loops = operations(asymmetric(), platform)
    assert most / 2 < size <= most and loops <= most_loops


@pytest.mark.thorough
@pytest.mark.parametrize(
    "part", [lambda: {"marks": jh.GutenbergRichter(2.3, 0.9)}, lambda: {"profile": jh.Periodic([0, 1, 2], [1, 3])}]
)
def test_marks_and_profiles_add_little(part):
    plain = asymmetric()
    richer = jh.Hawkes(plain.baseline, plain.branching, plain.kernel, **part())
    assert 1 < operations(richer, "cuda")[0] / operations(plain, "cuda")[0] <= 1.25
