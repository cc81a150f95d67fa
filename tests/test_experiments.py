"""The experiments import, and the benchmark measures what it says."""

import importlib
import pkgutil

import numpy as np
import pytest

import experiments

pytest.importorskip("resource", reason="The benchmark needs a Unix.")

from experiments.benchmark import answers, processes
from experiments.benchmark.models import Model


@pytest.mark.parametrize(
    "name", [part.name for part in pkgutil.walk_packages(experiments.__path__, "experiments.")]
)
def test_an_experiment_imports_and_says_what_it_is(name):
    assert importlib.import_module(name).__doc__


@pytest.mark.parametrize(
    ("fixed", "expected"), [(5.0, pytest.approx(4 / 9e-6, rel=0.01)), (0.5, 10), (20.0, None)]
)
def test_the_size_from_which_we_win(fixed, expected):
    sizes = np.array([10, 10**4, 10**6])
    assert (
        answers.crossing(answers.Curve(sizes, fixed + 1e-6 * sizes), answers.Curve(sizes, 1 + 1e-5 * sizes))
        == expected
    )


def test_a_simulator_with_a_wrong_rate_ends_the_race():
    model, rng = Model.named("paper_2d"), np.random.default_rng(0)
    model.check_short_paths("right", rng.poisson(8, 10_000))
    with pytest.raises(SystemExit, match="wrong has a mean"):
        model.check_short_paths("wrong", rng.poisson(7.7, 10_000))


def test_each_worker_has_its_own_checkout_and_an_empty_cache(tmp_path, monkeypatch):
    (tmp_path / "probing.py").write_text(
        "import os, jaxhawkes\n"
        "def calls():\n"
        "    kept = len(os.listdir(os.environ['JAXHAWKES_CACHE_DIR']))\n"
        "    return {'number': lambda: jaxhawkes.NUMBER + kept, 'failing': lambda: 1 / 0}\n"
    )
    for number in (1, 2):
        (package := tmp_path / str(number) / "jaxhawkes").mkdir(parents=True)
        (package / "__init__.py").write_text(f"NUMBER = {number}")
    monkeypatch.setenv("JAXHAWKES_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    monkeypatch.syspath_prepend(tmp_path)
    workers = [processes.Worker(tmp_path / name, importlib.import_module("probing").calls) for name in "12"]
    with processes.started(workers):
        assert [best["number"].units for best in processes.race(workers, ["number"], 2)] == [1, 2]
        with pytest.raises(processes.Failed, match='"failing" of calls'):
            workers[0].run("failing")
