"""Densities, distribution functions, c.g.f.s and their derivatives, against SciPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxhawkes.kernels import Gamma, PowerLaw
from jaxhawkes.kernels.numerics import gauss_legendre
from tests.kernels import reference
from tests.kernels.cases import FAMILIES
from tests.kernels.compiling import in_both_precisions, quick_jit

N_POINTS = 5
"""Every method is called at this many points for each pair, so that it compiles once."""


@quick_jit
def evaluate(kernel, times, etas):
    return kernel.density(times), kernel.cdf(times), kernel.cgf(etas)


def tolerance(precision):
    return 5e-5 if precision == "float32" else 1e-9


def check(kernel, laws, etas, ages, precision):
    # A gamma shape of 10⁶ magnifies the rounding of t a thousand times, so the points are exact in float32.
    times = np.float32(np.outer([1e-4, 0.3, 0.999, 1.001, 2.7], np.where(ages > 0, ages, 1.1))).astype(float)
    tiny = np.array([1e-13 / np.min([law.mean(), 1e30]) for law in laws])
    tilts = np.stack([0 * etas, -tiny, -np.abs(etas) / 2, etas / 2, etas])
    density, cdf, cgf = jax.device_get(evaluate(kernel, times, tilts))
    rtol = tolerance(precision)
    for row, law in enumerate(laws):
        sharpness = 10 if getattr(getattr(law, "law", law), "shape", 1) > 1e3 else 1
        # Where terms of both signs cancel, what is left holds their rounding errors.
        cancelled = sum(-w * part.pdf(0.0) for w, part in getattr(law, "parts", []) if w < 0)
        floor = 1e-30 + 4 * np.finfo(precision).eps * cancelled
        np.testing.assert_allclose(density[:, row], law.pdf(times[:, row]), rtol * sharpness, floor)
        np.testing.assert_allclose(cdf[:, row], law.cumulative(times[:, row]), rtol * sharpness, rtol / 100)
        assert cgf[0, row] == 0
        if law.moment(0, np.inf, power=2) < np.inf:  # Then ψ(η) = η · mean + O(η²).
            assert cgf[1, row] == pytest.approx(-1e-13, rel=max(rtol, 1e-5), abs=0)
        np.testing.assert_allclose(cgf[2:, row], [law.cgf(eta) for eta in tilts[2:, row]], rtol, 1e-14)


@in_both_precisions("name", FAMILIES, quick=FAMILIES)
def test_density_cdf_and_cgf(name, precision):
    family = FAMILIES[name]
    check(family.kernel(), family.laws(), family.etas(), family.ages(), precision)


def test_a_tilted_histogram_is_a_kernel_that_tilts_again(precision):
    family = FAMILIES["histogram"]
    etas = family.etas()
    twice = quick_jit(lambda kernel, eta: kernel.tilt(eta).tilt(eta))(family.kernel(), etas / 4)
    laws = [reference.Tilted(law, eta / 2) for law, eta in zip(family.laws(), etas, strict=True)]
    check(twice, laws, etas - 0.01, family.ages(), precision)


@pytest.mark.parametrize("exponent", [-2, 0.5, 1, 1.02, 2, 3.5])
def test_the_taper_is_integrated_at_every_ratio_to_the_scale(exponent, precision):
    scales = np.float32(np.geomspace(1e-9, 1e3, len(FAMILIES["tapered_power_law"].rows))).astype(float)
    ones = np.ones_like(scales)
    kernel, times = PowerLaw(exponent * ones, scales, ones), np.outer(np.geomspace(2**-24, 1, N_POINTS), ones)
    laws = [reference.PowerLaw(exponent, scale, 1.0) for scale in scales]
    rtol = 2e-5 if precision == "float32" else 1e-11
    density, cdf, _ = jax.device_get(evaluate(kernel, times, 0 * times))
    np.testing.assert_allclose(density.T, [law.pdf(times[:, 0]) for law in laws], rtol)
    expected = [law.cumulative(times[:, 0]) for law in laws]
    np.testing.assert_allclose(cdf.T, expected, rtol, 1e-15 if exponent > 0 else rtol / 100)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_cgf_is_infinite_just_beyond_the_limit(name):
    kernel = FAMILIES[name].kernel()
    limit = np.broadcast_to(quick_jit(type(kernel).find_tilt_limit)(kernel), FAMILIES[name].etas().shape)
    bounded = np.isfinite(limit)
    assert bounded.all() == (name != "histogram")
    edge = np.where(bounded, limit, 1e4)
    etas = np.outer([0, 0.5, 0.999, 1.001, 2], edge) + np.c_[[0, 0, 0, 1e-20, 1e-20]]
    cgf = np.asarray(evaluate(kernel, 0 * etas, etas)[2])
    assert np.isfinite(cgf[:3]).all()
    assert (np.isposinf(cgf[3:]) == bounded).all()


@pytest.mark.parametrize("name", ["exponential_mixture", "gamma", "tapered_power_law", "histogram"])
@pytest.mark.thorough
def test_gradients_agree_with_finite_differences_and_hold_no_nan(name, x64):
    family = FAMILIES[name]
    kernel = quick_jit(type(family.kernel()).with_valid_pairs)(family.kernel())
    ages = np.where(family.ages() > 0, family.ages(), 1.1)
    times = np.outer([0.7, 1.1, 0, 1e20, np.inf if name != "exponential_mixture" else 1e300], ages)
    etas = np.outer([0.5, -0.3, 0, 1, 1e3], family.etas())
    inputs = kernel, times, etas

    def values(inputs):
        return np.stack(jax.device_get(evaluate(*inputs)))

    # Reverse mode is where a branch that was not taken leaks its NaN.
    @quick_jit
    def gradient(inputs, cotangent):
        return jax.vjp(evaluate.__wrapped__, *inputs)[1](tuple(cotangent))

    assert all(np.isfinite(x).all() for x in jax.tree.leaves(gradient(inputs, np.ones((3, *times.shape)))))

    rng = np.random.default_rng(0)
    leaves, tree = jax.tree.flatten(jax.device_get(inputs))
    steps = [1e-7 * rng.uniform(-1, 1, x.shape) * np.where(np.isfinite(x), x, 0) for x in leaves]
    up, down = (
        values(tree.unflatten([x + sign * h for x, h in zip(leaves, steps, strict=True)])) for sign in (1, -1)
    )
    centre = values(inputs)
    smooth = np.isfinite(centre) & (np.abs(centre) > 1e-100)
    smooth[:, 2:] = False
    assert smooth.any((1, 2)).all()
    for method, point, row in np.argwhere(smooth):
        cotangent = np.zeros(centre.shape)
        cotangent[method, point, row] = 1
        slopes = jax.tree.leaves(jax.device_get(gradient(inputs, cotangent)))
        change = sum((slope * h).sum() for slope, h in zip(slopes, steps, strict=True))
        at = method, point, row
        assert change == pytest.approx((up[at] - down[at]) / 2, rel=1e-5, abs=2e-14 * abs(centre[at])), at

    at_zero = np.zeros(centre.shape)
    at_zero[2, 2] = 1
    means = np.array([law.mean() for law in family.laws()])
    np.testing.assert_allclose(
        np.asarray(gradient(inputs, at_zero)[2])[2][means < np.inf], means[means < np.inf], 1e-8
    )


def test_a_quadrature_over_many_lanes_is_right_in_float32():
    """jaxlib 0.10.2 miscompiles the plain weighted sum at this shape."""
    high = np.full((4, 2**15), 2, np.float32)
    found = jax.jit(lambda high: gauss_legendre(jnp.exp, 0 * high, high, 14))(high)
    np.testing.assert_allclose(found, np.expm1(high), 1e-5)


def test_the_gamma_density_at_zero():
    assert quick_jit(Gamma.density)(Gamma([0.5, 1.0, 2.0], 3.0), 0.0).tolist() == [np.inf, 3.0, 0.0]


def test_a_power_law_beyond_the_range_of_float32():
    cdf = PowerLaw(1.02, 1e-6).cdf([1e36, np.inf])
    np.testing.assert_allclose(cdf, [1 - 1e42**-0.02, 1], 1e-5)
