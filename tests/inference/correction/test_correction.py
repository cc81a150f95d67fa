"""`fit` with a resolution, against the truth, exact times and Whittle's likelihood of the counts."""

import dataclasses
import functools
import pickle
import warnings

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxhawkes as jh
from jaxhawkes import residuals
from jaxhawkes.inference.correction.steps import rounded_down
from tests.inference.correction.test_steps import jittered

SIMPLE = jh.Hawkes(0.5, 0.6, jh.Exponential(2.0))
PAIR = jh.Hawkes([0.3, 0.2], [[0.2, 0.45], [0.1, 0.3]], jh.Exponential(2.0))


def drawn(model, horizon, n_paths=1, seed=0, history=None):
    with jax.enable_x64(True):
        return jh.simulate(
            jax.random.key(seed), model, horizon, n_paths, start=jh.History(*history) if history else jh.Empty()
        )


def quietly(*arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return jh.fit(*arguments, **options)


def unlabelled(events, step):
    """Rounded times that do not say so."""
    return dataclasses.replace(rounded_down(events, step), resolution=None)


def misses(fit, truth):
    """How many standard errors each fitted parameter lies from the truth."""
    estimates, errors = np.array([row[1:] for row in fit.rows()]).T
    expected = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(truth)])
    return abs(estimates[errors != 0] - expected[errors != 0]) / errors[errors != 0]


def check_corrected(events, truth, *arguments, **options):
    """Within 3.5 errors of the truth, which a fit to merely jittered events is not."""
    fit = jh.fit(events, *arguments, **options)
    assert fit.converged and misses(fit, truth).max() < 3.5, fit
    assert np.nanmax(misses(quietly(jittered(events), *arguments, **options), truth)) > 3.5
    return fit


@functools.cache
def simple_path():
    return drawn(SIMPLE, 2500.0)


@functools.cache
def simple_fit():
    return check_corrected(rounded_down(simple_path(), 1.5), SIMPLE)


def whittle(counts, step):
    """The branching and decay of one type that maximise Whittle's likelihood of counts in steps."""
    rate, waves = counts.mean() / step, np.exp(-2j * np.pi * np.fft.rfftfreq(len(counts))[1:])
    periodogram = abs(np.fft.rfft(counts)[1:]) ** 2 / len(counts)

    def loss(x):
        # The density of covariance is height · exp(-fading · |t|).
        fading, height = x[1] * (1 - x[0]), rate * x[0] * x[1] * (2 - x[0]) / (2 * (1 - x[0]))
        kept = np.exp(-fading * step)
        variance = rate * step + 2 * height * (fading * step - 1 + kept) / fading**2
        spectrum = variance + 2 * height * ((1 - kept) / fading) ** 2 * (waves / (1 - kept * waves)).real
        return (np.log(spectrum) + periodogram / spectrum).sum()

    return optimize.minimize(loss, [0.4, 1 / step], bounds=[(0.01, 0.99), (0.01, 100)]).x


def test_a_step_of_three_mean_delays_is_corrected():
    fit, exact = simple_fit(), jh.fit(simple_path())
    assert fit.resolution == 1.5 and exact.resolution is None and "allow for steps of 1.5" in fit.message
    assert 1.15 < (fit.stderr.kernel.decay / exact.stderr.kernel.decay) < 2.5
    np.testing.assert_allclose(np.sqrt(np.diag(fit.covariance)), [row[2] for row in fit.rows()])
    assert pickle.loads(pickle.dumps(fit)).rows() == fit.rows()


def test_the_fit_is_a_function_of_its_arguments_in_any_unit():
    events = unlabelled(simple_path(), 1.5)
    fit = jh.fit(events, resolution=1.5)
    assert fit.rows() == simple_fit().rows()
    scaled = dataclasses.replace(events, times=events.times / 1440, horizon=events.horizon / 1440, unit="day")
    in_days = jh.fit(scaled, resolution="90 seconds")
    assert in_days.model.kernel.decay / 1440 == pytest.approx(fit.model.kernel.decay, rel=1e-3)


def test_the_likelihood_is_that_of_the_jittered_events():
    plain = jh.fit(jittered(rounded_down(simple_path(), 1.5)))
    assert simple_fit().aic == pytest.approx(plain.aic, abs=1e-4)


def test_a_fine_step_gives_maximum_likelihood():
    fit, exact = jh.fit(rounded_down(simple_path(), 1e-4)), jh.fit(simple_path())
    assert misses(fit, exact.model).max() < 0.02
    np.testing.assert_allclose(fit.covariance, exact.covariance, rtol=0.01)


def test_a_step_that_hides_the_delays_is_named():
    with pytest.warns(UserWarning) as caught:
        fit = jh.fit(rounded_down(simple_path(), 50.0))
    assert "Steps of 50 are too coarse to determine decay" in " ".join(str(each.message) for each in caught)
    assert np.isnan(fit.stderr.kernel.decay)


@pytest.mark.parametrize(
    ("step", "scale", "origin", "dtype"),
    [
        (0.1, 1, 0, float),
        (1, 1, 0, float),
        (20, 1, 0, float),
        (0.1, 1 / 8640, 3e-6, float),
        (0.25, 0.4, 0.03, "f4"),
    ],
)
def test_a_grid_that_matters_is_the_resolution(step, scale, origin, dtype):
    path = simple_path()
    times = (rounded_down(path, step).times * scale + origin).astype(dtype)
    events = dataclasses.replace(path, times=times, horizon=path.horizon * scale + origin)
    fit = quietly(events)
    assert fit.resolution == pytest.approx(step * scale, rel=1e-6) and "`resolution=0`" in fit.remedies[0]
    assert fit.rows() == quietly(events, resolution=fit.resolution).rows() or np.isnan(fit.stderr.kernel.decay)
    assert quietly(events, resolution=0).resolution is None


@pytest.mark.parametrize("change", [lambda t: t, np.float32, lambda t: np.floor(t * 1000) / 1000])
def test_a_fine_grid_or_none_is_not(change):
    assert not jh.fit(dataclasses.replace(simple_path(), times=change(simple_path().times))).remedies


def test_a_resolution_is_checked():
    with pytest.raises(jh.HawkesError, match="Leave resolution out if the times are exact"):
        jh.fit(simple_path(), resolution=1)
    with pytest.raises(jh.HawkesError, match="must be the positive length"):
        jh.fit(simple_path(), resolution=-1)


@pytest.mark.thorough
def test_it_agrees_with_whittle_and_its_errors_are_the_right_size():
    """Both estimates have the same counts, so their mean difference shows a bias that is far below one error."""
    paths, n = rounded_down(drawn(SIMPLE, 2500.0, 60, seed=1), 1.25), 60
    fits = [jh.fit(paths[k : k + 1]) for k in range(n)]
    plain = np.array([jh.fit(jittered(paths[k : k + 1])).model.kernel.decay for k in range(n)])
    estimates, errors = np.array([[row[1:] for row in fit.rows()] for fit in fits]).transpose(2, 0, 1)
    counts = (np.bincount(np.round(path.times / 1.25).astype(int), minlength=2000) for path in paths)
    reference = np.array([whittle(own, 1.25) for own in counts])
    assert stats.ttest_rel(estimates[:, 1:], reference).pvalue.min() > 1e-3
    assert stats.ttest_rel(plain, reference[:, 1]).pvalue < 1e-9
    squares = (((estimates - [0.5, 0.6, 2.0]) / errors) ** 2).sum(0)
    low, high = stats.chi2.interval(0.999, n)
    assert ((low < squares) & (squares < high)).all()
    assert (estimates[:, 1:].std(0) < 1.1 * reference.std(0)).all()


@pytest.mark.thorough
def test_which_type_excites_which_and_the_order_of_residuals():
    events = rounded_down(drawn(PAIR, 6000.0), 1.5)
    fit = check_corrected(events, PAIR)
    moved = jittered(dataclasses.replace(events, extra={"rows": np.arange(len(events.times))}))
    with jax.enable_x64(True):
        expected = residuals(fit.model, moved.times, moved.types)
    np.testing.assert_allclose(fit.residuals[moved.extra["rows"]], expected, rtol=1e-6)


@pytest.mark.thorough
def test_short_paths_with_their_own_ends_a_profile_and_a_fixed_parameter():
    truth = SIMPLE._replace(profile=jh.Periodic([0.0, 5.0, 10.0], [0.5, 1.5]))
    paths = drawn(truth, 40.0, 200)
    ends = np.resize([40.0, 7.0, 22.0], len(paths))
    events = rounded_down(dataclasses.replace(paths.where(paths.times < ends[paths.paths]), ends=ends), 1.0)
    initial = jh.Hawkes(1.0, 0.6, jh.Exponential(0.5), profile=jh.Periodic([0.0, 5.0, 10.0], [1.0, 1.0]))
    fit = check_corrected(events, truth, initial, fixed="branching")
    assert fit.model.branching == initial.branching and fit.stderr.branching == 0
    exact = jh.fit(
        dataclasses.replace(paths.where(paths.times < ends[paths.paths]), ends=ends), initial, fixed="branching"
    )
    assert (fit.stderr.profile.factors / exact.stderr.profile.factors).tolist() == pytest.approx(
        [1.1, 1.1], abs=0.3
    )


@pytest.mark.thorough
def test_binned_marks():
    truth = SIMPLE._replace(marks=jh.GutenbergRichter(2.3, 0.8, 2.95))
    path = drawn(truth, 2500.0)
    events = rounded_down(dataclasses.replace(path, marks=np.round(path.marks, 1)), 1.5)
    check_corrected(events, truth, marks="gutenberg_richter")


@pytest.mark.thorough
def test_a_power_law_after_a_run_in():
    truth = jh.Hawkes(0.5, 0.6, jh.PowerLaw(2.0, 0.3))
    events, initial = rounded_down(drawn(truth, 1300.0), 1.5), jh.Hawkes(1.0, 0.3, jh.PowerLaw(2.0, 2.0))
    assert check_corrected(events, truth, initial, fixed="exponent", begin=100.0).begin == 100.5


@pytest.mark.thorough
def test_cascades_are_given_their_first_step():
    truth = jh.Hawkes(0.0, 0.9, jh.Exponential(1.0))
    children = drawn(truth, 30.0, 2000, history=([0.0], [0]))
    times = np.insert(children.times, children.offsets[:-1], 0)
    events = dataclasses.replace(
        children, times=times, types=np.zeros(len(times), int), offsets=children.offsets + np.arange(2001)
    )
    fit = jh.fit(rounded_down(events, 0.5), jh.Hawkes(0.0, 0.5, jh.Exponential(0.3)), begin=1e-9)
    assert fit.converged and fit.begin == 0.5 and misses(fit, truth).max() < 3.5


@pytest.mark.thorough
def test_a_model_that_explodes_and_is_fixed_is_an_error():
    with pytest.raises(jh.HawkesError, match=r"draws copies of the events.*Free the baseline and the branching"):
        jh.fit(
            rounded_down(simple_path(), 0.1),
            jh.Hawkes(0.5, 1.2, jh.Exponential(2.0)),
            fixed=["branching", "baseline"],
        )


def test_a_table_of_counts_is_fitted_as_its_rounded_times():
    events = rounded_down(simple_path(), 1.0)
    counts = np.bincount(events.times.astype(int), minlength=2500)
    assert jh.fit(jh.as_events(np.arange(2500.0), counts=counts)).rows() == jh.fit(events).rows()


@pytest.mark.thorough
def test_many_types_with_a_fine_step():
    """The slope is not measured here, so the errors are held against the misses of all 73 parameters."""
    branching = np.random.default_rng(0).uniform(0.04, 0.11, (8, 8))
    truth = jh.Hawkes(np.full(8, 0.06), branching, jh.Exponential(2.0))
    path = drawn(truth, 12_000.0)
    fit, exact = jh.fit(rounded_down(path, 0.05)), jh.fit(path)
    low, high = stats.chi2.interval(0.999, 73)
    assert fit.converged and low < (misses(fit, truth) ** 2).sum() < high
    assert (
        misses(fit, exact.model).max()
        < 1.5
        < misses(quietly(unlabelled(path, 0.05), resolution=0), exact.model).max()
    )


@pytest.mark.thorough
def test_l1_shrinks_as_it_does_for_exact_times():
    rounded = jh.fit(rounded_down(simple_path(), 1.5), l1=400.0).model.branching - simple_fit().model.branching
    exact = jh.fit(simple_path(), l1=400.0).model.branching - jh.fit(simple_path()).model.branching
    assert exact < -0.05 and rounded == pytest.approx(exact, rel=0.35)
