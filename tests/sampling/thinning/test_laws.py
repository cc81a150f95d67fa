"""The paths have the model's law, and the tests of that reject planted errors."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxhawkes as jh
from jaxhawkes.backend.cache.programs import forget
from jaxhawkes.likelihood.inhibited.fading import fading_of
from jaxhawkes.likelihood.terms import Part
from jaxhawkes.sampling.planning import make_plan, stability_radius
from jaxhawkes.sampling.thinning import coupling
from jaxhawkes.sampling.thinning.remote import log_remote_bound
from jaxhawkes.sampling.thinning.tables import Field
from tests.inhibited.cases import (
    FADING,
    SLOW,
    THRESHOLD,
    built_case,
    exponential,
    impacts_of,
    random_case,
    scenario,
    signed,
)
from tests.inhibited.reference import p_of_agreement, p_of_law, thinned_counts

KEY = jax.random.key(20)


@pytest.mark.parametrize(
    ("name", "burn_in", "n"),
    [
        ("mixed", None, 100_000),
        ("mixed", 6.0, 100_000),
        ("refractory", 100.0, 20_000),
        pytest.param("refractory", None, 1_500, marks=pytest.mark.thorough),
    ],
)
def test_the_scenarios_match_their_laws(name, burn_in, n):
    model, law = scenario(name)
    events = jh.simulate(KEY, model, law["horizon"], n, start=burn_in and jh.Empty(burn_in))
    assert p_of_law(events.counts(), **law) > THRESHOLD


def test_an_empty_start_is_rejected_as_stationary():
    model, law = scenario("mixed")
    assert p_of_law(jh.simulate(KEY, model, 1.0, 100_000, start=jh.Empty()).counts(), **law) < THRESHOLD


def test_clipping_inside_the_sum_is_rejected():
    """It shows where one type inhibits and a later one excites, as in the scenario `mixed`."""
    case = built_case([0.5, 1.0], [[0, 0.15], [0.6, 0.1875]], [[0.38, 0], [0, 0]], exponential([5.0, 8.0]))
    ours = jh.simulate(KEY, case.model, 1.5, 20_000).counts()
    right, wrong = (
        thinned_counts(np.random.default_rng(0), case.plain, -4.0, 1.5, 5_000, clip_inside=planted)
        for planted in (False, True)
    )
    assert p_of_agreement(ours, wrong) < THRESHOLD < p_of_agreement(ours, right)


def counts_from_a_near_floor(model, horizon, n, floor, bounded=True):
    """The usual first floor is so far back that few paths need another, which would hide a planted error."""
    run = make_plan(model, np.float32(horizon), jh.Ancestral(), 1e9, 1e10)
    own = run.tables.coupling._replace(first_floor=jnp.full_like(run.tables.coupling.top, floor))
    if not bounded:
        nothing = own.fading.log_up - np.inf
        own = own._replace(fading=own.fading._replace(log_up=nothing, log_down=nothing))
    counts = np.zeros((n, model.n_types), int)
    for piece in dataclasses.replace(run, tables=run.tables._replace(coupling=own)).pieces(
        KEY, range(n), True, False
    ):
        np.add.at(counts, (piece.first_path + np.repeat(np.arange(len(piece.sizes)), piece.sizes), piece.types), 1)
    return counts


def test_a_path_does_not_depend_on_the_first_floor():
    model, _ = scenario("mixed")
    usual = jh.simulate(KEY, model, 1.0, 20_000).counts()
    for floor in (-0.01, -9.0):
        np.testing.assert_array_equal(counts_from_a_near_floor(model, 1.0, 20_000, floor), usual)


def test_no_bound_for_the_far_past_is_rejected():
    model, law = scenario("mixed")
    assert p_of_law(counts_from_a_near_floor(model, 1.0, 100_000, -0.01, bounded=False), **law) < THRESHOLD


@pytest.mark.thorough
def test_heights_drawn_anew_are_rejected(monkeypatch):
    model, extend_back = signed(1.0, [[-1.5]], 1.0), coupling.extend_back
    reference = jh.simulate(KEY, model, 1.0, 400_000, start=jh.Empty(30.0), first_path=10**6).counts()
    assert p_of_agreement(counts_from_a_near_floor(model, 1.0, 400_000, -0.4), reference) > THRESHOLD

    def with_new_heights(past, tables, floor):
        past = extend_back(past, tables, floor)

        def redraw(k, state):
            rows, randoms = state
            randoms, draws = randoms.take()
            return jax.lax.dynamic_update_slice(
                rows, draws.uniforms[None, :1], (k, jnp.int32(Field.HEIGHT))
            ), randoms

        rows, randoms = jax.lax.fori_loop(0, past.size, redraw, (past.rows, past.randoms))
        return past._replace(rows=rows, randoms=randoms)

    monkeypatch.setattr(coupling, "extend_back", with_new_heights)
    forget()
    try:
        assert p_of_agreement(counts_from_a_near_floor(model, 1.0, 400_000, -0.4), reference) < THRESHOLD
    finally:
        forget()


@pytest.mark.thorough
@pytest.mark.parametrize("name", FADING)
def test_random_models_start_stationary(name):
    case, n = random_case(name), 1_500 if name == "gamma" else 10_000
    reference = thinned_counts(np.random.default_rng(1), case.plain, -8.0, 1.5, n)
    assert p_of_agreement(jh.simulate(KEY, case.model, 1.5, n).counts(), reference) > THRESHOLD


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["a decay for each pair", "marks and steps", *SLOW])
def test_random_models_continue_a_history(name):
    case = random_case(name, seed=1)
    times, types, marks = (
        np.array([-2.0, -0.3, -0.05, -0.3]),
        np.array([0, 1, 0, 0]),
        np.array([3.0, 2.0, 0.1, 0.5]),
    )
    marked = case.model.marks is not None
    past = times, types, impacts_of(marks) if marked else np.ones(4)
    # The clock of the history is two periods ahead.
    start = jh.History(times + 4, types, 4.0, marks=marks if marked else None)
    ours = jh.simulate(KEY, case.model, 1.5, 20_000, start=start).counts()
    with_past, without = (
        thinned_counts(np.random.default_rng(2), case.plain, 0.0, 1.5, 20_000, *own) for own in ([past], [])
    )
    assert p_of_agreement(ours, without) < THRESHOLD < p_of_agreement(ours, with_past)


@pytest.mark.parametrize("name", ["one decay a target", pytest.param("histogram", marks=pytest.mark.thorough)])
def test_the_path_has_no_seam_where_the_start_hands_over(name):
    model = random_case(name).model
    top = float(make_plan(model, np.float32(1e3), jh.Ancestral(), 1e9, 1e9).tables.coupling.top[0])
    events, period = jh.simulate(KEY, model, top + 1, 20_000), 2.0
    after = events.where(events.times > top - 0.1).counts()
    phase = (top - 0.1) % period
    early = jh.simulate(KEY, model, phase + 1.1, 20_000, start=jh.Empty(10.0), first_path=10**6)
    assert p_of_agreement(after, early.where(early.times > phase).counts()) > THRESHOLD


@pytest.mark.thorough
def test_without_weights_the_law_is_the_linear_one():
    """Nearly critical, with marks and long delays, so the clusters that cover the window's end matter."""
    linear = jh.Hawkes(
        [0.3, 0.1], [[0.5, 0.4], [0.3, 0.4]], jh.Exponential(0.3), marks=jh.GutenbergRichter(2.0, 0.9)
    )
    inhibited = signed(linear.baseline, linear.branching, linear.kernel, marks=linear.marks)
    ours, theirs = (jh.simulate(KEY, model, 1.0, 4_000) for model in (inhibited, linear))
    assert p_of_agreement(ours.counts(), theirs.counts()) > THRESHOLD
    assert stats.kstest(ours.marks, stats.expon(scale=0.5).cdf).pvalue > THRESHOLD


@pytest.mark.thorough
@pytest.mark.parametrize(
    "kernel",
    [
        jh.ExponentialMixture([2.0, -1.0], [1.0, 2.0]),
        jh.Gamma(0.3, 2.0),
        jh.Gamma(9.0, 2.0),
        jh.PowerLaw(-2.0, 0.5, 1.5),
        jh.PowerLaw(0.5, 0.5, 1.5),
        jh.Histogram([0.5, 1.0, 3.0], [1.0, 2.0]),
    ],
)
def test_a_kernel_lies_below_its_fading_bound(kernel, x64):
    kernel = jax.tree.map(lambda x: jnp.asarray(x, float), kernel)
    fading = fading_of([Part(jnp.full((1, 1), -2.0), jh.model.pair_kernel(jh.Hawkes(1.0, 0.5, kernel)))])
    ages = float(fading.blind) + np.linspace(0, 60, 601)
    bound, height = np.exp(fading.log_down[0] - fading.rate * ages), 2 * np.asarray(kernel.density(ages))
    assert fading.rate > 0 and fading.log_up[0] == -np.inf
    assert (height <= bound * (1 + 1e-9)).all() and (height >= 0.9 * bound).any()


@pytest.mark.parametrize("branching", [0.0, 0.5, 0.95])
def test_the_bound_on_the_far_past_is_above_the_best_of_chernoff(branching):
    """For one type, θ = log M - branching · (M - 1) exactly."""
    moments = 1 + np.geomspace(1e-6, 1e3, 10_000)
    theta = np.log(moments) - branching * (moments - 1)
    best = ((3.0 * (moments - 1) / 2.0 + 70 * np.log(2)) / theta)[theta > 0].min()
    bound = np.exp(log_remote_bound(np.array([3.0]), np.array([1 / (1 - branching)]), 2.0, marked=False))
    assert best * 0.999 <= bound < 1.2 * best


BURSTING = {
    "exponentials": lambda: (10.0, 1.7, jh.Exponential(66.0), 1.23, jh.Exponential(154.0)),
    "gamma": lambda: (10.0, 1.3, jh.Gamma(2.0, 120.0), 1.4, jh.Exponential(90.0)),
    "two types of steps": lambda: (
        [6.0, 3.0],
        [[1.2, 0.1], [0.2, 0.3]],
        jh.Histogram([0.0, 0.01, 0.03], [2.0, 1.0]),
        [[0.9, 0.3], [0.0, 0.0]],
        jh.PowerLaw(1.5, 0.02, 0.01),
    ),
}


def bursting(name):
    baseline, branching, kernel, weights, own = BURSTING[name]()
    return jh.Hawkes(baseline, branching, kernel, inhibition=jh.Inhibition(weights, own))


@pytest.mark.thorough
@pytest.mark.parametrize("name", BURSTING)
def test_a_model_that_only_its_inhibition_makes_stable_starts_stationary(name):
    model = bursting(name)
    times = np.linspace(1e-9, 0.5, 10**5)[:, None, None]
    net = model.branching * model.kernel.density(
        times
    ) - model.inhibition.weights * model.inhibition.kernel.density(times)
    radius = abs(np.linalg.eigvals(np.maximum(net, 0).mean(0) * 0.5)).max()
    assert radius < stability_radius(model) < radius + 0.07 < 1 < np.max(model.branching)

    # With steps the short burn-in is only 3.5% too quiet, which is five standard errors of so many paths.
    n_paths = 160_000 if name == "two types of steps" else 40_000

    def counts(start, first_path):
        return jh.simulate(KEY, model, 0.05, n_paths, start=start, first_path=first_path).counts()

    reference = counts(jh.Empty(1.5), 10**6)
    assert (
        p_of_agreement(counts(None, 0), reference)
        > THRESHOLD
        > p_of_agreement(counts(jh.Empty(0.03), 0), reference)
    )


@pytest.mark.thorough
def test_a_traced_model_is_netted_only_if_it_needs_that():
    def model_of(branching):
        return dataclasses.replace(bursting("exponentials"), branching=branching)

    branchings, key = jnp.array([0.5, 1.7, 4.0]), jax.random.fold_in(KEY, 0)
    counts = jax.vmap(lambda branching: jh.sample_counts(key, model_of(branching), [0.0, 3.0]))(branchings)
    assert counts.ok.tolist() == [True, True, False] and "unstable" in counts.status.message
    for k in (0, 1):
        assert counts.values[k] == jh.simulate(KEY, model_of(branchings[k]), 3.0).counts()
