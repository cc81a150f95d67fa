"""Every way of drawing a delay, against SciPy's distribution functions."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxhawkes.core.streams import Stream
from jaxhawkes.kernels import Gamma, PowerLaw
from jaxhawkes.kernels import weights as mix
from tests.kernels import reference
from tests.kernels.cases import FAMILIES
from tests.kernels.compiling import in_both_precisions, quick_jit

N_DRAWS = 2**15
LEVELS = np.array([0.02, 0.1, 0.25, 0.4, 0.55, 0.7, 0.85, 0.97])


def threshold(n):
    """By the Dvoretzky-Kiefer-Wolfowitz inequality, n right draws stay this close with probability 1 - 10⁻⁶."""
    return np.sqrt(np.log(2 / 1e-6) / (2 * n))


def streams(seed, n=N_DRAWS):
    return Stream(np.full(n, seed, np.uint32), np.arange(n, dtype=np.uint32))


@functools.partial(quick_jit, optimise=True)
def draw_everything(stream, pair, age):
    age = jnp.full(stream.shape, age)
    before, after = pair.draw_straddling_delays(stream)
    return {
        "plain": pair.draw_delays(stream),
        "before": before,
        "after": after,
        "late": pair.draw_late_delays(stream, age),
        "share": pair.share_later_than(age[:1])[0],
        "mean": pair.find_mean_delay(),
    }


def one_pair(kernel, row):
    return kernel.map_pairs(lambda x, tail: np.asarray(x)[row] if x.ndim > len(tail) else np.asarray(x))


def distance(draws, cdf, mass=1.0):
    """The largest gap, in thresholds, between the share of the draws in (0, x] and `cdf(x)`.

    If only the share `mass` of the draws should be positive, the law of those alone is tested as well.
    """
    assert not np.isnan(draws).any()
    draws = np.sort(np.asarray(draws, float))
    positive = draws[draws > 0]
    points = np.unique(np.clip(positive[(LEVELS * len(positive)).astype(int)], 1e-30, 1e30))
    counts, expected = np.searchsorted(positive, points, "right"), cdf(points)
    return max(
        np.abs(counts / n - expected / total).max() / threshold(n)
        for n, total in [(len(draws), 1), (len(positive), mass)]
    )


def distances(drawn, law, age):
    found = {"plain": distance(drawn["plain"], law.cumulative)}
    if (share := float(drawn["share"])) > 0:
        mass = law.moment(age, np.inf) / share
        found["late"] = distance(drawn["late"], lambda x: law.cumulative(age + x, age) / share, mass)
    if (mean := law.mean()) < np.inf:

        def part(x):
            return (law.cumulative(x, power=1) + x * (1 - law.cumulative(x))) / mean

        found["before"], found["after"] = distance(drawn["before"], part), distance(drawn["after"], part)
        with np.errstate(over="ignore"):
            whole = drawn["before"] + drawn["after"]
        found["whole"] = distance(whole, lambda x: law.cumulative(x, power=1) / mean)
    return found


@in_both_precisions("name", FAMILIES, quick=["exponential"])
def test_draws_follow_their_laws_and_planted_errors_do_not(name, precision):
    family = FAMILIES[name]
    plain = family.kernel()
    tilted = quick_jit(type(plain).tilt)(plain, family.etas())
    for row, (law, eta, age) in enumerate(zip(family.laws(), family.etas(), family.ages(), strict=True)):
        laws = [law, reference.Tilted(law, eta)]
        for which, kernel in enumerate([plain, tilted]):
            drawn = jax.device_get(draw_everything(streams(2 * row + which), one_pair(kernel, row), age))
            assert drawn["plain"].dtype == precision
            found = distances(drawn, laws[which], age)
            assert all(gap < 1 for gap in found.values()), (family.rows[row], which, found)

            assert drawn["mean"] == pytest.approx(laws[which].mean(), rel=1e-4)
            survival = laws[which].moment(age, np.inf)
            if family.exact_share:
                assert drawn["share"] == pytest.approx(survival, rel=1e-4, abs=1e-37)
            else:
                assert survival * (1 - 1e-5) <= drawn["share"] <= min(1, 100 * survival)

            if row == 0:
                assert min(distances(drawn, laws[1 - which], age).values()) > 1
                stretched = {key: value * 1.15 if value.ndim else value for key, value in drawn.items()}
                assert min(distances(stretched, laws[which], age).values()) > 1


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["gamma", "tapered_power_law"])
def test_a_lane_ignores_the_others_even_if_they_are_invalid(name):
    family = FAMILIES[name]
    kernel, stream = family.kernel(), streams(0)
    rows = np.arange(N_DRAWS) % len(family.rows)
    lanes = one_pair(kernel, rows)
    spoilt = np.arange(N_DRAWS) % 7 == 0
    rubbish = np.resize(np.array([np.nan, -1, 0, np.inf, -np.inf], np.float32), N_DRAWS)

    def spoil(x, tail):
        if x.ndim == len(tail):
            return x
        return np.where(spoilt, rubbish, x.T).T

    together = quick_jit(type(kernel).draw_delays)(lanes.map_pairs(spoil), stream)
    for row, age in enumerate(family.ages()):
        alone = draw_everything(stream, one_pair(kernel, row), age)["plain"]
        kept = (rows == row) & ~spoilt
        np.testing.assert_allclose(np.asarray(together)[kept], np.asarray(alone)[kept], rtol=1e-4, atol=1e-30)


@pytest.mark.thorough
@pytest.mark.parametrize("value", [np.nan, -1.0, np.inf])
def test_rejection_ends_on_invalid_parameters(value):
    for kernel in (Gamma(1.0, 1.0), PowerLaw(1.0, 1.0, 1.0)):
        pair = kernel.map_pairs(lambda x, tail: np.asarray(value, x.dtype))
        if isinstance(kernel, PowerLaw):
            pair = pair._replace(taper=np.asarray(np.inf, np.float32))
        assert np.isnan(draw_everything(streams(0), pair, np.float64(1))["plain"]).all()


def test_the_far_tail_of_a_power_law_is_kept_in_float32():
    pair = PowerLaw(1.02, 1.0).map_pairs(lambda x, tail: np.asarray(x))
    delays = np.asarray(draw_everything(streams(1), pair, np.float64(0))["plain"])
    assert abs(np.isinf(delays).mean() - float(np.finfo(np.float32).max) ** -0.02) < threshold(N_DRAWS)


def test_an_untapered_power_law_draws_without_a_loop():
    def program(kernel):
        return str(jax.make_jaxpr(lambda stream: kernel.draw_delays(stream))(streams(0, 4)))

    assert "while" not in program(PowerLaw(2.5, 1.0))
    assert "while" in program(PowerLaw(2.5, 1.0, 3.0))


@pytest.mark.parametrize("shared", [False, True])
def test_a_choice_among_many_bins_follows_the_weights_and_skips_the_zeros(shared):
    weights = np.random.default_rng(0).integers(0, 4, 77).astype(np.float32)
    weights[:9] = weights[32:48] = weights[-3:] = 0
    # Evenly spaced uniforms, none of them on a border, leave no sampling error. The two extremes follow.
    total = int(weights.sum())
    uniforms = np.float32([*(np.arange(total) + 0.5) / total, 2.0**-65, 1 - 2.0**-24])

    @quick_jit
    def chosen(uniforms, weights):
        index = mix.choose(uniforms, weights)
        return index, mix.pick(index, weights)

    index, picked = jax.device_get(chosen(uniforms, weights if shared else np.tile(weights, (total + 2, 1))))
    np.testing.assert_array_equal(np.bincount(index[:total], minlength=77), weights)
    assert index[total:].tolist() == np.flatnonzero(weights)[[0, -1]].tolist()
    np.testing.assert_array_equal(picked, weights[index])


@pytest.mark.thorough
def test_nothing_is_late_beyond_the_last_bin():
    drawn = draw_everything(streams(0), one_pair(FAMILIES["histogram"].kernel(), 0), np.float64(3))
    assert drawn["share"] == 0
    assert (np.asarray(drawn["late"]) <= 0).all()
