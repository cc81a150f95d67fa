"""Sparse models in the samplers. Shuffled copies of a small model must each keep its law."""

import dataclasses
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxhawkes as jh
from jaxhawkes.backend.choices import Choices, shares_and_totals
from jaxhawkes.core.status import Code
from jaxhawkes.sampling import planning
from tests.drawing import LEVEL, REJECTED, asymmetric, keys, mean_p_value, quick_jit
from tests.law import count_law, law_p_value

KEY = jax.random.key(30)
COPIES = 33_334
BY_SOURCE, BY_TARGET = np.array([[0.7], [5.0], [2.0]]), np.array([4.0, 0.6, 1.5])


class Copies:
    """A model of 3 · `n` types, of which `labels[c]` are those of copy c."""

    def __init__(self, small, n=COPIES):
        self.labels = np.random.default_rng(0).permutation(3 * n).reshape(n, 3)
        kind = np.argsort(self.labels.ravel()) % 3

        def widen(x, tail):
            for axis in range(x.ndim - len(tail)):
                x = np.asarray(x).take(kind, axis) if x.shape[axis] == 3 else x
            return jnp.asarray(x)

        sources, targets = np.nonzero(small.branching)
        weights = np.tile(np.asarray(small.branching)[sources, targets], n)
        links = jh.Sparse.from_links(
            self.labels[:, sources].ravel(), self.labels[:, targets].ravel(), weights, 3 * n
        )
        parts = {
            name: part.map_types(widen)
            for name in ("marks", "profile")
            if (part := getattr(small, name)) is not None
        }
        self.model = jh.Hawkes(widen(small.baseline, ()), links, small.kernel.map_pairs(widen), **parts)

    def history(self, past):
        times, types, _ = np.array(past).T
        return jh.History(np.tile(times, len(self.labels)), self.labels[:, types.astype(int)].ravel())

    def counts(self, start=None, n_paths=2):
        return jh.simulate(KEY, self.model, 1.0, n_paths, start=start).counts()[:, self.labels].reshape(-1, 3)


def test_copies_keep_the_stationary_law(precision):
    small = asymmetric(jh.Exponential(BY_TARGET))
    counts = Copies(small).counts()
    assert law_p_value(counts, count_law(small, 1.0)) > LEVEL
    assert law_p_value(counts, count_law(asymmetric(jh.Exponential(BY_TARGET[:, None])), 1.0)) < 1e-6


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["a power law by source", "marks and a profile by type"])
def test_copies_keep_the_law_of_richer_models(name):
    small = {
        "a power law by source": lambda: asymmetric(jh.PowerLaw(1.5 + BY_SOURCE / 4, 0.3)),
        "marks and a profile by type": lambda: dataclasses.replace(
            asymmetric(jh.Exponential(2.0)),
            marks=jh.GutenbergRichter([2.3, 3.0, 2.5], 0.8),
            profile=jh.Periodic([0.0, 1.0, 2.0], [[2.0, 0.2], [0.1, 1.0], [1.0, 3.0]]),
        ),
    }[name]()
    assert law_p_value(Copies(small).counts(), count_law(small, 1.0)) > LEVEL


@pytest.mark.thorough
def test_copies_keep_the_law_of_a_burn_in():
    small = asymmetric(jh.Exponential(BY_SOURCE))
    counts = Copies(small).counts(jh.Empty(0.5))
    assert law_p_value(counts, count_law(small, 1.0, burn_in=0.5)) > LEVEL
    assert law_p_value(counts, count_law(small, 1.0)) < REJECTED


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["by source", "by target", "a heavy tail by target"])
def test_copies_keep_the_law_after_a_history(name):
    decays = {"by source": BY_SOURCE, "by target": BY_TARGET}
    small = asymmetric(jh.Exponential(decays[name]) if name in decays else jh.PowerLaw(1.2 + BY_TARGET / 4, 0.5))
    past = [(time, k % 3, 0.0) for k, time in enumerate([0.0, -0.11, -0.13, -0.19, -0.7, -1.2, -3.0, -4.5, -9.0])]
    copies = Copies(small, 10_000)
    counts = copies.counts(copies.history(past), 10)
    assert law_p_value(counts, count_law(small, 1.0, burn_in=0.0, past=past)) > LEVEL
    assert law_p_value(counts, count_law(small, 1.0, burn_in=0.0)) < REJECTED


@pytest.mark.thorough
def test_traced_copies_keep_the_law_and_a_traced_path_is_in_order():
    small = asymmetric(jh.Exponential(BY_SOURCE))
    copies = Copies(small)
    counts = quick_jit(jax.vmap(lambda key, model: jh.sample_counts(key, model, [0, 1]), (0, None)))
    values = np.asarray(counts(keys(2), copies.model).values)[:, 0]
    assert law_p_value(values[:, copies.labels].reshape(-1, 3), count_law(small, 1.0)) > LEVEL
    path = quick_jit(lambda key: jh.sample(key, copies.model, 0.01, capacity=2048))(KEY)
    untraced = jh.sample(KEY, copies.model, 0.01, capacity=2048)
    assert path.ok and path.types.max() > 2**16
    np.testing.assert_array_equal(path.types, untraced.types)


@pytest.mark.thorough
def test_a_batch_of_weights_has_each_members_rates_and_fails_member_by_member():
    small = asymmetric(jh.Exponential(2.0))
    links, scales = jh.Sparse(small.branching), jnp.array([0.5, 1.5, 4.0, -1.0])
    models = jax.vmap(lambda x: jh.Hawkes(small.baseline, links.with_weights(x * links.weights), small.kernel))(
        scales
    )
    with pytest.warns(UserWarning, match="Some members failed"):
        events = jh.simulate(KEY, models, 2.0, 1000)
    np.testing.assert_array_equal(events.codes[::1000], [0, 0, Code.UNSTABLE, Code.INVALID_MODEL])
    for scale, counts in zip(scales[:2], events.counts().reshape(4, 1000, 3), strict=False):
        rates = np.linalg.solve(np.eye(3) - scale * small.branching.T, small.baseline)
        assert mean_p_value(counts, 2 * rates) > LEVEL
    firsts = jax.vmap(jax.random.fold_in, (None, 0))(KEY, 1000 * jnp.arange(4))
    traced = quick_jit(jax.vmap(lambda key, model: jh.sample_counts(key, model, [0, 2])))(firsts, models)
    np.testing.assert_array_equal(traced.status.code, events.codes[::1000])
    np.testing.assert_array_equal(traced.values[:2, 0], events.counts()[:2000:1000])


def test_each_of_very_many_choices_has_its_chance_in_float32():
    """The chance of an entry is the product of the shares on its way down the tree."""
    masses = np.random.default_rng(0).uniform(1, 2, 100_000).astype(np.float32) * (np.arange(100_000) % 7 > 0)
    choices, total = quick_jit(Choices.of)(masses)
    exact, entry, chances = masses / masses.sum(dtype=float), np.arange(len(masses)), 1.0
    for level in range(17):
        middle = (entry >> level | 1) << level
        share = np.append(np.asarray(choices.left_shares, float), 1)[np.minimum(middle, len(masses))]
        chances = chances * np.where(entry >= middle, 1 - share, share)
    np.testing.assert_allclose(chances, exact, rtol=1e-5)
    np.testing.assert_allclose(total, masses.sum(dtype=float), rtol=3e-7)
    running = np.diff(np.asarray(quick_jit(shares_and_totals)(masses)[0], float), prepend=0)
    assert abs(running - exact).max() > 1e-3 * exact.max()


@pytest.mark.thorough
def test_a_hub_reaches_each_of_its_targets_by_its_weight():
    d = 100_001
    weights = (np.arange(1, d) % 4) * 2e-4
    hub = jh.Sparse.from_links(np.zeros(d - 1, int), np.arange(1, d), weights, d)
    model = jh.Hawkes(np.eye(1, d)[0], hub, jh.Exponential(1.0))
    events = jh.simulate(KEY, model, 100.0, 1000, genealogy=True)
    counts = np.bincount(events.types, minlength=d)[1:]
    assert not counts[weights == 0].any() and ((events.parents == -1) == (events.types == 0)).all()
    assert stats.chisquare(counts[weights > 0], weights[weights > 0] * counts.sum() / weights.sum()).pvalue > LEVEL


@pytest.mark.thorough
@pytest.mark.parametrize(("radius", "decay"), [(0.97, 1.0), (1.3, 1.0), (1.3, np.tile([0.7, 2.0], 150))])
def test_the_events_of_a_slow_or_explosive_network_are_foreseen(radius, decay):
    ring = jh.Sparse.from_links(np.arange(300), np.arange(1, 301) % 300, radius, 300)
    model = jh.Hawkes(0.1, ring, jh.Exponential(decay))
    events = len(jh.simulate(KEY, model, 15.0, 20, start=jh.Empty()).times)
    assert len(jh.simulate(KEY, model, 15.0, 20, start=jh.Empty(), max_events=1.3 * events).times) == events
    with pytest.raises(jh.HawkesError, match="max_events="):
        jh.simulate(KEY, model, 15.0, 20, start=jh.Empty(), max_events=0.8 * events)


@pytest.mark.thorough
def test_a_network_without_links_is_a_poisson_process():
    model = jh.Hawkes([1.0, 3.0], jh.Sparse(np.zeros((2, 2))), jh.Exponential(1.0))
    for start in (None, jh.History([-0.1], [1])):
        assert mean_p_value(jh.simulate(KEY, model, 1.0, 10_000, start=start).counts(), [1, 3]) > LEVEL


def test_the_plan_of_a_large_model_is_kept_only_while_the_model_is():
    model = Copies(asymmetric(jh.Exponential(BY_TARGET))).model
    plans = [
        planning.make_plan(model, np.ones((), np.float32), jh.Ancestral(), 1e9, 1e9, 1, KEY) for _ in range(2)
    ]
    assert plans[0] is plans[1]
    assert sum(leaf.nbytes for leaf in jax.tree.leaves(plans[0].tables)) < 64 * len(model.branching.weights)
    plan = weakref.ref(plans[0])
    del model, plans
    gc.collect()
    assert plan() is None
