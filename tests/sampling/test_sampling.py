"""One key, one path, under every transformation; and nothing cut short in silence."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.sampling.branching import shared_program
from tests.drawing import assert_same_paths, asymmetric, counts_of, keys, paths_of, quick_jit

pytestmark = pytest.mark.usefixtures("x64")

N, HORIZON = 24, 2.0
STARTS = {
    "ancestral": jh.Ancestral,
    "tilted": lambda: jh.Tilted(0.1),
    "empty": lambda: jh.Empty(2.0),
    "history": lambda: jh.History([-0.1, -0.5], [0, 1]),
}


def reference(start=None, model=None, horizon=HORIZON):
    return paths_of(keys(N), model or asymmetric(), horizon, start or jh.Ancestral(), 64)


def at(tree, index):
    return jax.tree.map(lambda x: np.asarray(x)[index], tree)


def scaled(factor):
    model = asymmetric()
    return jh.Hawkes(model.baseline, factor * model.branching, jh.Exponential(model.kernel.decay / factor))


def test_a_path_is_sorted_and_padded():
    paths = reference()
    filled = np.arange(64) < np.asarray(paths.size)[:, None]
    assert paths.size.max() > 10 and paths.status.message == "ok" and paths.parents is None
    np.testing.assert_array_equal(paths.times < np.inf, filled)
    np.testing.assert_array_equal(paths.types >= 0, filled)
    np.testing.assert_array_equal(paths.times, np.sort(paths.times))


def test_a_single_call_is_a_row_of_the_batch_for_typed_and_legacy_keys():
    for i in range(N):
        key = keys(N)[i] if i % 2 else jax.random.fold_in(jax.random.PRNGKey(0), i)
        assert_same_paths(jh.sample(key, asymmetric(), HORIZON), at(reference(), i))


def test_counts_are_the_histogram_of_the_path():
    edges, paths = np.array([0.25, 0.5, 1.25, HORIZON]), reference()
    counts = counts_of(keys(N), asymmetric(), edges, jh.Ancestral())
    for path, values in zip((at(paths, i) for i in range(N)), np.asarray(counts.values), strict=True):
        expected = [np.histogram(path.times[path.types == j], edges)[0] for j in range(3)]
        np.testing.assert_array_equal(values.T, expected)


@pytest.mark.parametrize("name", STARTS)
@pytest.mark.thorough
def test_nested_vmap_over_models_horizons_and_keys(name):
    start, factors, horizons = STARTS[name](), jnp.array([0.5, 1.0, 0.8]), jnp.array([HORIZON, 0.5, 1.0])

    def draw(key, factor, horizon):
        return jh.sample(key, scaled(factor), horizon, start=start, capacity=80)

    grid = quick_jit(jax.vmap(jax.vmap(draw, (0, None, None)), (None, 0, 0)))(keys(N), factors, horizons)
    for k in range(3):
        assert_same_paths(at(grid, k), reference(start, scaled(factors[k]), horizons[k]))


@pytest.mark.thorough
def test_every_path_of_a_large_batch_may_have_its_own_model():
    n, factors = 5001, np.array([0.5, 1.0, 3.0])
    draw = quick_jit(jax.vmap(lambda key, factor: jh.sample(key, scaled(factor), HORIZON, capacity=64)))
    paths = draw(keys(n), factors[np.arange(n) % 3])
    for k in (0, 1):
        expected = paths_of(keys(n), scaled(factors[k]), HORIZON, jh.Ancestral(), 64)
        assert_same_paths(at(paths, slice(k, None, 3)), at(expected, slice(k, None, 3)))
    unstable = at(paths, slice(2, None, 3))
    assert not unstable.ok.any() and np.isnan(unstable.times).all()
    assert "1667 of 5001 draws: the model is unstable" in paths.status.message


@pytest.mark.thorough
def test_a_chunk_that_overflows_is_drawn_again():
    """After empty paths a chunk takes 1,024 paths. It has room for 2¹⁸ events, and these have twice as many."""
    n, horizons, capacity = 1501, jnp.array([0.0, 200.0, 0.01, 200.0]), 4096

    def draw(key, horizon):
        return jh.sample(key, asymmetric(), horizon, capacity=capacity)

    grid = quick_jit(jax.vmap(jax.vmap(draw, (0, None)), (None, 0)))(keys(n), horizons)
    assert grid.ok.all() and grid.size[1, :1024].sum() > 2 * 2**18
    for k, horizon in enumerate(horizons):
        events = jh.simulate(jax.random.key(0), asymmetric(), horizon, n)
        filled = np.asarray(grid.types[k]) >= 0
        np.testing.assert_array_equal(filled.sum(1), np.diff(events.offsets))
        np.testing.assert_allclose(np.asarray(grid.times[k])[filled], events.times, atol=1e-3)


@pytest.mark.thorough
def test_scan_inside_a_function_under_grad():
    all_keys = keys(N)

    def loss(factor):
        def step(total, key):
            path = jh.sample(key, scaled(factor), HORIZON, capacity=64)
            return total + factor**2 * path.size, path

        return jax.lax.scan(step, 0.0, all_keys)

    with pytest.warns(UserWarning, match="expectation.*stop_gradient"):
        gradient, paths = quick_jit(jax.grad(loss, has_aux=True))(1.0)
    assert_same_paths(paths, reference())
    assert gradient == 2 * paths.size.sum()


@pytest.mark.thorough
def test_a_program_of_nothing_but_constants():
    key, model = keys(N)[3], asymmetric()
    path = quick_jit(lambda: jh.sample(key, model, HORIZON, start=jh.Empty(2.0), capacity=64))()
    assert_same_paths(path, at(reference(jh.Empty(2.0)), 3))


@pytest.fixture
def compiled():
    """The names of the programs that are lowered, and so are compiled or looked up by JAX."""
    names = []

    def note(event, *_, fun_name=None, **__):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


def test_new_values_do_not_compile_again(compiled):
    def draw_all(key, model, horizon, n_paths):
        jh.sample(key, model, horizon)
        paths_of(keys(N), model, horizon, jh.Ancestral(), 64)
        jh.simulate(key, model, horizon, n_paths)

    first, second = (keys(N)[0], scaled(1.0), 2.0, 3000), (keys(N)[1], scaled(0.7), 3.5, 70_000)
    draw_all(*first)
    compiled.clear()
    draw_all(*second)
    assert not compiled
    jax.jit(lambda x: x + 1)(0)
    assert compiled


def test_untraced_calls_share_one_engine(monkeypatch):
    key, three, programs, draw = keys(N)[0], asymmetric(), set(), shared_program._draw
    four = jh.Hawkes(1.0, np.full((4, 4), 0.1), jh.Exponential(np.full((4, 4), 2.0)))
    jh.simulate(key, three, 1.0)

    def noted(*arguments):
        leaves, structure = jax.tree.flatten(arguments[:-1])
        types = tuple((x.shape, x.dtype, x.weak_type) for x in map(jax.typeof, leaves))
        programs.add((arguments[-1], structure, types))
        return draw(*arguments)

    noted.prepare = draw.prepare
    monkeypatch.setattr(shared_program, "_draw", noted)
    jh.simulate(key, three, 10.0, 10_000)
    jh.simulate(key, three, 1e5)
    jh.sample(key, three, 10.0, capacity=100, start=jh.Empty(1.0))
    jh.sample_counts(key, four, [0, 1, 2])
    jh.simulate(key, four, 1.0, 9, start=jh.History(-np.arange(1000.0), np.arange(1000) % 4))
    assert len(programs) == 1


@pytest.mark.thorough
def test_an_untraced_path_that_does_not_fit_is_like_a_traced_one():
    expected = paths_of(keys(N), asymmetric(), HORIZON, jh.Ancestral(), 5)
    for i in range(N):
        path = jh.sample(keys(N)[i], asymmetric(), HORIZON, capacity=5)._replace(work=None)
        for found, wanted in zip(*map(jax.tree.leaves, (path, at(expected, i)._replace(work=None))), strict=True):
            assert isinstance(found, jax.Array)
            np.testing.assert_allclose(found, wanted, 1e-12, strict=True)


def test_a_path_that_does_not_fit_says_so_and_leaves_the_others_alone():
    paths, whole = paths_of(keys(N), asymmetric(), HORIZON, jh.Ancestral(), 5), reference()
    fits = np.asarray(whole.size) <= 5
    assert fits.any() and not fits.all()
    np.testing.assert_array_equal(paths.ok, fits)
    np.testing.assert_array_equal(paths.size, whole.size)
    assert_same_paths(at(paths, fits), at(whole, fits))
    assert np.isnan(at(paths, ~fits).times).all()
    assert f"raise capacity to at least {whole.size.max()}" in paths.status.message


@pytest.mark.thorough
def test_without_a_capacity_the_same_key_gets_more_room():
    # Rare immigrants with some 300 children each: the mean is small, and a path that has one is not.
    model = jh.Hawkes([0.1, 0, 0], np.diag([300.0, 0], 1), jh.Exponential(np.full((3, 3), 50.0)))
    sizes = jh.simulate(jax.random.key(0), model, 1.0, 3000).counts().sum(1)
    large = int(np.flatnonzero((sizes > 256) & (sizes <= 512))[0])
    assert jh.sample(keys(3000)[large], model, 1.0).size == sizes[large]


@pytest.mark.thorough
def test_too_little_room_for_pending_events_is_reported():
    # Each halving of these rows leaves a block waiting, and there are more halvings than the stack has blocks.
    model = jh.Hawkes([1000.0, 0.0], [[0.0, 2.0**60], [0.0, 0.0]], jh.Exponential(2.0**-70))
    draw = partial(jh.sample_counts, model=model, edges=[0, 1.0], start=jh.Empty(), max_work=1e30, max_pending=0)
    counts = quick_jit(draw)(jax.random.key(0))
    assert not counts.ok and (counts.values == -1).all() and "raise max_pending" in counts.status.message


def test_a_batch_may_have_a_named_axis():
    def size(key):
        return jh.sample(key, asymmetric(), 1.75, capacity=64).size

    assert jax.eval_shape(jax.vmap(size, axis_name="paths"), keys(4)).shape == (4,)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"baseline": -1.0}, "the model is invalid"),
        ({"branching": np.nan}, "the model is invalid"),
        ({"kernel": np.inf}, "the model is invalid"),
        ({"branching": 3.0}, "the model is unstable"),
        ({"horizon": -1.0}, "the window is invalid"),
        ({"horizon": np.nan}, "the window is invalid"),
        ({"horizon": 1e15}, "max_events"),
        ({"start": 100.0}, "eta is outside"),
        ({"start": -1.0}, "eta is outside"),
    ],
)
@pytest.mark.thorough
def test_faults_known_only_at_run_time_end_the_loops(change, message):
    def changed(name, tree):
        return jax.tree.map(lambda x: x * change.get(name, 1.0), tree)

    model = asymmetric()
    model = model._replace(
        **{name: changed(name, getattr(model, name)) for name in ("baseline", "branching", "kernel")}
    )
    for start in [changed("start", jh.Tilted(0.1))] + [jh.Ancestral()] * ("start" not in change):
        paths = reference(start, model, changed("horizon", HORIZON))
        assert not paths.ok.any() and np.isnan(paths.times).all() and (paths.types == -1).all()
        assert message in paths.status.message


@pytest.mark.thorough
def test_a_negative_delay_fails_the_draw():
    class Backwards(jh.Kernel):
        scale: jax.Array

        def sample(self, key):
            return self.scale * jax.random.normal(key)

    model = jh.Hawkes(5.0, 0.5, Backwards(1.0))
    counts = counts_of(keys(N), model, np.array([0, 1.0]), jh.Empty())
    assert not counts.ok.any() and "negative or NaN delay" in counts.status.message
    # In so short a window, only the start draws a delay.
    with pytest.raises(jh.HawkesError, match="negative or NaN delay"):
        jh.simulate(jax.random.key(0), model, 1e-9, start=jh.History([-1.0] * 99, [0] * 99))


def test_nothing_to_draw():
    assert not reference(horizon=0.0).size.any() and reference(horizon=0.0).ok.all()
    silent = reference(model=asymmetric()._replace(baseline=jnp.zeros(3)))
    assert silent.ok.all() and not silent.size.any()
    assert paths_of(keys(0), asymmetric(), HORIZON, jh.Empty(), 8).times.shape == (0, 8)
