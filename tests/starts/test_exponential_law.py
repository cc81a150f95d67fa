"""Both exact starts against the solver of the law, on exponential models with awkward structure."""

import jax
import numpy as np
import pytest

import jaxhawkes as jh
from tests.drawing import LEVEL, REJECTED, asymmetric, keys, mean_p_value, quick_jit, window_counts
from tests.law import count_law, law_p_value

STRUCTURES = {
    "asymmetric": ([0.9, 0.2, 0.4], [[0.1, 0.5, 0.05], [0, 0.2, 0.4], [0.15, 0, 0.1]]),
    "row sum above 1": ([0.5, 0.1, 0.2], [[0.1, 0.9, 0.7], [0.05, 0.1, 0], [0, 0.1, 0.2]]),
    "zero baselines": ([1.0, 0, 0], [[0.2, 0.5, 0], [0, 0.1, 0.6], [0.1, 0, 0.2]]),
    "a type without offspring": ([0.7, 0.5, 0.3], [[0.3, 0.2, 0.6], [0, 0, 0], [0.1, 0.3, 0]]),
    "no excitation": ([0.5, 1.5, 1.0], np.zeros((3, 3))),
    "periodic": ([1.0, 0.1, 0.3], [[0, 0.9, 0], [0, 0, 0.4], [0.3, 0, 0]]),
}
ONE_TYPE = pytest.param("one type", marks=pytest.mark.thorough)


def model_of(name):
    if name == "one type":
        return jh.Hawkes(1.0, 0.6, jh.Exponential(1.5))
    return jh.Hawkes(*STRUCTURES[name], asymmetric().kernel)


def tilted_at(share, model):
    """`Tilted` at this share of each type's largest η."""
    return jh.Tilted(share * np.minimum(jh.max_tilt(model), 1))


@pytest.mark.parametrize("name", [*STRUCTURES, ONE_TYPE])
def test_ancestral_law(name, precision):
    model = model_of(name)
    # Proposals differ by whether a pair's mean delay is below the horizon, and long windows have many cells.
    for horizon in (0.3, 1.0, 12.0) if name == "asymmetric" else (1.0,):
        assert law_p_value(window_counts(model, jh.Ancestral(), horizon)[0], count_law(model, horizon)) > LEVEL


@pytest.mark.parametrize("name", [*STRUCTURES, ONE_TYPE])
def test_tilted_law_and_work(name, precision):
    model = model_of(name)
    law = count_law(model, 1.0)
    for share in (0.3, 0.6, 0.85) if name == "asymmetric" else (0.65,):
        start = tilted_at(share, model)
        counts, work = window_counts(model, start)
        assert law_p_value(counts, law) > LEVEL
        assert mean_p_value(work, jh.complexity(model, start.eta)) > LEVEL


def test_the_empty_start_is_rejected_until_it_has_burnt_in(x64):
    model = asymmetric()
    law = count_law(model, 1.0)
    assert law_p_value(window_counts(model, jh.Empty())[0], law) < REJECTED
    assert law_p_value(window_counts(model, jh.Empty(25.0))[0], law) > LEVEL


def test_a_transposed_kernel_is_rejected(x64):
    model = asymmetric()
    wrong = asymmetric(jh.Exponential(model.kernel.decay.T))
    assert law_p_value(window_counts(wrong, jh.Ancestral())[0], count_law(model, 1.0)) < 1e-6


def planted_p_value(model, start):
    """`start` is of a new class, so that no compiled code of the right sampler is used."""
    counts = quick_jit(jax.vmap(lambda key: jh.sample_counts(key, model, [0, 1], start=start)))(keys(50_000))
    assert counts.ok.all()
    return law_p_value(counts.values[:, 0], count_law(model, 1.0))


@pytest.mark.thorough
def test_tilting_without_the_second_acceptance_condition_is_rejected():
    class Planted(jh.Tilted):
        __init__ = jh.Tilted.__init__
        accepts = staticmethod(lambda trial: trial.hits > 0)

    model = model_of("one type")
    assert planted_p_value(model, Planted(0.65 * jh.max_tilt(model))) < REJECTED


@pytest.mark.thorough
def test_keeping_every_ancestral_proposal_is_rejected():
    class Planted(jh.Ancestral):
        accepts = staticmethod(lambda trial: trial.hits >= 0)

    assert planted_p_value(model_of("one type"), Planted()) < REJECTED


@pytest.mark.thorough
def test_near_critical_law(precision):
    model = jh.Hawkes(0.5, 0.95, jh.Exponential(1.0))
    assert law_p_value(window_counts(model, jh.Ancestral())[0], count_law(model, 1.0)) > LEVEL
