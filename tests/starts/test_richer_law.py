"""Marks and profiles under every start that takes them, against the solver of the law."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxhawkes as jh
from jaxhawkes.backend.targets import target_of
from jaxhawkes.engine.draws import Purpose
from jaxhawkes.engine.sizing import SIZES
from tests.drawing import LEVEL, REJECTED, mean_p_value
from tests.kernels.compiling import in_both_precisions
from tests.law import count_law, law_p_value
from tests.marks.cases import LogNormal

N_PATHS = 100_000
HORIZON = 1.5
BURN_IN = 2.0
NOW = 1.7e9 + 0.5
"""A Unix time, which is in mid-period and beyond what float32 resolves."""

KERNELS = {
    "exponential": lambda: jh.Exponential([[1.0, 3.0], [2.0, 0.7]]),
    "power law": lambda: jh.PowerLaw([[1.6, 2.5], [1.8, 3.0]], 0.3),
    "tapered": lambda: jh.PowerLaw(0.9, 0.05, 3.0),
}
MARKS = {
    "no marks": lambda: None,
    "alpha above beta": lambda: jh.GutenbergRichter([1.5, 2.3], [2.0, 1.6], 1.0, 3.5),
    "infinite variance": lambda: jh.GutenbergRichter([2.3, 2.0], [1.4, 0.5], 1.0),
    "pareto": lambda: jh.ParetoMarks([1.2, 3.0], 1.0, 0.5, [20.0, np.inf]),
    "gamma": lambda: jh.GammaMarks([0.5, 2.0], 1.0, [0.1, 0.0]),
    "an impact of 0": lambda: jh.EmpiricalMarks([2.0, 1.0, 3.0], [[1, 0, 9], [4, 1, 0]], [2, 3, 1]),
    "own": lambda: LogNormal(1.0),
}
PROFILES = {
    "no profile": lambda: None,
    "periodic steps": lambda: jh.Periodic([-0.3, 0.4, 1.0, 2.2], [[0.0, 1.0, 3.0], [2.0, 0.0, 0.5]]),
    "periodic lines": lambda: jh.Periodic([0.3, 0.6, 1.3], [3.0, 0.0, 1.0]),
    "piecewise steps": lambda: jh.Piecewise([-2.5, -0.5, 0.5, 1.0], [4.0, 0.0, 2.0]),
    "piecewise lines": lambda: jh.Piecewise([-3.0, -0.5, 1.0], [[5.0, 0.0, 2.0], [0.0, 0.5, 0.0]]),
}

# Each case but the second compiles a sampler of its own, so laws and profiles go in pairs.
CASES = [
    ("exponential", "alpha above beta", "periodic steps"),
    ("exponential", "infinite variance", "periodic steps"),
    ("exponential", "no marks", "periodic steps"),
    ("exponential", "pareto", "periodic lines"),
    ("exponential", "gamma", "piecewise steps"),
    ("exponential", "an impact of 0", "piecewise lines"),
    ("exponential", "own", "no profile"),
    ("power law", "alpha above beta", "periodic steps"),
    ("power law", "pareto", "piecewise steps"),
    ("power law", "an impact of 0", "periodic lines"),
    ("power law", "own", "piecewise lines"),
    ("tapered", "gamma", "no profile"),
]
MARKED, _, PERIODIC = CASES[:3]
PAST = [(NOW - 0.125, 0, 3.0), (NOW - 2.0, 1, 2.0), (NOW, 1, 1.0)]


def model_of(kernel, marks, profile):
    return jh.Hawkes(
        [0.7, 0.3], [[0.3, 0.5], [0.1, 0.3]], KERNELS[kernel](), marks=MARKS[marks](), profile=PROFILES[profile]()
    )


def draw(model, start=None, horizon=HORIZON):
    return jh.simulate(jax.random.key(0), model, horizon, N_PATHS, start=start, genealogy=True)


def history_of(model):
    """The start, and the solver's options for it. A float32 period has to be read as one, 10⁹ periods later."""
    now = NOW if isinstance(model.profile, jh.Periodic) else -0.75
    past = [(time - NOW + now, kind, mark) for time, kind, mark in PAST]
    times, types, marks = zip(*past, strict=True)
    start = jh.History(times, types, now, marks=None if model.marks is None else marks)
    if isinstance(model.profile, jh.Periodic):
        now %= np.ptp(np.asarray(model.profile.edges, np.float64))
    as_read = np.exp if isinstance(model.marks, LogNormal) else float
    past = [(time - NOW + now, kind, as_read(mark)) for time, kind, mark in PAST]
    return start, {"burn_in": 0.0, "now": now, "past": past}


def solved(model, **options):
    impacts = LogNormal.nodes(1.0) if isinstance(model.marks, LogNormal) else None
    return count_law(model, HORIZON, impacts=impacts, **options)


@functools.cache
def law_of(case, burn_in=np.inf):
    return solved(model_of(*case), burn_in=burn_in)


@in_both_precisions("case", CASES, quick=[MARKED])
def test_the_whole_law_under_each_start(case, precision):
    model = model_of(*case)
    history, options = history_of(model)
    laws = law_of(case), law_of(case, BURN_IN), solved(model, **options)
    for start, law in zip((jh.Ancestral(), jh.Empty(BURN_IN), history), laws, strict=True):
        events = draw(model, start)
        assert events.times.dtype == precision
        assert law_p_value(events.counts(), law) > LEVEL, start
    assert law_p_value(events.counts(), laws[0]) < REJECTED


@in_both_precisions("case", [PERIODIC, ("tapered", "no marks", "piecewise lines")])
def test_the_tilted_start_under_a_profile(case, precision):
    model = model_of(*case)
    tuned = jh.tune(model)
    events = draw(model, jh.Tilted(tuned.eta))
    assert law_p_value(events.counts(), law_of(case)) > LEVEL
    assert mean_p_value(events.work, tuned.cost) > LEVEL


def test_a_type_has_no_immigrant_where_its_factor_is_0():
    events = draw(model_of(*MARKED), horizon=4.0)
    for kind, (begin, end) in enumerate([(-0.3, 0.4), (0.4, 1.0)]):
        phases = (events.times[(events.parents == -1) & (events.types == kind)] - begin) % 2.5
        assert end - begin - 1e-6 < phases.min() < end - begin + 1e-3


def test_marks_in_the_window_have_their_law():
    """They do not depend on the past, although the marks of their ancestors are size-biased."""
    events = draw(model_of(*MARKED))
    for kind, beta in enumerate([1.5, 2.3]):
        law = stats.truncexpon(2.5 * beta, 1, 1 / beta)
        for chosen in (events.parents == -2, events.parents > -2):
            assert stats.kstest(events.marks[chosen & (events.types == kind)], law.cdf).pvalue > LEVEL / 4


def test_the_number_of_children_is_poisson_with_the_mean_of_the_events_own_mark():
    events = draw(model_of(*MARKED))
    first = np.repeat(events.offsets[:-1], np.diff(events.offsets))
    children = np.bincount((first + events.parents)[events.parents >= 0], minlength=len(first))
    own = events.types == 0
    children, marks, left = children[own], events.marks[own], HORIZON - events.times[own, None]
    impacts = np.exp(2 * marks) / stats.truncexpon(3.75, 1, 1 / 1.5).expect(lambda m: np.exp(2 * m))

    def p_value(impacts):
        means = impacts * (-np.expm1(-left * [1, 3]) @ [0.3, 0.5])
        bands = np.digitize(marks, [1.5, 2, 2.5, 3])[:, None] == np.arange(5)
        misses = np.stack([children - means, (children == 0) - np.exp(-means)], -1)
        return mean_p_value(misses[:, None] * bands[..., None], np.zeros(10))

    assert p_value(impacts) > LEVEL
    assert p_value(np.roll(impacts, 1)) < REJECTED


def test_impacts_beyond_the_range_of_float32_end_their_tests_at_once():
    """With alpha this near beta, most ancestors have such an impact."""
    model = model_of(*MARKED)._replace(marks=jh.GutenbergRichter([2.3, 2.3], [2.29, 2.2], 1.0))
    events = jh.simulate(jax.random.key(0), model, HORIZON, 200, genealogy=True, max_events=1e6, max_work=1e6)
    # Such a row is halved until it fills every lane, so the work before its first hit goes by the block.
    assert events.work.mean() < 7 * SIZES[target_of("cpu")].widest


class OrdinaryAncestors(jh.GutenbergRichter):
    def _tabulate(self):
        tables = super()._tabulate()
        return tables._replace(biased=tables.plain)


def test_ordinary_marks_on_the_line_of_ancestors_are_rejected():
    model = model_of(*MARKED)
    wrong = model._replace(marks=OrdinaryAncestors(*jax.tree.leaves(model.marks)))
    assert law_p_value(draw(wrong).counts(), law_of(MARKED)) < REJECTED


@pytest.mark.thorough
def test_thinning_at_the_seeds_time_is_rejected():
    model = model_of(*PERIODIC)

    class NeverThinned(jh.Periodic):
        def make_tables(self, baseline):
            tables = super().make_tables(baseline)
            return tables._replace(share=jnp.ones_like(tables.share))

    class ThinnedAtTheSeed(jh.Ancestral):
        @staticmethod
        def draw_seed(tables, window, setting, draws):
            seed = jh.Ancestral.draw_seed(tables, window, setting, draws)
            share = model.profile.factors_at(seed.type, seed.time) / model.profile.greatest_factors()[seed.type]
            return seed._replace(exists=seed.exists & (draws(Purpose.THINNING).uniform(0) < share))

    wrong = model._replace(profile=NeverThinned(model.profile.edges, model.profile.factors))
    assert law_p_value(draw(wrong, ThinnedAtTheSeed()).counts(), law_of(PERIODIC)) < REJECTED


@pytest.mark.thorough
def test_a_kernel_with_negative_weights():
    model = jh.Hawkes(1.0, 0.8, jh.ExponentialMixture([1, 1, -0.24], [1, 0.2, 5]))
    history = jh.History([-0.01, -0.5], [0, 0])
    options = {"burn_in": 0.0, "past": [(-0.01, 0, None), (-0.5, 0, None)]}
    assert law_p_value(draw(model, history).counts(), solved(model, **options)) > LEVEL
    counts = draw(model).counts()
    assert law_p_value(counts, solved(model)) > LEVEL and mean_p_value(counts, 5 * HORIZON) > LEVEL
