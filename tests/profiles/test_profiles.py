"""Profiles against NumPy, the tables that the engine reads, and bad parameters."""

import re
from itertools import product

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxhawkes as jh
from jaxhawkes.model import is_valid
from tests.kernels.compiling import in_both_precisions, quick_jit

EDGES = np.array([-1.5, -0.5, 0.25, 1.0, 2.5])
STEPS = np.array([[2.0, 0.0, 0.5, 0.0], [0.25, 0.0, 0.75, 0.5]])
LINES = np.array([[3.0, 0.0, 0.0, 2.0, 1.0], [0.5, 0.0, 0.0, 0.0, 0.75]])
BASELINE = np.array([1.0, 3.0])
TIMES = np.arange(-9, 9, 1 / 16) + 1 / 32


def values(kind, factors, t):
    """`[time, type]`."""
    t = (t + 1.5) % 4 - 1.5 if kind is jh.Periodic else t
    if factors.shape[1] == len(EDGES):
        return np.transpose([np.interp(t, EDGES, row, 1, 1) for row in factors])
    return np.pad(factors.T, [(1, 1), (0, 0)], constant_values=1)[np.searchsorted(EDGES, t, "right")]


def integrals(kind, factors):
    """At `TIMES`, by the midpoint rule, which is exact here."""
    middles = np.arange(-9, 9, 1 / 32) + 1 / 64
    sums = np.cumsum(values(kind, factors, middles), 0) / 32
    return sums[::2] - sums[9 * 32 - 1]


def with_profile(profile):
    return jh.Hawkes(BASELINE, [[0.5, 0.25], [0.0, 0.0]], jh.Exponential(2.0), profile=profile)


@in_both_precisions("case", product(["Periodic", "Piecewise"], ["steps", "lines"]), quick=[("Periodic", "lines")])
def test_values_integrals_and_the_engines_tables(case, precision):
    kind, factors = getattr(jh, case[0]), STEPS if case[1] == "steps" else LINES
    uniforms = (np.arange(200) + 0.5) / 200

    @quick_jit
    def computed(profile, t):
        tables = jax.tree.map(lambda x: x[None], profile.make_tables(BASELINE))
        mass, zeros = tables.mass_at(None, t), jnp.zeros(t.shape, jnp.int32)
        types = tables.type_at(None, jnp.repeat(t, len(uniforms)), jnp.tile(uniforms, len(t)))
        return {
            "value": profile.value(t),
            "integral": profile.integral(t),
            "mass": mass,
            "time": tables.time_at(None, mass),
            "share of type 1": types.reshape(len(t), -1).mean(1),
            "kept": tables.share_at(None, zeros + 1, t, t * 0),
        }

    found, expected = jax.device_get(computed(kind(EDGES, factors), TIMES)), values(kind, factors, TIMES)
    tolerance, rates = 100 * np.finfo(precision).eps, expected @ BASELINE
    assert found["value"].dtype == precision
    np.testing.assert_allclose(found["value"], expected, 0, tolerance)
    np.testing.assert_allclose(found["integral"], integrals(kind, factors), 0, tolerance)
    np.testing.assert_allclose(found["mass"], integrals(kind, factors) @ BASELINE, 0, tolerance)
    np.testing.assert_allclose(found["kept"], expected[:, 1] / (0.75 if kind is jh.Periodic else 1), 0, tolerance)
    live = rates > 0
    np.testing.assert_allclose(found["time"][live], TIMES[live], 0, 10 * tolerance)
    np.testing.assert_allclose(found["share of type 1"][live], 3 * expected[live, 1] / rates[live], 0, 0.01)
    # The mass is level where the rate is 0, and its inverse must not land there.
    assert (values(kind, factors, found["time"].astype(float)) @ BASELINE > 0).all()


@pytest.mark.thorough
def test_a_step_holds_its_left_edge_and_shared_factors_have_one_column():
    assert jh.Periodic([0, 1, 3], [2, 5]).value([0, 1, 3, -2]).tolist() == [[2], [5], [2], [5]]
    assert jh.Piecewise([0, 1, 3], [2, 5]).value([0, 1, 3, -np.inf]).tolist() == [[2], [5], [1], [1]]


@pytest.mark.thorough
def test_a_time_that_has_lost_its_phase_gets_a_uniform_one():
    @quick_jit
    def shares(profile, time):
        tables = jax.tree.map(lambda x: x[None], profile.make_tables(np.ones(1)))
        return tables.share_at(None, jnp.zeros(8, int), jnp.full(8, time), (jnp.arange(8) + 0.5) / 8)

    for time, expected in [(-400.5, [0.5] * 8), (-1e9, [1] * 2 + [0.5] * 6), (-np.inf, [1] * 2 + [0.5] * 6)]:
        assert shares(jh.Periodic([0, 1, 4], [2.0, 1.0]), time).tolist() == expected


@pytest.mark.thorough
@pytest.mark.parametrize("kind", [jh.Periodic, jh.Piecewise])
def test_gradients_in_the_factors_are_whole_at_a_factor_of_0(kind, x64):
    """Values and integrals are linear in the factors."""
    weights = np.random.default_rng(0).normal(size=(len(TIMES), 2))

    def total(factors):
        profile = kind(EDGES, factors)
        return (weights * (profile.value(TIMES) + profile.integral(TIMES))).sum()

    def expected(factors):
        return (weights * (values(kind, factors, TIMES) + integrals(kind, factors))).sum()

    differences = [expected(LINES + step) - expected(LINES) for step in np.eye(10).reshape(10, 2, 5)]
    np.testing.assert_allclose(quick_jit(jax.grad(total))(LINES).ravel(), differences, 1e-9)


def test_stationary_rates_are_the_long_run_means():
    means = integrate.trapezoid(LINES, EDGES) / 4 * BASELINE
    rates = jh.stationary_rates(with_profile(jh.Periodic(EDGES, LINES)))
    np.testing.assert_allclose(rates, [2 * means[0], means[1] + means[0] / 2], 1e-6)
    assert jh.stationary_rates(with_profile(jh.Piecewise(EDGES, STEPS))).tolist() == [2, 3.5]


def test_a_shift_to_a_unix_time_keeps_the_phase_in_float32():
    shifted = jh.Periodic([0, 3600, 86_400], [5, 1]).shifted_to(20_000 * 86_400 + 3599.5)
    assert shifted.edges.tolist() == [-3599.5, 0.5, 82_800.5]


def test_edges_that_float32_moves_get_a_warning(precision, recwarn):
    jh.Piecewise([1e-3, 0.1, 1e6 + 0.1], [2.0, 3.0])
    assert not recwarn
    jh.Piecewise([1.7e9 + 50, 1.7e9 + 3600], [2.0])
    moved = [re.search(r"moves edges\[0\] by 50\b.*jax_enable_x64", str(w.message)) for w in recwarn]
    assert all(moved) and len(moved) == (precision == "float32")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jh.Periodic([0, 1, 2], [1, -1]), "factors[1] is -1; it must be finite and not negative"),
        (lambda: jh.Piecewise([0, 1], [[1], [np.nan]]), "factors[1, 0] is nan"),
        (lambda: jh.Periodic([0, 1, 2], [0, 0]), "factors is [0, 0]; they must not all be 0. For a type without"),
        (lambda: jh.Periodic([0, 1], [[1], [0]]), "factors[1] is [0]; they must not all be 0"),
        (
            lambda: jh.Periodic(np.arange(2001), np.zeros(2000)),
            "factors is an array of float32 with shape (2000,);",
        ),
        (lambda: jh.Periodic([0, 2, 2], [1, 1]), "edges[2] is 2; each edge must be above the one before it."),
        (lambda: jh.Piecewise([1.7e9, 1.7e9 + 1], [2]), "float32 cannot tell apart"),
        (lambda: jh.Piecewise([0, np.inf], [2]), "edges[1] is inf; it must be finite"),
        (lambda: jh.Periodic([0, 1, 2], [1]), "with 3 edges it must list 2 for steps or 3 for lines"),
        (lambda: jh.Periodic([0, 1], 2.0), "factors has shape ()"),
        (lambda: jh.Periodic(24.0, [1, 2]), "edges has shape (); it must list two or more times"),
        (
            lambda: jh.Periodic([0, 1], np.ones((3, 1))),
            "profile.factors has shape (3, 1); it must broadcast to (2,",
        ),
        (lambda: jh.Periodic(np.arange(3).astype("m8[h]"), [1, 2]), "edges holds dates or durations"),
        (lambda: np.sin, "it must be Periodic(edges, factors) or Piecewise(edges, factors)"),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_a_bad_parameter_is_named(build, message):
    with pytest.raises(jh.HawkesError, match=re.escape(message)):
        with_profile(build())


def test_a_piecewise_profile_may_be_0_throughout():
    assert with_profile(jh.Piecewise([0, 1], [0])).profile.factors.tolist() == [0]


def test_traced_parameters_are_checked_at_run_time():
    valid = quick_jit(jax.vmap(lambda row: is_valid(with_profile(jh.Periodic(row[:3], row[3:])))))
    rows = [[0, 1, 2, 0, 1], [0, 1, 1, 1, 1], [0, 1, 2, 0, 0], [0, 1, 2, -1, 2]]
    assert valid(np.array(rows, float)).tolist() == [True, False, False, False]
