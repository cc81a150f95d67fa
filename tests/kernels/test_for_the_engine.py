"""Envelopes, log densities and scores, against SciPy and against finite differences."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhawkes as jh
from tests.kernels import reference
from tests.kernels.cases import FAMILIES
from tests.kernels.compiling import in_both_precisions, quick_jit
from tests.kernels.test_draws import N_DRAWS, distance, one_pair, streams


@functools.partial(quick_jit, optimise=True)
def attempt(pair, stream):
    return pair.make_envelope().attempt(stream)


@in_both_precisions("name", ["gamma", "tapered_power_law"], quick=["gamma", "tapered_power_law"])
def test_accepted_attempts_follow_the_law_and_all_attempts_do_not(name, precision):
    family = FAMILIES[name]
    for row, law in enumerate(family.laws()):
        delay, accepted = jax.device_get(attempt(one_pair(family.kernel(), row), streams(row, 8 * N_DRAWS)))
        assert delay.dtype == precision and accepted.mean() > 0.8, family.rows[row]
        assert distance(delay[accepted], law.cumulative) < 1, family.rows[row]
        if row == 0:
            assert distance(delay, law.cumulative) > 1


@pytest.mark.parametrize("value", [np.nan, -1.0, 0.0])
def test_an_invalid_pair_gives_an_accepted_nan(value):
    for name in ("gamma", "tapered_power_law"):
        pair = one_pair(FAMILIES[name].kernel(), 0).map_pairs(lambda x, _: np.full_like(x, value))
        delay, accepted = jax.device_get(attempt(pair, streams(0, 8 * N_DRAWS)))
        assert accepted.all() and np.isnan(delay).all()


def test_only_a_kernel_that_rejects_has_an_envelope():
    class Doubled(jh.Gamma):
        def sample(self, key):
            return 2 * super().sample(key)

    assert all(
        kernel.make_envelope() is None for kernel in (jh.PowerLaw(2.0, 1.0), jh.Exponential(1.0), Doubled(1, 1))
    )
    with pytest.raises(jh.HawkesError, match="density"):
        Doubled(1, 1).log_shape_at(jnp.ones(()))


def log_density(kernel, t):
    return kernel.log_shape_at(t) - kernel.find_log_area()


@quick_jit
def log_density_and_score(pair, times):
    return jax.vmap(jax.value_and_grad(log_density), (None, 0))(pair.with_valid_pairs(), times)


@pytest.mark.parametrize("name", FAMILIES)
@pytest.mark.thorough
def test_log_densities_agree_with_scipy_and_scores_stay_finite(name, precision):
    family = FAMILIES[name]
    for row, (law, age) in enumerate(zip(family.laws(), family.ages(), strict=True)):
        t = next(t for t in (1.03125 * age, 0.75, 2.5) if t and law.pdf(t) > 0)
        times = np.array([t, 0, 1e-37, 1e30, 3e38, np.inf], precision)
        logs, scores = jax.device_get(log_density_and_score(one_pair(family.kernel(), row), times))
        assert logs[0] == pytest.approx(np.log(law.pdf(t)), rel=1e-4, abs=1e-4), family.rows[row]
        assert all(np.isfinite(x).all() for x in jax.tree.leaves((logs, scores))), (family.rows[row], logs, scores)


@pytest.mark.thorough
def test_scores_are_the_derivatives_of_the_log_density(x64):
    def build(kind, x):
        parts = [kind.PowerLaw(*x[:3]), kind.Gamma(*x[3:5])]
        if kind is jh:
            parts += [jh.ExponentialMixture(x[5:7], x[7:9]), jh.Histogram([0, 1, 3], x[9:11])]
        else:
            parts += [kind.exponential_mixture(x[5:7], x[7:9]), kind.histogram([0, 1, 3], x[9:11])]
        return kind.Mixture(x[11:], parts)

    x = np.array([0.8, 0.3, 5, 2.5, 2, 3, -1, 1, 2, 1, 2, 1, 2, 3, 4.0])
    score = quick_jit(jax.grad(lambda x: log_density(build(jh, x), jnp.array(1.3))))(x)
    sides = [[np.log(build(reference, x + h * e).pdf(1.3)) for e in np.eye(len(x))] for h in (1e-5, -1e-5)]
    np.testing.assert_allclose(score, np.subtract(*sides) / 2e-5, atol=1e-7)


def test_draws_that_overflow_or_underflow_leave_the_score_a_mean_of_zero():
    """In float32, a sixth of the first kernel's draws are infinite and a sixth of the second's are cut off."""

    @quick_jit
    def scores(kernel, stream):
        return jax.vmap(jax.grad(log_density), (None, 0))(kernel, kernel.draw_delays(stream))

    for kernel in (jh.PowerLaw(1.02, 0.5), jh.Gamma(0.02, 2.0)):
        for score in jax.tree.leaves(jax.device_get(scores(kernel, streams(3)))):
            assert abs(score.mean()) < 5 * score.std() / np.sqrt(N_DRAWS)


def test_only_edges_are_scoreless():
    kernel = jh.Mixture([1, 1], [jh.Histogram([0, 1], [1]), jh.PowerLaw(2, 1)])
    assert jax.tree.structure(kernel.find_scoreless()) == jax.tree.structure(kernel)
    assert jax.tree.leaves(kernel.find_scoreless()) == [False, True, False, False, False]


def test_many_integrals_need_no_memory_for_their_nodes():
    n, kernel = 2**16, jh.PowerLaw(0.9, 0.01, 100.0)
    ages = np.geomspace(1e-3, 300, n, dtype=np.float32)
    program = (
        quick_jit(lambda kernel, t: (kernel.share_later_than(t), kernel.cdf(t))).lower(kernel, ages).compile()
    )
    assert program.memory_analysis().temp_size_in_bytes < 200 * n
    late, early = jax.device_get(program(kernel, ages))
    np.testing.assert_allclose(late + early, 1, atol=1e-5)
    np.testing.assert_allclose(early[::4096], reference.PowerLaw(0.9, 0.01, 100).cumulative(ages[::4096]), 1e-4)


def test_many_bins_need_no_memory_for_each_time():
    rng, n = np.random.default_rng(0), 2**12
    edges, weights = 1 + rng.integers(1, 4, (2, 1, 101)).cumsum(-1), rng.integers(0, 3, (2, 100))
    kernel, times = jh.Histogram(edges, weights), np.arange(n, dtype=np.float32)[:, None, None] / 16

    def tables(kernel, t):
        return kernel.density(t), kernel.cdf(t), kernel.share_later_than(t)

    program = quick_jit(tables).lower(kernel, times).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100 * 4 * n
    density, early, late = jax.device_get(program(kernel, times))
    for i, j in np.ndindex(2, 2):
        sums = np.r_[0, weights[j].cumsum()] / weights[j].sum()
        expected = np.interp(times.ravel(), edges[i, 0], sums)
        np.testing.assert_allclose([early[:, i, j], 1 - late[:, i, j]], [expected] * 2, atol=1e-6)
        np.testing.assert_allclose(density[:-1, i, j], 16 * np.diff(expected), atol=1e-6)
