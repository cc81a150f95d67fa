"""Events and arguments that cannot be fitted, or only just."""

import dataclasses

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxhawkes as jh
from tests.inference.fitting.cases import drawn, events_of, exponential, flat, quietly

FEW = events_of([1.0, 2.0, 2.5, 7.0])
MARKED = dataclasses.replace(FEW, marks=np.array([1.0, 2.0, 0.0, 4.0]))
NEGATIVE = dataclasses.replace(FEW, marks=MARKED.marks - 1)


def model(**parts):
    return jh.Hawkes(1.0, 0.5, jh.Exponential(1.0), **parts)


@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([1.0, 2.0], "must be an Events.*as_events"),
        (FEW[0], r"events\[i : i \+ 1\]"),
        (events_of([]), "no events"),
        (events_of([1.0]), "only one event"),
        (events_of([3.0] * 5), "No path has events at two different times"),
        (events_of([1.0, 2.0], sizes=[1, 1]), "No path has events at two different times"),
        (events_of([1.0, np.nan]), r"times\[1\] is nan"),
        (events_of([-1.0, 2.0]), r"times\[0\] is -1; it must lie in the window \[0, 10\]"),
        (events_of([1.0, 12.0]), r"times\[1\] is 12"),
        (events_of([2.0, 1.0]), "do not ascend"),
        (events_of([1.0, 2.0], [0, 1]), r"types\[1\] is 1"),
        (events_of([0.0, 0.0], horizon=0.0), "two different times"),
        (events_of([1.0, 2.0], horizon=np.inf), "positive length"),
    ],
)
def test_bad_events_are_refused(events, message):
    with pytest.raises(jh.HawkesError, match=message):
        jh.fit(events)


@pytest.mark.parametrize(
    ("events", "options", "message"),
    [
        (FEW, {"initial": "exp"}, "initial is 'exp'; it must be one of exponential, "),
        (FEW, {"initial": 1.0}, "or a Hawkes"),
        (FEW, {"initial": jh.Hawkes([1, 1], np.eye(2), jh.Exponential(1.0))}, "initial has 2 types"),
        (dataclasses.replace(FEW, unit="day"), {"initial": model(unit="hour")}, "initial.unit is 'hour'"),
        (dataclasses.replace(FEW, names=("a",)), {"initial": model(names=["b"])}, "initial.names"),
        (FEW, {"fixed": ["speed"]}, "parameters are baseline, branching, kernel.decay"),
        (FEW, {"fixed": {"decay": 2.0}}, "Their values are those of a Hawkes"),
        (FEW, {"fixed": ["decay"]}, "fixed holds 'decay', but initial is a family"),
        (FEW, {"begin": 8.0}, "choose an earlier begin"),
        (FEW, {"begin": -1.0}, "begin is -1"),
        (FEW, {"l1": np.nan}, "l1 is nan"),
        (FEW, {"marks": "gamma"}, "the events have none"),
        (FEW, {"initial": model(marks=jh.GammaMarks(1.0, 1.0))}, "the events have none"),
        (MARKED, {"marks": MARKED.marks}, "The marks themselves belong to the events"),
        (NEGATIVE, {"marks": "pareto"}, r"marks\[2\] is -1; pareto marks must be finite and not negative"),
        (MARKED, {"initial": model(marks=jh.GutenbergRichter(2.0, 1.0, 0.5))}, r"marks\[2\] is 0"),
        (NEGATIVE, {"initial": model(marks=jh.GammaMarks(2.0, 1.0))}, r"marks\[2\] is -1"),
        (dataclasses.replace(FEW, marks=np.ones(4)), {"marks": "gamma"}, "Every mark is 1"),
        (dataclasses.replace(FEW, marks=np.full(4, np.nan)), {"marks": "gutenberg_richter"}, r"marks\[0\] is nan"),
    ],
)
def test_bad_arguments_are_refused(events, options, message):
    with pytest.raises(jh.HawkesError, match=message):
        jh.fit(events, **options)


def test_tracing_is_refused():
    with pytest.raises(jh.HawkesError, match="outside jit"):
        jax.eval_shape(lambda l1: jh.fit(FEW, l1=l1), 1.0)


@pytest.mark.parametrize("times", [[1.0, 2.0], [0.0, 10.0], [1.0, 1.0, 1.0, 1.0 + 1e-13], [1.0, 2.0, 2.5, 7.0]])
def test_a_few_events_get_a_fit_no_worse_than_poisson(times):
    result, n = quietly(events_of(times)), len(times)
    assert np.isfinite(flat(result.model)).all() and result.log_likelihood > n * np.log(n / 10) - n - 1e-6


def test_a_type_without_events_gets_no_rate():
    events = drawn([0.5, 0.0], [[0.5, 0.0], [0.0, 0.0]], exponential(2.0), 100.0, n_paths=2)
    with pytest.warns(UserWarning, match="no events to fit, so their fitted rates are 0: sell"):
        result = jh.fit(dataclasses.replace(events, names=("buy", "sell")))
    assert_allclose(flat(result.model)[[1, 3, 4, 5]], 0)
    assert result.converged and result.n_parameters == 3


def test_unused_marks_are_named():
    events = drawn(0.5, 0.5, exponential(2.0), 200.0)
    assert "marks were not used" in jh.fit(dataclasses.replace(events, marks=events.times)).message
