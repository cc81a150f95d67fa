"""The code for every target draws the same paths, and that for accelerators exports."""

import re
import subprocess
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.backend import lockstep, options, targets
from jaxhawkes.backend.targets import Target
from jaxhawkes.sampling import members
from jaxhawkes.sampling.branching import jobs, plans, sampler, shared_program, traced
from jaxhawkes.sampling.thinning import traced as thinned
from tests.drawing import assert_same_paths, asymmetric, keys, paths_of, quick_jit


@pytest.fixture
def compile_as(monkeypatch):
    """Returns a function after which everything is traced for that target."""

    def switch(target):
        for module in (targets, jobs, members, sampler):
            monkeypatch.setattr(module, "target_of", lambda _: target)
        jax.clear_caches()

    yield switch
    jax.clear_caches()


@jax.jit
@partial(jax.vmap, in_axes=(0, None, None))
def _draw(key, model, start):
    return jh.sample(key, model, 1.0, start=start, capacity=32).times


@pytest.mark.parametrize(
    ("platform", "start"),
    [
        ("cuda", jh.Ancestral),
        *(
            pytest.param(*case, marks=pytest.mark.thorough)
            for case in (("cuda", jh.Tilted), ("tpu", jh.Ancestral), ("tpu", jh.Tilted))
        ),
    ],
)
def test_export(platform, start, x64):
    text = jax.export.export(_draw, platforms=[platform])(keys(8), asymmetric(), start()).mlir_module()
    assert "stablehlo.while" in text
    assert not re.search("callback|lapack|xla_cpu|infeed|outfeed|stablehlo.(send|recv)", text)
    assert len(re.findall("bitcast_convert.*f64", text)) == 2  # The sort's key, there and back.
    assert {arrays.count("%") for arrays in re.findall(r'stablehlo\.sort"?\(([^)]*)\)', text)} == {2}


@pytest.mark.thorough
def test_the_cpu_gets_one_machine_function_for_each_built_in_law():
    kernels = [
        jh.ExponentialMixture([1, 1], [1, 2]),
        jh.Gamma(2, 1),
        jh.PowerLaw(2, 1),
        jh.Histogram([0, 1, 2], [1, 1]),
    ]
    models = [asymmetric(jh.Mixture([1, 1, 1, 1], kernels)), *map(jh.load_model, ("comcat_etas", "trading_day"))]
    for model in models:
        text = _draw.lower(keys(8), model, jh.Ancestral()).as_text()
        assert text.count("xla_cpu_small_call") >= 3 if options.hints_work() else "xla_cpu" not in text


def test_the_switch_leaves_no_hint(monkeypatch):
    monkeypatch.setenv(options.SWITCH, "1")
    lowered = jax.jit(lambda key: jh.sample_counts(key, asymmetric(), [0, 1])).lower(keys(1)[0])
    assert not re.search("xla_cpu|inlineable|frontend_attributes", lowered.as_text())


@pytest.mark.parametrize("status", [0, 1, -6])
def test_a_newer_jax_gets_the_hints_only_after_a_trial(status, monkeypatch):
    monkeypatch.delenv(options.SWITCH, raising=False)
    monkeypatch.setattr(options, "KNOWN_RELEASE", False)
    monkeypatch.setattr(options, "cached_value", lambda _, trial: trial())
    monkeypatch.setattr(subprocess, "run", lambda command, **_: subprocess.CompletedProcess(command, status))
    assert options.hints_work() == (status == 0)


@pytest.mark.thorough
@pytest.mark.skipif(not options.KNOWN_RELEASE, reason="the hints are not known to work")
def test_a_known_jax_passes_the_trial():
    assert options._passes_the_trial()


@pytest.mark.thorough
def test_large_tables_compile_on_several_cores(x64):
    """XLA would like to give each read of a large table to several threads."""
    d, rng = 400, np.random.default_rng(0)
    model = jh.Hawkes(1.0, np.full((d, d), 0.5 / d), jh.Exponential(1e3 + rng.random((d, d))))
    for max_pending in (None, 2**14):
        counts = jh.sample_counts(jax.random.key(0), model, [0.0, 10.0], start=jh.Empty(), max_pending=max_pending)
        # 4,000 clusters, whose size has mean 2 and mean square 8; four standard deviations.
        assert abs(counts.values.sum() - 8000) < 4 * np.sqrt(4000 * 8)


@pytest.mark.thorough
@pytest.mark.parametrize("target", [Target.ACCELERATOR, Target.PLAIN_CPU], ids=lambda target: target.name)
def test_another_targets_code_draws_the_same_paths(target, compile_as, monkeypatch, x64):
    plain = asymmetric()
    model = jh.Hawkes(plain.baseline, plain.branching, plain.kernel, marks=jh.GutenbergRichter(2.3, 0.9))

    def draw():
        events = jh.simulate(jax.random.key(0), model, 2.0, 65, genealogy=True)
        return paths_of(keys(300), model, 2.0, jh.Ancestral(), 128, True), events

    expected, expected_events = draw()
    compile_as(target)
    rooms, program = [], shared_program._draw
    monkeypatch.setattr(program, "_function", lambda *x, f=program._function: rooms.append(x[-1].events) or f(*x))
    paths, events = draw()
    assert rooms == [2**15 if target is Target.ACCELERATOR else 2**18]
    assert_same_paths(paths, expected)
    np.testing.assert_array_equal(paths.parents, expected.parents)
    np.testing.assert_allclose(paths.marks, expected.marks, 1e-12)
    for name in ("offsets", "times", "types", "parents", "marks"):
        np.testing.assert_allclose(getattr(events, name), getattr(expected_events, name), 1e-12, 1e-12)


INHIBITED = {
    "sums": lambda w: (
        jh.Hawkes(1.0, 0.6, jh.Exponential(2.0), inhibition=jh.Inhibition(w, jh.Exponential(5.0))),
        None,
    ),
    "listed": lambda w: (
        jh.Hawkes(1.0, 0.6, jh.Gamma(2.0, 4.0), inhibition=jh.Inhibition(w), marks=jh.GutenbergRichter(2.3, 0.9)),
        jh.Empty(4.0),
    ),
}


@pytest.mark.thorough
@pytest.mark.parametrize("name", INHIBITED)
def test_inhibited_paths_that_step_together_are_those_that_take_turns(name, compile_as, monkeypatch, x64):
    def draw(key, weight):
        model, start = INHIBITED[name](weight)
        if start is None:
            return jh.sample(key, model, 50.0, start=start, capacity=128)
        return jh.sample_counts(key, model, [1.0, 20.0, 50.0], start=start)

    weights = jnp.linspace(0.0, 1.0, 60).at[5].set(-1.0)
    expected = quick_jit(jax.vmap(draw))(keys(60), weights)
    compile_as(Target.ACCELERATOR)
    # Some paths outgrow their first room, and there are more paths than lanes.
    monkeypatch.setattr(thinned, "_FIRST_ROOMS", (64,))
    monkeypatch.setattr(thinned, "_ROOM_IN_ALL", 2**19)
    found = quick_jit(jax.vmap(lambda *arguments: draw(*arguments)))(keys(60), weights)
    assert not found.ok[5] and found.ok.sum() > 40
    assert np.all(found.work <= expected.work)  # Only a CPU sorts by moves, which count.
    for x, y in zip(*map(jax.tree.leaves, (found._replace(work=expected.work), expected)), strict=True):
        np.testing.assert_allclose(x, y, 1e-9)


@pytest.mark.thorough
def test_the_waits_of_an_inhibited_batch_do_not_grow_with_its_paths(compile_as, monkeypatch):
    """An accelerator waits for the host whenever a loop asks whether any lane goes on."""
    waits, pmax = [], jax.lax.pmax

    def counting(active, axis):
        jax.debug.callback(lambda _: waits.append(1), any_lane := pmax(active, axis))
        return any_lane

    def waits_for(n):
        waits.clear()
        model = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0), inhibition=jh.Inhibition(1.0))
        assert quick_jit(jax.vmap(partial(jh.sample, model=model, horizon=5.0, capacity=64)))(keys(n)).ok.all()
        jax.effects_barrier()
        return len(waits)

    compile_as(Target.ACCELERATOR)
    monkeypatch.setattr(lockstep.lax, "pmax", counting)
    assert 0 < waits_for(1000) < 4 * waits_for(20)


@pytest.mark.thorough
@pytest.mark.parametrize("target", [Target.ACCELERATOR, Target.HINTED_CPU], ids=lambda target: target.name)
def test_a_chunk_with_more_cells_than_the_engine_can_number_takes_several_runs(target, compile_as, monkeypatch):
    """At its real size, that is 2¹⁷ paths of 10⁵ events."""
    model = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0))
    expected = jh.simulate(jax.random.key(0), model, 600.0, 100).counts()
    compile_as(target if options.hints_work() or target is Target.ACCELERATOR else Target.PLAIN_CPU)
    for module in (plans, traced):
        monkeypatch.setattr(module, "MOST_CELLS", 2**10)
    counts = quick_jit(jax.vmap(lambda key: jh.sample_counts(key, model, [0.0, 600.0])))(keys(100))
    np.testing.assert_array_equal(counts.values[:, 0], expected)


@pytest.mark.thorough
def test_an_accelerators_job_copies_what_it_filled_and_draws_an_unusually_large_run_once(compile_as, monkeypatch):
    model = jh.Hawkes([0.02, 0.0], [[0.0, 2e4], [0.0, 0.0]], jh.Exponential(50.0))
    expected = jh.simulate(jax.random.key(0), model, 1.0, 3000, start=jh.Empty())
    sizes = np.diff(expected.offsets)
    first = next(k for k in range(2900) if 2**15 < sizes[k : k + 60].sum() <= 2**16)
    compile_as(Target.ACCELERATOR)
    monkeypatch.setattr(jobs._Worker, "_draw_again", None)
    monkeypatch.setattr(jobs, "usable_cores", lambda: 1)
    lengths, order = [], shared_program._order_head
    monkeypatch.setattr(shared_program, "_order_head", lambda *given: lengths.append(given[-1]) or order(*given))
    events = jh.simulate(jax.random.key(0), model, 1.0, 60, start=jh.Empty(), first_path=first)
    np.testing.assert_allclose(events.times, expected[first : first + 60].times, rtol=1e-5)
    jh.simulate(jax.random.key(0), model, 1e-6, 60, start=jh.Empty())
    assert lengths == [2**16, 2**14]
