"""The built-in laws of marks against SciPy. A family's rows are the types of one law, so they compile once."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxhawkes as jh
from tests.kernels.compiling import in_both_precisions, quick_jit
from tests.kernels.test_draws import N_DRAWS, distance, streams

inf = np.inf


class Reference:
    """A law by quadrature in x, where the mark is `mark(x)` and x has a density ∝ `density(x)`."""

    def __init__(self, low, high, mark, density, impact):
        self.x = x = np.linspace(low, high, 40_001)
        self.marks = mark(x)
        plain = density(x) / integrate.simpson(density(x), x=x)
        self.impacts = impact(x) / integrate.simpson(plain * impact(x), x=x)
        self.densities = plain, plain * self.impacts
        self.second_moment = integrate.simpson(plain * self.impacts**2, x=x)
        self.log_densities = np.log(plain / np.gradient(self.marks, x))
        self.typical = np.searchsorted(np.cumsum(plain) / plain.sum(), [0.02, 0.5, 0.999])

    def cdf(self, weighted):
        sums = integrate.cumulative_trapezoid(self.densities[weighted], self.x, initial=0)
        return lambda m: np.interp(m, self.marks, sums)


def gutenberg_richter(beta, alpha, lower, upper, mark=lambda m: m):
    end = min(upper, lower + 30 / (beta - max(alpha, 0))) if upper == inf else upper
    return Reference(
        lower, end, mark, lambda m: np.exp(-beta * (m - lower)), lambda m: np.exp(alpha * (m - lower))
    )


def gamma(shape, rate, intercept):
    law = stats.gamma(shape, scale=1 / rate)
    ends = np.log([law.ppf(1e-12), law.isf(1e-14)])
    return Reference(*ends, np.exp, lambda x: law.pdf(np.exp(x)) * np.exp(x), lambda x: intercept + np.exp(x))


FAMILIES = {
    "gutenberg_richter": (
        jh.GutenbergRichter,
        gutenberg_richter,
        [
            (2.3, 0.8, 2.5, inf),
            (2.3, 1.9, 0.0, inf),
            (1.5, 2.5, 1.0, 4.0),
            (2.0, 2.0, 1.0, 3.0),
            (0.0, -1.0, 0.5, 2.0),
            (-1.0, -1.01, 0.5, 2.0),
        ],
    ),
    "pareto": (
        jh.ParetoMarks,
        lambda tail, power, lower, upper: gutenberg_richter(tail, power, np.log(lower), np.log(upper), np.exp),
        [(3.0, 1.0, 0.5, inf), (1.5, 1.0, 100.0, inf), (0.5, 1.0, 1e-3, 1e3), (1.0, 1.0, 1.0, 1.01)],
    ),
    "shifted_pareto": (
        jh.ParetoMarks,
        lambda tail, power, lower, upper, shift: gutenberg_richter(
            tail, power, np.log(lower + shift), np.log(upper + shift), lambda x: np.exp(x) - shift
        ),
        [
            (3.0, 1.0, 0.0, inf, 1.0),
            (1.5, 1.0, 0.0, inf, 100.0),
            (0.5, 1.0, 2.0, 1e3, 2.5),
            (1.0, 1.0, 3.0, 9.0, -2.0),
        ],
    ),
    "gamma": (jh.GammaMarks, gamma, [(2.0, 1.0, 0.0), (0.3, 5.0, 0.1), (1.0, 0.01, 50.0), (400.0, 2.0, 0.0)]),
}


def built(name):
    kind, reference, rows = FAMILIES[name]
    return kind(*np.transpose(rows)), [reference(*row) for row in rows]


@functools.partial(quick_jit, optimise=True)
def draw_in_lanes(law, stream):
    """`[plain or size-biased, draw, type]`, as the engine draws them."""
    _, _, types = lanes = jnp.indices((2, N_DRAWS, *law.type_shape()), jnp.int32)
    tables = jax.tree.map(lambda x: x[None], law.make_tables())
    marks, _ = tables.draw(stream, (None, types.ravel()), lanes[0].ravel() == 1)
    return marks.reshape(types.shape)


def draw_both(law):
    return jax.device_get(draw_in_lanes(law, streams(0, 2 * N_DRAWS * law.type_shape()[0])))


@in_both_precisions("name", FAMILIES)
def test_plain_and_size_biased_draws_follow_their_laws(name, precision):
    law, references = built(name)
    draws = draw_both(law)
    assert draws[0].dtype == precision
    for row, reference in enumerate(references):
        for weighted in (0, 1):
            assert distance(draws[weighted][:, row], reference.cdf(weighted)) < 1, FAMILIES[name][2][row]
    assert distance(draws[0][:, 0], references[0].cdf(1)) > 1


@in_both_precisions("name", FAMILIES, quick=FAMILIES)
def test_impacts_densities_and_second_moments(name, precision):
    law, references = built(name)
    marks = np.transpose([reference.marks[reference.typical] for reference in references])
    found = quick_jit(lambda law, m: (law.impact(m), law.log_density(m), law.cdf(m), law.mean_square_impact()))(
        law, marks
    )
    for (impacts, logs, shares, second), reference in zip(
        zip(*map(np.transpose, found), strict=True), references, strict=True
    ):
        np.testing.assert_allclose(
            impacts, reference.impacts[reference.typical], 3e-5 if precision == "float32" else 1e-8
        )
        np.testing.assert_allclose(logs, reference.log_densities[reference.typical], 1e-5, 1e-4)
        np.testing.assert_allclose(shares, [0.02, 0.5, 0.999], atol=3e-3)
        assert second == (inf if reference.second_moment > 1e9 else pytest.approx(reference.second_moment, 1e-4))


@pytest.mark.thorough
@pytest.mark.parametrize("name", FAMILIES)
def test_gradients_agree_with_finite_differences(name, x64):
    """Among the rows are a flat law, a flat size-biased one and an infinite `upper`."""
    law, references = built(name)
    marks = np.array([reference.marks[reference.typical[1]] for reference in references])

    def value(law):
        return jnp.log(law.impact(marks)) + 2 * law.log_density(marks)

    gradient, value = quick_jit(jax.grad(lambda law: value(law).sum()))(law), quick_jit(value)
    for field, x in law._parameters().items():
        step = 1e-6 * np.where(np.isin(x, [0, inf]), 1, x)
        up, down = (np.asarray(value(law._replace(**{field: x + sign * step}))) for sign in (1, -1))
        np.testing.assert_allclose(getattr(gradient, field), (up - down) / step / 2, 1e-5, 1e-6, err_msg=field)


@pytest.mark.thorough
def test_sample_and_sample_weighted_draw_one_mark_for_each_type():
    law, keys = jh.GutenbergRichter([2.0, 3.0], 1.0), jax.random.split(jax.random.key(0), 4096)
    for method, rates in [(law.sample, [2, 3]), (law.sample_weighted, [1, 2])]:
        draws = np.asarray(quick_jit(jax.vmap(method))(keys)) * rates
        assert stats.kstest(draws.ravel(), "expon").pvalue > 1e-4


def test_the_distribution_function_is_flat_outside_the_range():
    laws = jh.GutenbergRichter(2.0, 1.0, 0.0, [1.0, inf]), jh.ParetoMarks(2.0, 1.0, 0.0, shift=1.0)
    for shares in quick_jit(lambda laws: [law.cdf(np.float32([[-5], [0], [inf]])) for law in laws])(laws):
        assert shares[:, 0].tolist() == shares[:, -1].tolist() == [0, 0, 1]


def test_a_mark_is_in_range_up_to_rounding():
    def in_range(law, marks):
        types = np.zeros(len(marks), np.int32)
        return quick_jit(type(law).are_in_range)(law, types, np.float32(marks)).tolist()

    just_below = np.nextafter(np.float32(2.7), 0)
    marks = [2.7, just_below, 8.5, 2.69, 8.51, np.nan, inf]
    assert in_range(jh.GutenbergRichter(2.0, 1.0, 2.7, 8.5), marks) == [True] * 3 + [False] * 4
    assert in_range(jh.GammaMarks(2.0, 1.0), [0, 1e9, -1e-9, inf]) == [True, True, False, False]


class TestEmpirical:
    VALUES, WEIGHTS = [5.0, -1.0, 5.0, 2.0, 9.0], [1, 2, 1, 4, 0]
    IMPACTS = ((3, 0, 3, 0.5, 7), (1, 2, 1, 0.5, 1))

    def law(self):
        return jh.EmpiricalMarks(self.VALUES, self.IMPACTS, self.WEIGHTS)

    def test_repeated_values_pool_their_weights_and_other_marks_have_no_impact(self):
        marks = np.float32([[-1], [2], [5], [9], [3]])
        impacts, logs = quick_jit(lambda law: (law.impact(marks), law.log_density(marks)))(self.law())
        np.testing.assert_allclose(impacts, [[0, 2], [0.5, 0.5], [3, 1], [np.nan] * 2, [np.nan] * 2], 1e-6)
        np.testing.assert_allclose(np.exp(logs)[:, 1], [0.25, 0.5, 0.25, 0, 0], 1e-6)

    def test_the_distribution_function_counts_the_mark_itself(self):
        marks = np.float32([[-2], [-1], [2], [4], [5], [inf]])
        assert quick_jit(lambda law: law.cdf(marks))(self.law())[:, 0].tolist() == [0, 0.25, 0.75, 0.75, 1, 1]

    @pytest.mark.thorough
    def test_draws(self, precision):
        plain, biased = draw_both(self.law())
        for draws, chances in [(plain[:, 0], [2, 4, 2]), (biased[:, 0], [0, 2, 6]), (biased[:, 1], [4, 2, 2])]:
            counts = (draws[:, None] == [-1, 2, 5]).sum(0)
            assert counts.sum() == N_DRAWS
            for count, chance in zip(counts, chances, strict=True):
                assert stats.binomtest(count, N_DRAWS, chance / 8).pvalue > 1e-6
