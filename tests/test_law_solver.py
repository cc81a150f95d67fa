"""The reference law of the counts has to be right before it can judge a sampler."""

import functools

import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxhawkes as jh
from tests.law import Law, count_law, law_p_value, mean_counts, no_event_gradient, no_event_probability

pytestmark = pytest.mark.usefixtures("x64")

BASELINE = np.array([0.7, 0.0, 0.3])
BRANCHING = np.array([[0.2, 0.9, 0.0], [0.1, 0.1, 0.3], [0.0, 0.0, 0.0]])
SIGNIFICANCE = 1e-3


@functools.cache
def built_in_law(name):
    return count_law(jh.load_model(name), 1.0)


def mean_and_variance(law):
    totals = np.arange(len(law.total_pmf))
    mean = totals @ law.total_pmf
    return mean, (totals - mean) ** 2 @ law.total_pmf


def test_without_excitation_the_counts_are_poisson():
    law = count_law(jh.Hawkes(BASELINE, np.zeros((3, 3)), jh.Exponential(1.0)), 2.5)
    np.testing.assert_allclose(law.total_pmf, stats.poisson.pmf(np.arange(len(law.total_pmf)), 2.5), atol=1e-9)
    np.testing.assert_allclose(law.empty_by_type, np.exp(-2.5 * BASELINE), atol=1e-9)


def test_children_without_offspring_leave_a_window_empty_as_the_closed_form_says():
    """A parent at s has Poisson children in the window, so P(none) is one integral of exp(-their mean)."""
    rate, children, decay, horizon = 0.8, 1.5, 2.0, 0.7
    law = count_law(jh.Hawkes([rate, 0], [[0, children], [0, 0]], jh.Exponential(decay)), horizon)
    at_zero = -children * np.expm1(-decay * horizon)
    before = (special.exp1(at_zero) + np.log(at_zero) + np.euler_gamma) / decay
    inside = horizon - np.exp(-children) * (special.expi(children) - special.expi(children - at_zero)) / decay
    np.testing.assert_allclose(law.empty_by_type, np.exp(-rate * np.array([horizon, before + inside])), atol=3e-5)


@pytest.mark.parametrize(("ratio", "decay", "horizon"), [(0.5, 2.0, 1.5), (0.9, 1.0, 0.3), (0.3, 1e6, 4e-6)])
def test_one_exponential_type_has_the_variance_of_hawkes_1971(ratio, decay, horizon):
    baseline, relaxation = 1 / horizon, decay * (1 - ratio)
    rate, gain = baseline / (1 - ratio), (1 - ratio) ** -2
    variance = rate * (gain * horizon + (gain - 1) * np.expm1(-relaxation * horizon) / relaxation)
    law = count_law(jh.Hawkes(baseline, ratio, jh.Exponential(decay)), horizon)
    np.testing.assert_allclose(mean_and_variance(law), [rate * horizon, variance], rtol=3e-4)


@pytest.mark.parametrize(
    "build",
    [
        lambda: jh.Exponential([[1.0, 5.0, 1.0], [0.3, 2.0, 9.0], [1.0, 1.0, 1.0]]),
        lambda: jh.ExponentialMixture([1.0, 2.0], [100.0, 0.1]),
        lambda: jh.Gamma(0.3, 2.0),
        lambda: jh.PowerLaw(1.02, 0.1),
        lambda: jh.PowerLaw(0.5, 0.1, 3.0),
        lambda: jh.Histogram([0.2, 0.5, 1.5], [2.0, 1.0]),
        lambda: jh.Mixture([1.0, 3.0], [jh.Gamma(4.0, 8.0), jh.PowerLaw(1.5, 1.0)]),
    ],
    ids=["exponential", "exponentials", "gamma", "heavy", "tapered", "histogram", "mixture"],
)
@pytest.mark.thorough
def test_the_mean_is_the_stationary_rate_for_every_kernel(build):
    law = count_law(jh.Hawkes(BASELINE, BRANCHING, build()), 0.8)
    rates = np.linalg.solve(np.eye(3) - BRANCHING.T, BASELINE)
    assert law.total_pmf.sum() == pytest.approx(1, abs=1e-6)
    assert mean_and_variance(law)[0] == pytest.approx(0.8 * rates.sum(), rel=2e-4)


@pytest.mark.parametrize(
    ("name", "totals", "empty_by_type"),
    [
        ("paper_2d", {0: 0.038182, 3: 0.084108, 20: 0.009673}, [0.116222, 0.116222]),
        ("paper_5d", {0: 0.217704, 3: 0.107319, 12: 0.00974}, [0.665897, 0.633117, 0.642618, 0.577733, 0.510602]),
        ("near_critical", {1: 0.044506, 5: 0.067051, 20: 0.015289}, [0.026349]),
        ("power_law", {1: 0.172695, 4: 0.114519, 10: 0.012862}, [0.12234]),
        ("infinite_mean_delay", {1: 0.142706, 4: 0.154987, 9: 0.01097}, [0.05872]),
    ],
)
def test_figures_of_a_separately_written_solver(name, totals, empty_by_type):
    """They are for horizon 1, and good to about 1e-4."""
    law = built_in_law(name)
    np.testing.assert_allclose(law.total_pmf[list(totals)], list(totals.values()), atol=1e-4)
    np.testing.assert_allclose(law.empty_by_type, empty_by_type, atol=1e-4)


def test_figures_of_that_solver_with_marks_and_with_a_profile():
    marked = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0), marks=jh.GutenbergRichter(2.3, 1.6, 0, 3))
    np.testing.assert_allclose(
        count_law(marked, 1.0).total_pmf[[0, 3, 20]], [0.27745, 0.10748, 0.00037], atol=2e-5
    )
    periodic = jh.Hawkes(1.0, 0.7, jh.Exponential(1.0), profile=jh.Periodic([0, 1, 2, 5], [0.2, 1, 3]))
    np.testing.assert_allclose(
        count_law(periodic, 1.5).total_pmf[[0, 5, 20]], [0.02127, 0.0879, 0.00702], atol=2e-5
    )


@pytest.mark.parametrize(
    ("build", "law", "impact"),
    [
        (lambda: jh.GutenbergRichter(2.3, 1.6, 1.0), stats.expon(1, 1 / 2.3), lambda m: np.exp(1.6 * m)),
        (lambda: jh.ParetoMarks(1.5, 2.0, 1.0, 9.0), stats.truncpareto(1.5, 9), np.square),
        (lambda: jh.GammaMarks(0.5, 2.0, 0.1), stats.gamma(0.5, scale=0.5), lambda m: 0.1 + m),
    ],
    ids=["infinite variance", "pareto", "gamma"],
)
@pytest.mark.thorough
def test_parents_with_marks_and_childless_children_leave_a_window_empty_as_a_double_integral_says(
    build, law, impact
):
    model = jh.Hawkes([0.8, 0], [[0, 1.5], [0, 0]], jh.Exponential(2.0), marks=build())
    marks = law.isf(np.exp(-((logs := np.linspace(0, 8, 2001)) ** 2)))
    chances = logs * np.exp(-(logs**2))
    impacts = impact(marks) * chances.sum() / (impact(marks) @ chances)

    def reached(s):
        children = 1.5 * (np.exp(-2 * max(s - 0.7, 0)) - np.exp(-2 * s))
        return -np.expm1(-impacts * children) @ chances / chances.sum()

    expected = np.exp(-0.8 * integrate.quad(reached, 0, 20, points=[0.7])[0])
    assert count_law(model, 0.7).empty_by_type[1] == pytest.approx(expected, abs=3e-5)


@pytest.mark.parametrize("kind", ["Periodic", "Piecewise"])
@pytest.mark.parametrize("factors", [[0.0, 3.0], [2.0, 0.0, 4.0]], ids=["steps", "lines"])
@pytest.mark.parametrize("options", [{}, {"burn_in": 0.5}, {"burn_in": 0.0, "past": [(6.0, 0, 0)], "now": 6.2}])
def test_the_mean_under_a_profile_is_that_of_the_renewal_equation(kind, factors, options):
    """With one exponential type, an event has 1 + 1.5 (1 - exp(-0.8 s)) events in its cluster after a time s."""
    edges, now = np.array([-1.0, 0.4, 1.5]), options.get("now", 0)
    model = jh.Hawkes(0.9, 0.6, jh.Exponential(2.0), profile=getattr(jh, kind)(edges, factors))

    def in_window(s):
        return np.diff([(x > 0) * (1 - 1.5 * np.expm1(-0.8 * x.clip(0))) for x in (s - 2, s)], axis=0)[0]

    s = np.arange(5e-4, 2 + options.get("burn_in", 30), 1e-3)
    t = (now + 2 - s + 1) % 2.5 - 1 if kind == "Periodic" else now + 2 - s
    steps = np.r_[1, factors, 1][np.searchsorted(edges, t)]
    profile = steps if len(factors) == 2 else np.interp(t, edges, factors, 1, 1)
    expected = 0.9e-3 * profile @ in_window(s) + ("past" in options) * np.exp(-0.4) * -1.5 * np.expm1(-1.6)
    assert mean_counts(model, 2.0, **options) == pytest.approx([expected], rel=1e-4)


@pytest.mark.thorough
def test_the_chance_of_no_event_has_the_gradient_of_a_closed_form():
    """log P is linear in the baseline, and time has no unit of its own."""
    model = jh.Hawkes(0.9, 0.6, jh.PowerLaw(1.8, 0.3), marks=jh.GammaMarks(2.0, 1.0))
    chance, gradient = no_event_probability(model, 1.0), no_event_gradient(model, 1.0)
    assert chance == pytest.approx(count_law(model, 1.0).total_pmf[0], abs=3e-5)
    assert gradient.baseline == pytest.approx([chance * np.log(chance) / 0.9], rel=1e-5)
    in_horizon = (no_event_probability(model, 1.02) - no_event_probability(model, 0.98)) / 0.04
    assert 0.9 * gradient.baseline[0] - 0.3 * gradient.kernel.scale == pytest.approx(in_horizon, rel=2e-3)
    assert gradient.marks.rate == pytest.approx(0, abs=1e-8)


def test_a_distribution_function_stands_in_for_the_kernel():
    exponential = jh.Hawkes(1.0, 0.7, jh.Exponential(1.0))
    law = count_law(exponential, 1.0, cdf=lambda t: 1 - (1 + t) ** -1.5)
    np.testing.assert_allclose(law.total_pmf, built_in_law("power_law").total_pmf, atol=1e-9)


def poisson_law(means):
    return Law(stats.poisson.pmf(np.arange(64), sum(means)), np.exp(-np.array(means)))


def test_p_values_of_draws_from_the_law_are_valid():
    """Bonferroni's are conservative: at most a share α of them lie below α."""
    rng, means = np.random.default_rng(0), [1.0, 2.5]
    p_values = np.array([law_p_value(rng.poisson(means, (2000, 2)), poisson_law(means)) for _ in range(100)])
    for level in (0.01, 0.1, 0.5):
        excess = stats.binomtest(int((p_values < level).sum()), len(p_values), level, alternative="greater")
        assert excess.pvalue > SIGNIFICANCE


@pytest.mark.parametrize(
    "wrong",
    [
        lambda rng, n: rng.poisson([1.01, 2.525], (n, 2)),
        lambda rng, n: rng.poisson([1.03, 2.47], (n, 2)),
        lambda rng, n: rng.poisson([0.9, 2.4], (n, 2)) + rng.poisson(0.1, (n, 1)),
        lambda rng, n: np.minimum(rng.poisson([1.0, 2.5], (n, 2)), 6),
    ],
    ids=["rates 1% high", "right total, wrong types", "right margins, wrong dependence", "tail cut off"],
)
def test_draws_from_another_law_are_rejected(wrong):
    assert law_p_value(wrong(np.random.default_rng(0), 200_000), poisson_law([1.0, 2.5])) < 1e-6


def test_a_type_that_cannot_occur_must_be_empty():
    law = count_law(jh.Hawkes([2.0, 0.0], np.zeros((2, 2)), jh.Exponential(1.0)), 1.0)
    counts = np.random.default_rng(0).poisson([2.0, 0.0], (10_000, 2))
    assert law_p_value(counts, law) > SIGNIFICANCE
    counts[0, 1] = 1
    assert law_p_value(counts, law) < 1e-6
