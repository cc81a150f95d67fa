"""Each public name of the earlier releases can be imported from the module that its `__module__` named then."""

import importlib
import subprocess
import sys
from pathlib import Path

import pytest

import jaxhawkes as jh

HOMES = {
    "clusters": "sample_cluster sample_surviving_clusters",
    "diagnostics.covariance": "count_covariance",
    "diagnostics.likelihood": "compensator intensity log_likelihood residuals",
    "errors": "HawkesError",
    "events": "Events",
    "fitting.estimate": "fit",
    "fitting.result": "Fit",
    "io.events": "as_events load_events",
    "io.model_files": "load_model save_model",
    "kernels.base": "Kernel",
    "kernels.exponential": "Exponential",
    "kernels.exponential_mixture": "ExponentialMixture",
    "kernels.gamma": "Gamma",
    "kernels.histogram": "Histogram",
    "kernels.mixture": "Mixture",
    "kernels.power_law": "PowerLaw",
    "marks.base": "Marks",
    "marks.empirical": "EmpiricalMarks",
    "marks.gamma": "GammaMarks",
    "marks.magnitudes": "GutenbergRichter ParetoMarks",
    "model": "Hawkes",
    "moments": "spectral_radius stationary_rates",
    "profiles.shapes": "Periodic Piecewise",
    "sampling": "Counts Path sample sample_counts",
    "sampling.clusters": "sample_cluster sample_surviving_clusters",
    "sampling.expectation": "Estimate expectation",
    "sampling.paths": "sample sample_counts",
    "sampling.results": "Counts MarkedPath Path",
    "sampling.simulate": "simulate",
    "simulate": "simulate",
    "starts.ancestral": "Ancestral",
    "starts.empty": "Empty",
    "starts.history": "History",
    "starts.tilted": "Tilted",
    "tilting.birth_time": "birth_cgf tilt",
    "tilting.domain": "max_tilt",
    "tilting.proposals": "complexity",
    "tilting.tuning": "tune",
}


@pytest.mark.parametrize("home", HOMES)
def test_names_are_where_they_were(home):
    module = importlib.import_module(f"jaxhawkes.{home}")
    for name in HOMES[home].split():
        assert getattr(module, name) is getattr(jh, name)


def test_an_old_module_may_be_the_first_import_and_hides_no_function():
    code = """
import sys, jaxhawkes.clusters
assert "jax" not in sys.modules
from jaxhawkes.simulate import simulate
from jaxhawkes.status import Status
from jaxhawkes.diagnostics.likelihood import intensity
from jaxhawkes.fitting.estimate import fit
import jaxhawkes as jh
assert (jh.simulate, jh.intensity, jh.fit) == (simulate, intensity, fit)
assert jh.clusters.sample_cluster is jh.sample_cluster and jh.diagnostics.likelihood.intensity is intensity
"""
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[1], check=True)
