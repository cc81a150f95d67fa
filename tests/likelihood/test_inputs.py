"""Events whose values are known at the call: errors, warnings, rounding and compilations."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxhawkes as jh
from jaxhawkes.core.labels import as_types
from tests.likelihood import cases

pytestmark = pytest.mark.filterwarnings("error")

NOW = 1.7e9
FUNCTIONS = {
    "intensity": lambda *arguments: jh.intensity(*arguments, [1.0]),
    "compensator": lambda *arguments: jh.compensator(*arguments, [1.0]),
    "log_likelihood": lambda *arguments: jh.log_likelihood(*arguments, 1.0),
    "residuals": jh.residuals,
}


@pytest.fixture
def model():
    return cases.model_of("exponential")


def trace(function, model, *arguments):
    """Makes the checks of a call on known events, and compiles nothing."""
    return jax.eval_shape(lambda model: function(model, *arguments), model)


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
@pytest.mark.parametrize(
    ("times", "types", "message"),
    [
        ([0.1, 0.2], [0], r"times has shape \(2,\) and types has shape \(1,\)"),
        ([[0.1]], [[0]], "use jax.vmap"),
        ([[0.1], [0.2, 0.3]], [0, 1], "rectangular"),
        ([0.1, np.nan], [0, 0], r"times\[1\] is nan"),
        ([-np.inf], [0], r"times\[0\] is -inf"),
        ([0.1, 0.2], [0, 3], r"types\[1\] is 3; types count from 0"),
        ([0.1, 0.0], [0, -1], r"Padding needs the time \+inf"),
        ([0.1], None, "types is None, but the model has 3 types"),
        (pd.Series(pd.to_datetime(["2024-01-01"], utc=True)), [0], "holds dates"),
        ([0.1], [0.5], r"types\[0\] is 0.5"),
        ([0.1], ["up"], r"types\[0\] is 'up'; the model has no names"),
        (np.array(["2024-01-01"], "datetime64[s]"), [0], "holds dates.*Subtract an origin"),
    ],
)
def test_bad_events_are_refused(model, function, times, types, message):
    with pytest.raises(jh.HawkesError, match=message):
        function(model, times, types)


@pytest.mark.parametrize(
    ("function", "argument", "message"),
    [
        (jh.intensity, [0.0, np.nan], r"at\[1\] is nan"),
        (jh.compensator, "noon", "at is 'noon'"),
        (jh.intensity, np.array(["2024-01-01"], "datetime64[D]"), "at holds dates"),
        (jh.log_likelihood, np.timedelta64(1, "D"), "horizon holds dates or durations"),
        (jh.log_likelihood, -1.0, "horizon is -1.0"),
        (jh.log_likelihood, np.inf, "horizon is inf"),
        (jh.log_likelihood, [1.0, 2.0], "horizon has shape"),
    ],
)
def test_bad_times_to_evaluate_at_are_refused(model, function, argument, message):
    with pytest.raises(jh.HawkesError, match=message):
        function(model, [0.5], [0], argument)


def test_a_name_is_not_a_model():
    with pytest.raises(jh.HawkesError, match="use load_model"):
        jh.residuals("paper_2d", [0.5], [0])


@pytest.mark.parametrize(("name", "method"), [("intensity", "density"), ("compensator", "cdf")])
def test_a_missing_method_is_named(name, method):
    class OnlySampled(jh.Kernel):
        delay: jax.Array

    with pytest.raises(jh.HawkesError, match=rf"{method}\(t\), which OnlySampled does not define"):
        FUNCTIONS[name](jh.Hawkes(1.0, 0.5, OnlySampled(1.0)), [0.5], [0])


def test_results_have_the_shapes_of_the_input(model):
    assert trace(jh.intensity, model, [], [], []).shape == (0, 3)
    assert trace(jh.intensity, model, [], [], 1.0).shape == (3,)
    assert trace(jh.compensator, model, [], [], np.ones((2, 5))).shape == (2, 5, 3)
    assert trace(jh.residuals, model, [], []).shape == (0,)


def test_lengths_share_one_compilation_and_unix_times_lose_nothing(model, caplog):
    ages, types = np.linspace(5, 0.015625, 200), np.arange(200) % 3
    at = np.array([0.0, 0.25, 1.0])
    with jax.log_compiles():
        jh.intensity(model, [], [], at)
    caplog.clear()
    for n in (0, 1, 77, 200):
        with jax.log_compiles():
            rates = jh.intensity(model, NOW - ages[:n], types[:n], NOW + at)
        assert rates.dtype == np.float32
        assert_allclose(rates, cases.intensity("exponential", -ages[:n], types[:n], at), rtol=1e-5)
    assert "Compiling" not in caplog.text


def test_the_arrays_of_a_failed_path_give_nan(model):
    times = np.full(4, np.nan)
    assert np.isnan(jh.intensity(model, times, np.full(4, -1), times)).all()


def test_times_that_were_rounded_to_float32_warn(model):
    times = (NOW + np.arange(1000.0)).astype(np.float32)
    with pytest.warns(UserWarning, match="steps of 1.3e.02.*jax_enable_x64") as caught:
        trace(jh.residuals, model, times, np.zeros(1000))
    assert caught[0].filename == __file__


def test_ordinary_times_and_ties_do_not_warn(model):
    times = np.repeat(np.random.default_rng(0).uniform(-1000, 1000, 10_000), 2).astype(np.float32)
    assert trace(jh.log_likelihood, model, times, np.zeros(20_000), 1000.0).shape == ()


@pytest.mark.parametrize("name", ["intensity", "compensator", "log_likelihood"])
def test_events_on_another_clock_warn(x64, model, name):
    with pytest.warns(UserWarning, match=r"No event lies in the window \[0, 1\].*1700000000.*subtract") as caught:
        trace(FUNCTIONS[name], model, NOW + np.arange(5.0), 0)
    assert caught[0].filename == __file__


def test_residuals_of_history_alone_warn(model):
    with pytest.warns(UserWarning, match="No event lies in the window"):
        trace(jh.residuals, model, [-2.0, -1.0], 0)


def test_no_events_and_a_time_before_the_first_do_not_warn(model):
    assert trace(jh.log_likelihood, model, [np.inf], [-1], 1.0).shape == ()
    assert trace(jh.intensity, model, [5.0, 6.0], 0, [1.0]).shape == (1, 3)


LABELS = ["sell", "buy", "hold", "sell"]


@pytest.mark.parametrize(
    "form",
    [
        list,
        np.array,
        pd.Series,
        pd.Categorical,
        lambda x: np.array(x, "S"),
        lambda x: pd.Series(x, dtype="category"),
    ],
)
def test_types_may_be_names(form):
    model = jh.Hawkes(cases.BASELINE, cases.BRANCHING, jh.Exponential(cases.DECAY), ["buy", "sell", "hold"])
    times, at = np.array([-4.0, -3.0, -2.0, -1.0]), np.array([0.0, 0.25, 1.0])
    expected = cases.intensity("exponential", times, np.array([1, 0, 2, 1]), at)
    assert_allclose(jh.intensity(model, pd.Series(times), form(LABELS), at), expected, rtol=1e-5)


def test_one_type_may_stand_for_all():
    assert as_types("b", 2, ("a", "b")).tolist() == as_types(1, 2, None).tolist() == [1, 1]
    assert as_types(None, 2, ("a",)).tolist() == [0, 0]


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
@pytest.mark.parametrize(
    ("types", "message"),
    [
        (["buy", "Sell"], r"types\[1\] is 'Sell'; it must be one of the model's names: 'buy', 'sell'"),
        (["buy", None], r"types\[1\]"),
    ],
)
def test_an_unknown_or_missing_name_is_refused(function, types, message):
    with pytest.raises(jh.HawkesError, match=message):
        function(jh.Hawkes([1.0, 1.0], np.eye(2), jh.Exponential(1.0), ["buy", "sell"]), [0.1, 0.2], types)
