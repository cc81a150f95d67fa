"""`cached_jit` in one process. `forget()` stands for the next one; test_processes.py starts real ones."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxhawkes as jh
from jaxhawkes.backend.cache import executables, identity, programs
from jaxhawkes.backend.cache.programs import cached_jit, cached_value, forget
from jaxhawkes.core.pytrees import Record
from tests.backend.tiny import ours, scaled, traces

X = np.arange(3, dtype=np.float32)
TWICE = [0, 2, 4]


@pytest.fixture(autouse=True)
def fresh(folder):
    traces.clear()


@pytest.fixture
def compilations(monkeypatch):
    """The threads that have compiled."""
    threads, compile_ = [], jax.stages.Lowered.compile

    def counted(*arguments):
        threads.append(threading.current_thread())
        return compile_(*arguments)

    monkeypatch.setattr(jax.stages.Lowered, "compile", counted)
    return threads


def entries(folder):
    return sorted(folder.glob("*"))


def test_a_kept_program_is_not_traced_again(folder):
    f, model = (
        cached_jit(scaled, static_argnums=1),
        jh.Hawkes([1.0, 2.0], np.eye(2) / 4, jh.Exponential(1.0), ["a", "b"]),
    )
    for drop in (lambda: None, lambda: None, forget):
        drop()
        result = f(model, 3)
        assert (result.names, result.baseline.tolist(), type(result.kernel)) == (
            ("a", "b"),
            [3, 6],
            jh.Exponential,
        )
    assert traces == [3] and len(entries(folder)) == 1


def test_what_differs_gets_its_own_program():
    f, half = cached_jit(scaled, static_argnums=1), X.astype(np.float16)
    cases = [(X, 2), (X, 3), (X, 2.0), (X[:2], 2), (half, 2), ([X], 2), ({"a": X}, 2), ({"b": X}, 2)]
    cases += [(1.0, 2), (np.float32(1), 2), (1, 2), (1, 1), (1, 1.0)]
    for _ in range(2):
        forget()
        for x, factor in cases:
            assert repr(f(x, factor)) == repr(jax.jit(lambda x, k=factor: jax.tree.map(lambda v: v * k, x))(x))
    assert len(traces) == len(cases)


def test_numpy_and_jax_arrays_and_keywords_share_a_program():
    f = cached_jit(scaled, static_argnums=1)
    for result in (f(X, 2), f(jnp.asarray(X), 2), f(X.astype(np.float64), factor=2), f(factor=2, x=X)):
        assert result.tolist() == TWICE and not result.committed
    assert traces == [2]


def test_settings_are_part_of_the_key():
    draw = cached_jit(ours(lambda key: jax.random.uniform(key, (3,))))
    key = jax.random.key(0)
    for _ in range(2):
        forget()
        for setting in (jax.enable_x64(False), jax.enable_x64(True), jax.threefry_partitionable(False)):
            with setting:
                assert repr(draw(key)) == repr(jax.random.uniform(key, (3,)))
    add = cached_jit(ours(lambda x: x + x[None]))
    add(X)
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        add(X)


def test_debugging_settings_work():
    log = cached_jit(ours(lambda x: jnp.log(x - 1)))
    log(X)
    with jax.debug_nans(True), pytest.raises(FloatingPointError):
        log(X)
    f = cached_jit(scaled)
    with jax.disable_jit():
        f(X), f(X)
    assert len(traces) == 2


def test_traced_calls_are_plain_and_concrete_ones_run_at_once(folder):
    f = cached_jit(scaled, compiler_options={"xla_backend_optimization_level": 0})
    assert jax.jit(jax.grad(lambda x: f(x).sum()))(X).tolist() == [2, 2, 2]
    assert jax.vmap(f)(X).tolist() == TWICE and not entries(folder)
    assert jax.jit(lambda y: y * f(X).tolist()[2])(1.0) == 4


def test_a_function_may_close_over_a_tracer():
    assert jax.jit(lambda y: cached_jit(lambda x: x * y)(X))(2.0).tolist() == TWICE


def test_a_donated_argument_is_given_up():
    f = cached_jit(ours(lambda n, a, b: a["x"] + a["y"] * n + b), static_argnums=0, donate_argnums=2)
    for _ in range(2):
        forget()
        a, b = {"x": jnp.array(X), "y": jnp.array(X)}, jnp.array(X)
        assert f(0, a, b).tolist() == TWICE
        assert [leaf.is_deleted() for leaf in jax.tree.leaves((a, b))] == [False, False, True]


def test_an_edit_to_a_users_class_is_never_served_old_code(compilations):
    def with_table(table):
        class Own(Record):
            x: jax.Array

            def value(self):
                return self.x + jnp.asarray(table)[self.x.astype(int) + 5000]

        return Own(X)

    f, zeros = cached_jit(ours(lambda own: own.value())), np.zeros(10_000, np.float32)
    edited = np.where(np.arange(10_000) == 5001, 7, zeros)
    results = [f(with_table(table)).tolist() for table in (zeros, edited, zeros)]
    assert results == [[0, 1, 2], [0, 8, 2], [0, 1, 2]] and len(compilations) == 2


def test_an_edit_that_only_reads_another_argument_is_never_served_old_code(compilations):
    apply = cached_jit(ours(lambda g, *arguments: g(arguments)), static_argnums=0)
    assert [apply(lambda both, k=k: 2 * both[k], X, -X)[1] for k in (0, 1, 0)] == [2, -2, 2]
    assert len(compilations) == 2


def test_a_users_function_is_keyed_on_what_it_computes(compilations):
    apply = cached_jit(ours(lambda g, x: g(x)), static_argnums=0)
    assert [apply(lambda x, k=k: x * k, X)[1] for k in (2, 3, 2)] == [2, 3, 2]
    assert len(compilations) == 2


def test_only_the_packages_own_values_are_described():
    class Faster(jh.Exponential):
        __module__ = jh.Exponential.__module__

    for value in (Faster, jax.tree.structure([Faster(1.0)]), (1, print), {"a": object()}, X, lambda: 0):
        with pytest.raises(identity.ForeignError):
            identity.describe(value)
    one, other = ours(lambda: 1), ours(lambda: 2)
    closures = [ours((lambda k: lambda: k)(k)) for k in (1, 2)]  # noqa: B023
    values = [one, other, *closures, 1, 1.0, True, "1", (1,), [1], np.float32, np.dtype("f4"), jh.Gamma]
    assert len({identity.describe(value) for value in values}) == len(values)
    # Code that was compiled from two texts has the same lines and columns.
    alike = [ours(eval(f"lambda: {k}")) for k in (1, 2)]
    assert identity.describe(alike[0]) != identity.describe(alike[1])


@pytest.mark.parametrize("pure", [True, False])
def test_callbacks_work_and_are_not_stored(folder, pure):
    heard = []

    def calling(x):
        if pure:
            return jax.pure_callback(lambda v: heard.append(v) or v, jax.ShapeDtypeStruct(x.shape, x.dtype), x)
        jax.debug.callback(heard.append, x, ordered=True)
        return x

    assert cached_jit(calling)(X).tolist() == X.tolist()
    jax.effects_barrier()
    assert len(heard) == 1 and not entries(folder)


def test_options_follow_the_platform_and_unknown_ones_are_dropped(monkeypatch, capfd):
    given, compile_ = [], jax.stages.Lowered.compile
    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda self, o: given.append(o) or compile_(self, o))
    known = {"xla_backend_optimization_level": 0}
    f = cached_jit(
        scaled, compiler_options=lambda platform: {f"xla_{platform}_no_such": True, "xla_nor": 1} | known
    )
    assert f(X).tolist() == TWICE
    assert f"xla_{jax.default_backend()}_no_such" in given[0] and given[-1] == known
    assert capfd.readouterr().err == ""


def test_threads_compile_once(compilations):
    f, together = cached_jit(scaled), threading.Barrier(6)
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(lambda _: (together.wait(), f(X).tolist())[1], range(6)))
    assert results == [TWICE] * 6 and len(compilations) == len(traces) == 1


def finish_preparing():
    for thread in threading.enumerate():
        if thread.name == "jaxhawkes-compile":
            thread.join()


def test_prepare_compiles_elsewhere_with_the_callers_settings(compilations):
    f, key = cached_jit(ours(lambda x, key: x + jax.random.uniform(key))), jax.random.key(0)
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"), jax.default_device(jax.devices()[0]):
        f.prepare(jax.ShapeDtypeStruct((3,), np.float64), jax.eval_shape(lambda: key))
        finish_preparing()
        assert f(np.zeros(3), key).dtype == np.float64
    assert len(compilations) == 1 and compilations[0] is not threading.current_thread()


def test_a_call_waits_for_prepare(compilations):
    f = cached_jit(scaled)
    f.prepare(X), f.prepare(X)
    assert f(X).tolist() == TWICE
    finish_preparing()
    assert len(compilations) == 1


@pytest.mark.filterwarnings("error")
def test_an_error_in_prepare_surfaces_in_the_call():
    f = cached_jit(ours(lambda x: x.reshape(2)))
    f.prepare(X)
    finish_preparing()
    with pytest.raises(TypeError, match="reshape"):
        f(X)


def test_an_interrupted_compilation_is_begun_again():
    interrupts = [KeyboardInterrupt]

    def once(x):
        if interrupts:
            raise interrupts.pop()
        return 2 * x

    f = cached_jit(once)
    with pytest.raises(KeyboardInterrupt):
        f(X)
    assert f(X).tolist() == TWICE


def test_memory_is_bounded_and_cleared(monkeypatch):
    monkeypatch.setenv("JAXHAWKES_CACHE", "0")
    monkeypatch.setattr(programs, "MOST_PROGRAMS", 2)
    f = cached_jit(scaled, static_argnums=1)
    for factor in (1, 2, 1, 3, 1, 2):
        f(X, factor)
    assert traces == [1, 2, 3, 2]
    jax.clear_caches()
    f(X, 2)
    assert traces == [1, 2, 3, 2, 2]


def test_the_switches_turn_the_disk_off(folder, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("JAXHAWKES_CACHE", "0")
        cached_jit(scaled)(X), cached_value("probe", lambda: 1)
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        cached_jit(scaled)(X)
    finally:
        jax.config.update("jax_enable_compilation_cache", True)
    assert not folder.exists()


def test_a_variable_that_changes_after_the_import_turns_the_disk_off(folder, monkeypatch):
    cached_jit(scaled)(X)
    monkeypatch.setenv("JAXHAWKES_ANYTHING", "1")
    cached_jit(scaled)(X)
    assert len(traces) == 2 and len(entries(folder)) == 1


def test_an_entry_that_does_not_load_is_replaced(folder, capfd):
    cached_jit(scaled)(X)
    [entry] = entries(folder)
    executables.store.write(entry.stem, b"not a pickle")
    assert cached_jit(scaled)(X).tolist() == cached_jit(scaled)(X).tolist() == TWICE
    assert len(traces) == 2 and capfd.readouterr().err == ""


def test_a_program_from_jaxs_own_cache_is_not_stored_without_its_code(folder, tmp_path):
    least = jax.config.values["jax_persistent_cache_min_compile_time_secs"]
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "jax"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    compilation_cache.reset_cache()
    try:
        cached_jit(scaled)(X)
        [entry] = entries(folder)
        os.remove(entry)
        assert entries(tmp_path / "jax")
        assert cached_jit(scaled)(X).tolist() == cached_jit(scaled)(X).tolist() == TWICE
    finally:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", least)


def test_remembered_values():
    answers = iter([{"works": [True]}, False, None])
    for _ in range(2):
        forget()
        for _ in range(2):
            assert cached_value("one", lambda: next(answers)) == {"works": [True]}
            assert cached_value("other", lambda: next(answers)) is False
    assert next(answers) is None
