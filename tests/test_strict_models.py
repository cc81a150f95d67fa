"""Models, kernels, marks and profiles under JAX's strictest settings."""

import jax
import numpy as np
import pytest

import jaxhawkes as jh
from tests.io.test_model_files import every_kernel, every_law, every_profile
from tests.marks.cases import LogNormal


@pytest.fixture(autouse=True)
def strict():
    """These tests compile much and run little, so they do without optimising."""
    jax.config.update("jax_disable_most_optimizations", True)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        yield
    jax.config.update("jax_disable_most_optimizations", False)


def kernels():
    plain = [jh.Exponential([[1.5, 2.5], [3.5, 4.5]]), *every_kernel()[1:], jh.PowerLaw(1.5, [1, 2])]
    return [*plain, jh.ExponentialMixture([2, -1], [1, 2]), jh.Mixture([1, 2], [plain[0], plain[-1]])]


def assert_no_nan(*trees):
    assert not any(np.isnan(leaf).any() for leaf in jax.tree.leaves(trees))


def test_building_saving_and_loading(tmp_path):
    profile = every_profile()[0]
    model = jh.Hawkes(1, np.eye(2, dtype=int) / 4, kernels()[-2], marks=every_law()[0], profile=profile)
    jh.save_model(model, tmp_path / "model.json")
    assert_no_nan(jh.stationary_rates(jh.load_model(tmp_path / "model.json")), jh.spectral_radius(model))
    assert_no_nan(jh.Hawkes.from_exponential(1, [[1, 0], [0, 1]], [4, 8]))


@pytest.mark.thorough
@pytest.mark.parametrize("k", range(8))
def test_kernels(k):
    kernel, t = kernels()[k], np.array([0, 1, 50])[:, None, None]
    assert_no_nan(kernel.density(t), kernel.cdf(t), kernel.cgf(t - 1), kernel.tilt(-1))
    assert_no_nan(kernel.sample(jax.random.key(0)), jh.stationary_rates(jh.Hawkes(1, np.eye(2) / 2, kernel)))


@pytest.mark.thorough
@pytest.mark.parametrize("k", range(4))
def test_marks(k):
    law, key = every_law()[k], jax.random.key(0)
    marks = np.stack([law.sample(key), law.sample_weighted(key)])
    assert_no_nan(marks, law.impact(marks), law.log_density(marks), law.log_density(-1))


@pytest.mark.thorough
def test_profiles_and_an_own_law():
    for profile in every_profile():
        assert_no_nan(profile.value(np.arange(-3, 9)), profile.integral([[0.5], [-7]]))
        model = jh.Hawkes(1, np.eye(2) / 2, jh.Exponential(1), marks=LogNormal([1, 0.5]), profile=profile)
        assert_no_nan(jax.jit(jax.grad(lambda model: jh.stationary_rates(model).sum()))(model))
