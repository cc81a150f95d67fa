import errno
import io
import os
import signal
import subprocess
import sys
import time
import types
from pathlib import Path

import jax
import pytest

import jaxhawkes
from jaxhawkes import cli
from jaxhawkes.backend.cache import store
from jaxhawkes.cli import commands, options, tune
from jaxhawkes.sampling import limits


def command(line, *flags):
    """A process in which Ctrl-C is on, even if a shell has turned it off for a suite in the background."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        return subprocess.Popen(
            [sys.executable, *flags, "-m", "jaxhawkes", *line.split()],
            env=os.environ | {"PYTHONPATH": str(Path(jaxhawkes.__file__).parents[1])},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
        )
    finally:
        signal.signal(signal.SIGINT, before)


def test_help_and_version(run):
    assert "intel_quotes" in run("").out
    assert "--first-path" in run("sample --help").out
    assert run("--version").out.startswith("jaxhawkes ")


@pytest.mark.parametrize(("line", "status"), [("--help", 0), ("fit --help", 0), ("sample --paths many", 2)])
def test_help_and_mistakes_need_no_jax(line, status):
    with command(line, "-X", "importtime") as process:
        imported = {row.rpartition("|")[2].strip() for row in process.communicate(timeout=300)[1].splitlines()}
    assert process.returncode == status
    assert "argparse" in imported and imported.isdisjoint(["jax", "numpy"])


def test_the_options_are_those_of_the_library():
    assert (options.MAX_EVENTS, options.MAX_WORK) == (limits.MAX_EVENTS, limits.MAX_WORK)


def test_it_runs_in_float64_and_leaves_the_process_as_it_was(run, monkeypatch):
    def state():
        return dict(jax.config.values), signal.getsignal(signal.SIGINT), sys.stdout.errors

    monkeypatch.setattr(tune, "run", lambda options: print(jax.config.jax_enable_x64, store.is_on()))
    monkeypatch.delenv("JAXHAWKES_CACHE")
    before = state()
    assert (run("tune").out, run("tune --no-cache").out) == ("True True\n", "True False\n")
    assert state() == before


def test_a_closed_pipe_on_windows(run, monkeypatch):
    def write(options):
        raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(tune, "run", write)
    assert "Invalid argument" in run("tune", status=1).err
    monkeypatch.setattr(commands, "sys", types.SimpleNamespace(**vars(sys) | {"platform": "win32"}))
    assert run("tune", status=141).err == ""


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


@pytest.mark.parametrize("module", ["numpy", "jaxlib", pytest.param("jax._src.api", marks=pytest.mark.thorough)])
def test_an_interrupt_during_the_imports_stops_cleanly(module):
    with command("sample paper_2d --paths 5e7", "-X", "importtime") as process:
        try:
            next(row for row in process.stderr if f" {module}" in row)
            process.send_signal(signal.SIGINT)
            err = process.stderr.read()
            assert process.wait(timeout=300) == -signal.SIGINT
        finally:
            process.kill()
    assert err.endswith("jaxhawkes: interrupted\n") and "Traceback" not in err


@pytest.mark.parametrize("number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.thorough)])
def test_an_interrupted_run_changes_no_file(folder, number):
    Path("old.csv").write_text("old")
    before = set(folder.iterdir())
    with command("sample paper_2d --paths 5e7 --out old.csv") as process:
        try:
            while process.poll() is None and set(folder.iterdir()) == before:
                time.sleep(0.01)
            process.send_signal(number)
            err = process.communicate(timeout=300)[1]
        finally:
            process.kill()
    assert process.returncode == -number
    assert err.endswith("jaxhawkes: interrupted\n") and "Traceback" not in err
    assert set(folder.iterdir()) == before
    assert Path("old.csv").read_text() == "old"
