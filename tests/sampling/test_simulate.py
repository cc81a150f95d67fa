"""The host side gives the pure sampler's paths, however it cuts up the run."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxhawkes as jh
from jaxhawkes.sampling import pieces
from jaxhawkes.sampling.branching import jobs
from jaxhawkes.sampling.simulate import stream
from tests.drawing import LEVEL, asymmetric, keys, mean_p_value, paths_of

pytestmark = pytest.mark.usefixtures("x64")


def simulate(horizon, n_paths, model=None, **options):
    return jh.simulate(jax.random.key(0), model or asymmetric(), horizon, n_paths, **options)


def assert_events_are(events, paths):
    assert paths.ok.all()
    filled = np.asarray(paths.types) >= 0
    np.testing.assert_array_equal(np.diff(events.offsets), paths.size)
    np.testing.assert_array_equal(events.types, np.asarray(paths.types)[filled])
    # An early event may have a parent as far before 0 as the window is long, and inherit its rounding.
    rounding = max(1e-12, 4 * np.spacing(float(events.horizon)))
    np.testing.assert_allclose(events.times, np.asarray(paths.times)[filled], 1e-12, rounding)
    if paths.parents is not None:
        np.testing.assert_array_equal(events.parents, np.asarray(paths.parents)[filled])


def assert_equal_events(first, second):
    for name in ("offsets", "types", "times"):
        np.testing.assert_array_equal(getattr(first, name), getattr(second, name))


@pytest.mark.parametrize("n_paths", [24, pytest.param(5001, marks=pytest.mark.thorough)])
def test_path_i_is_the_sample_of_its_folded_key(n_paths):
    assert_events_are(simulate(2.0, n_paths), paths_of(keys(n_paths), asymmetric(), 2.0, jh.Ancestral(), 64))


@pytest.mark.thorough
def test_genealogy_under_the_tilted_start():
    model, start = asymmetric(), jh.Tilted(0.1)
    events = simulate(2.0, 20_000, start=start, genealogy=True)
    assert_events_are(events, paths_of(keys(20_000), model, 2.0, start, 64, True))
    path = np.repeat(np.arange(len(events)), np.diff(events.offsets))
    immigrants, seeds = (np.bincount(path, events.parents == code, len(events)) for code in (-1, -2))
    births = np.asarray(jh.stationary_rates(model))[:, None] * model.branching
    assert mean_p_value(immigrants, 2 * model.baseline.sum()) > LEVEL
    assert mean_p_value(seeds, (births * model.kernel.cdf(2.0) / model.kernel.decay).sum()) > LEVEL


def test_many_jobs_on_any_number_of_threads(monkeypatch):
    expected = np.vstack([simulate(2.0, 3000, first_path=first).counts() for first in range(0, 150_000, 3000)])
    for cores in (1, 3):
        monkeypatch.setattr(jobs, "usable_cores", lambda cores=cores: cores)
        np.testing.assert_array_equal(simulate(2.0, 150_000).counts(), expected)


def test_the_threads_are_bounded_however_many_cores_there_are(monkeypatch):
    sizes, pool = [], pieces.ThreadPoolExecutor
    monkeypatch.setattr(jobs, "usable_cores", lambda: 128)
    monkeypatch.setattr(pieces, "ThreadPoolExecutor", lambda n, **options: sizes.append(n) or pool(2, **options))
    assert len(simulate(2.0, 50_000)) == 50_000 and sizes == [16]


@pytest.mark.thorough
def test_a_long_path_is_drawn_in_stretches_and_merged():
    # Some delays span several stretches.
    model = asymmetric(jh.Exponential([[1.0, 1e-5, 2.0], [6.0, 2.0, 1.5], [0.8, 4.0, 5.0]]))
    assert len(list(stream(jax.random.key(0), model, 2e5))) > 2
    assert_events_are(simulate(2e5, 2, model), paths_of(keys(2), model, 2e5, jh.Ancestral(), 700_000))


@pytest.mark.parametrize(("horizon", "n_paths"), [(2.0, 100_000), (1.5e5, 1)])
def test_a_job_that_overflows_is_drawn_again_from_the_same_keys(horizon, n_paths, monkeypatch):
    expected, again, draw_again = simulate(horizon, n_paths), [], jobs._Worker._draw_again

    def one_job(run, first_path, n_paths, buffers, workers):
        for first in range(0, n_paths, buffers.paths):
            yield jobs.Job(first, min(buffers.paths, n_paths - first), 0, run.cells)

    monkeypatch.setattr(jobs.Simulation, "_jobs", one_job)
    monkeypatch.setattr(jobs._Worker, "_draw_again", lambda *arguments: again.append(1) or draw_again(*arguments))
    assert_equal_events(simulate(horizon, n_paths), expected)
    assert again


def test_bursts_too_dense_for_buckets_are_sorted():
    model = jh.Hawkes([0.01, 0, 0], np.diag([3000.0, 0], 1), jh.Exponential(np.full((3, 3), 1e9)))
    events = simulate(1000.0, 1, model)
    immigrants, children, _ = events.counts()[0]
    assert immigrants > 0 and children == pytest.approx(3000 * immigrants, rel=0.1)
    assert (np.diff(events.times) >= 0).all()


@pytest.mark.filterwarnings("ignore:float32 times")
@pytest.mark.parametrize("x64_is_on", [False, True], ids=["float32", "float64"])
def test_one_event_may_have_very_many_children(x64_is_on):
    with jax.enable_x64(x64_is_on):
        model = jh.Hawkes(0.0, [[0, 7e4, 3e4], [0, 0, 0], [0, 0, 0]], jh.Exponential(np.ones((3, 3))))
        counts = simulate(1.0, 40, model, start=jh.History([0.0], [0])).counts()[:, 1:]
    means = np.array([7e4, 3e4]) * -np.expm1(-1)
    assert mean_p_value(counts, means) > LEVEL
    assert LEVEL < stats.chi2(counts.size).cdf(((counts - means) ** 2 / means).sum()) < 1 - LEVEL
