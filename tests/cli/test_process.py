import io
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxhawkes
from jaxhawkes import cli


@pytest.fixture
def cache(folder, monkeypatch):
    """The default cache folder. `jaxhawkes tune` only compiles a small function, afresh each time."""
    monkeypatch.setitem(cli._COMMANDS, "tune", lambda options: print(jax.jit(lambda x: x / 3)(np.float64(1))))
    monkeypatch.delenv("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", raising=False)
    settings = {"jax_compilation_cache_dir": None, "jax_enable_compilation_cache": True}
    chosen = {name: jax.config.values[name] for name in settings}
    for name, value in settings.items():
        jax.config.update(name, value)
    yield folder.parent / "cache/jaxhawkes"
    for name, value in chosen.items():
        jax.config.update(name, value)


def test_help_and_version(run):
    assert "intel_quotes" in run("").out
    assert "--first-path" in run("sample --help").out
    assert run("--version").out.startswith("jaxhawkes ")


def test_it_runs_in_float64_and_leaves_the_process_as_it_was(run, cache):
    def state():
        return dict(jax.config.values), signal.getsignal(signal.SIGINT), sys.stdout.errors

    before = state()
    assert float(run("tune").out) == 1 / 3
    assert state() == before


def test_compiled_code_is_kept_and_read_again(run, cache):
    run("tune --no-cache")
    assert not cache.exists()
    run("tune")
    (entry,) = cache.glob("*-cache")
    assert cache.stat().st_mode & 0o777 == 0o700
    assert run("tune").err == ""
    entry.write_bytes(entry.read_bytes()[:20])
    _, out, err = run("tune")
    assert float(out) == 1 / 3
    assert f"{cache} cannot be read" in err


def test_a_cache_that_cannot_be_made_is_no_obstacle(run, cache):
    cache.parent.write_text("a file")
    assert run("tune").err == ""


def test_an_output_that_takes_only_ascii(monkeypatch):
    Path("accents.toml").write_text(Path("unstable.toml").read_text().replace("=1+1", "é"), "utf-8")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", output := io.TextIOWrapper(io.BytesIO(), "ascii"))
        assert cli.main(["describe", "accents.toml"]) == 0
    assert rb"0 -> 1: an event" in output.buffer.getvalue() and rb"(\xe9, b)" in output.buffer.getvalue()


def test_a_reader_that_leaves_ends_the_run_in_silence(run, monkeypatch):
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", pipe)
        assert run("sample paper_2d --out -", status=141).err == ""


def test_an_interrupted_run_changes_no_file(folder):
    Path("old.csv").write_text("old")
    before = set(folder.iterdir())
    arguments = ["sample", "paper_2d", "--paths", "5e7", "--out", "old.csv"]
    environment = os.environ | {"PYTHONPATH": str(Path(jaxhawkes.__file__).parents[1])}
    command = [sys.executable, "-m", "jaxhawkes", *arguments]
    with subprocess.Popen(command, env=environment, stderr=subprocess.PIPE, text=True) as process:
        try:
            while process.poll() is None and set(folder.iterdir()) == before:
                time.sleep(0.01)
            # Not SIGINT, which a shell turns off for a suite that runs in the background.
            process.terminate()
            err = process.communicate(timeout=300)[1]
        finally:
            process.kill()
    assert process.returncode == -signal.SIGTERM
    assert err.endswith("jaxhawkes: interrupted\n") and "Traceback" not in err
    assert set(folder.iterdir()) == before
    assert Path("old.csv").read_text() == "old"
