"""`Hawkes.from_tick` on real tick objects, against the values that tick itself computes."""

import re
import warnings

import jax
import numpy as np
import pytest

from jaxhawkes import (
    Exponential,
    ExponentialMixture,
    Hawkes,
    HawkesError,
    Histogram,
    Mixture,
    PowerLaw,
    load_model,
    save_model,
    stationary_rates,
)

tick = pytest.importorskip("tick.hawkes")
TimeFunction = pytest.importorskip("tick.base").TimeFunction

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("error:tick's kernel")]

BASELINE = np.array([0.5, 0.25])
ADJACENCY = np.array([[0.2, 0.5], [0.0, 0.1]])
DECAYS = np.array([[1.0, 3.0], [2.0, 5.0]])
DELAYS = np.array([0.013, 0.21, 0.57, 0.93, 1.31, 1.77, 2.2, 2.4, 7.1])


def excitation(model, delays=DELAYS):
    """h at the delays, indexed as in tick: `[target, source, delay]`."""
    values = np.asarray(model.branching) * np.asarray(model.kernel.density(delays[:, None, None]))
    if (less := model.inhibition) is not None:
        values -= np.asarray(less.weights) * np.asarray(
            (less.kernel or model.kernel).density(delays[:, None, None])
        )
    return values.T


def check_against(model, values, rtol=1e-10):
    """`values(i, j, delays)` is tick's kernel."""
    types = range(model.n_types)
    expected = [[values(i, j, DELAYS) for j in types] for i in types]
    np.testing.assert_allclose(excitation(model), expected, rtol, 1e-14)
    assert not np.allclose(excitation(model).swapaxes(0, 1), expected, 0.1), "A transposed matrix would pass."


def check_simulator(simulator, family):
    model = Hawkes.from_tick(simulator)
    assert type(model.kernel) is family
    np.testing.assert_array_equal(model.baseline, simulator.baseline)
    check_against(model, lambda i, j, t: simulator.kernels[i, j].get_values(t))
    return model


def alone(kernel):
    """A simulator in which only type 1 excites type 0."""
    simulator = tick.SimuHawkes(baseline=BASELINE.copy())
    simulator.set_kernel(0, 1, kernel)
    return simulator


def table(times, values, **options):
    return tick.HawkesKernelTimeFunc(TimeFunction((times, values), **options))


def converted_with_warning(obj, reason):
    """The model, and the mass that the warning says has moved."""
    with pytest.warns(UserWarning, match=reason) as caught:
        model = Hawkes.from_tick(obj)
    assert [warning.filename for warning in caught] == [__file__]
    return model, float(re.search(r"of which (\S+) ", str(caught[0].message))[1])


def check_histogram(model, moved, values, end):
    """Type 1 → type 0 has tick's mass, and `moved` is half the integral of the difference."""
    kernel, delays = model.kernel, (np.arange(200_000) + 0.5) * end / 200_000
    assert type(kernel) is Histogram
    edges, weights = (np.broadcast_to(x, (2, 2, x.shape[-1]))[1, 0] for x in (kernel.edges, kernel.weights))
    mass = float(np.asarray(model.branching)[1, 0])
    heights = np.r_[0, mass * weights / weights.sum() / np.diff(edges), 0]
    theirs, ours = values(delays), heights[np.searchsorted(edges, delays)]
    assert mass == pytest.approx(theirs.mean() * end, rel=1e-4)
    assert moved == pytest.approx(np.abs(ours - theirs).mean() * end / 2, rel=0.03)
    assert moved < 0.02 * mass


def test_exponential_simulators():
    simulator = tick.SimuHawkesExpKernels(ADJACENCY, DECAYS, BASELINE)
    model = check_simulator(simulator, Exponential)
    np.testing.assert_allclose(stationary_rates(model), simulator.mean_intensity(), 1e-12)
    many = Hawkes.from_tick(tick.SimuHawkesMulti(simulator, 2), names=["up", "down"])
    np.testing.assert_array_equal(many.branching, ADJACENCY.T)
    assert many.names == ("up", "down")


def test_a_shared_decay_stays_one_number():
    assert Hawkes.from_tick(tick.SimuHawkesExpKernels(ADJACENCY, 2.0, BASELINE)).kernel.decay.shape == ()


def test_a_sum_of_exponentials():
    adjacency = np.stack([ADJACENCY / 2, np.diag([0.0, 0.3])], -1)
    check_simulator(tick.SimuHawkesSumExpKernels(adjacency, [1.0, 7.0], BASELINE), ExponentialMixture)


def test_a_family_for_each_pair_survives_a_model_file(tmp_path):
    right, left = TimeFunction.InterConstRight, TimeFunction.InterConstLeft
    kernels = [
        [tick.HawkesKernelExp(0.1, 2), tick.HawkesKernelSumExp([0.1, 0.05], [1, 9]), tick.HawkesKernel0()],
        [tick.HawkesKernelPowerLaw(0.1, 0.5, 2.5, np.inf), 0, table([0, 1, 2], [0.1, 0.05, 9], inter_mode=right)],
        [
            # It starts after 0, and ends within a cell of tick's grid.
            table([0.5, 1, 2, 2.25], [9, 0.1, 0.05, 0.2], inter_mode=left, dt=0.2),
            tick.HawkesKernelPowerLaw(0.02, 0.1, 1.5, np.inf),
            tick.HawkesKernelTimeFunc(t_values=np.array([0.0, 1.5]), y_values=np.array([0.1, 0.1])),
        ],
    ]
    model = check_simulator(tick.SimuHawkes(kernels, [0.5, 0.25, 0.0]), Mixture)
    save_model(model, tmp_path / "fit.json")
    np.testing.assert_array_equal(excitation(load_model(tmp_path / "fit.json")), excitation(model))


def test_no_excitation():
    silent = [table([0, 1], [0, 0]), tick.HawkesKernelTimeFunc(TimeFunction(0.0))]
    silent += [tick.HawkesKernelPowerLaw(0, 1, 2), tick.HawkesKernelExp(0, 1)]
    for simulator in [tick.SimuPoissonProcess(BASELINE), *map(alone, silent)]:
        model = Hawkes.from_tick(simulator)
        assert model.baseline.tolist() == BASELINE.tolist()
        assert not np.any(np.asarray(model.branching))


def test_a_power_law_keeps_ticks_mass_and_warns_of_the_tail_that_tick_cuts_off():
    kernel = tick.HawkesKernelPowerLaw(0.1, 2.0, 1.5)
    model, moved = converted_with_warning(alone(kernel), r"\[0, 1\] \(type 1 → type 0\).* off at t = 2.154e\+04")
    assert type(model.kernel) is PowerLaw
    np.testing.assert_allclose(model.branching, [[0, 0], [kernel.get_norm(), 0]], 1e-12)
    kept = kernel.get_norm() / (0.1 * 2.0**-0.5 / 0.5)
    np.testing.assert_allclose(excitation(model)[0, 1], kept * kernel.get_values(DELAYS), 1e-10)
    assert moved == pytest.approx(kernel.get_norm() * (1 - kept), rel=0.01)


@pytest.mark.parametrize("exponent", [0.5, 1.0, 1.2])
def test_a_power_law_with_a_short_support_becomes_a_histogram(exponent):
    kernel = tick.HawkesKernelPowerLaw(0.1, 0.25, exponent, support=4.0)
    check_histogram(*converted_with_warning(alone(kernel), "as early as t = 4 "), kernel.get_values, 5.0)


@pytest.mark.parametrize(
    ("times", "values"),
    [
        ([0, 1], [0.8, 0]),
        ([0.5, 1, 1.5, 2, 2.75], [0.3, 0.1, 0.1, 0, 0.2]),
        (np.geomspace(1e-3, 3, 40), 0.02 * np.geomspace(1e-3, 3, 40) ** -0.7),
    ],
    ids=["ramp", "late start and level stretch", "logarithmic grid"],
)
def test_a_table_with_linear_interpolation_becomes_a_histogram(times, values):
    kernel = table(times, values)
    check_histogram(*converted_with_warning(alone(kernel), "linear interpolation"), kernel.get_values, 4.0)


def test_a_bin_too_narrow_for_float32_is_merged():
    kernel = table([0, 1, 2, 2 + 1e-8], [9, 0.3, 0.2, 0.1], inter_mode=TimeFunction.InterConstLeft, dt=1)
    with jax.enable_x64(False):
        model = Hawkes.from_tick(alone(kernel))
    assert model.kernel.edges.tolist() == [0, 1, 2]
    assert Hawkes.from_tick(alone(kernel)).kernel.edges.shape == (4,)


def test_baselines_that_only_look_as_if_they_vary():
    periodic = tick.SimuHawkes(baseline=[[0.5, 0.5], [0.25, 0.25]], period_length=3.0)
    functions = tick.SimuHawkes(baseline=[TimeFunction(0.5), TimeFunction(0.25)])
    for simulator in (periodic, functions):
        assert Hawkes.from_tick(simulator).baseline.tolist() == [0.5, 0.25]


def check_baselines(model, values):
    """`values(i, times)` is tick's baseline. No time lies on a jump."""
    times = np.arange(200) * 0.0707 + 0.0013
    expected = np.transpose([values(i, times) for i in range(model.n_types)])
    np.testing.assert_allclose(np.asarray(model.profile.value(times)) * np.asarray(model.baseline), expected, 1e-5)


def test_a_baseline_in_steps_becomes_periodic():
    simulator = tick.SimuHawkes(baseline=[[1, 0, 2], [3, 3, 3], [0, 0, 0]], period_length=4.5)
    model = Hawkes.from_tick(simulator)
    assert model.baseline.tolist() == [1, 3, 0] and model.profile.edges.tolist() == [0, 1.5, 3, 4.5]
    check_baselines(model, simulator.get_baseline_values)


@pytest.mark.parametrize("border", ["Border0", "BorderConstant", "BorderContinue", "Cyclic"])
@pytest.mark.parametrize("mode", ["InterLinear", "InterConstLeft", "InterConstRight"])
@pytest.mark.thorough
def test_time_functions_keep_their_borders(border, mode, precision):
    options = {"border_type": getattr(TimeFunction, border), "border_value": 7}
    late = TimeFunction(([1, 2, 3.5], [1, 3, 2]), inter_mode=getattr(TimeFunction, mode), **options)
    end = 3.5 if border == "Cyclic" else 5
    steps = TimeFunction(([0, 0.75, end], [0, 2, 1]), inter_mode=TimeFunction.InterConstRight, **options)
    simulator = tick.SimuHawkes(baseline=[late, steps, 0.5])
    model = Hawkes.from_tick(simulator)
    assert type(model.profile).__name__ == ("Periodic" if border == "Cyclic" else "Piecewise")
    assert model.profile.has_lines == (mode == "InterLinear")
    check_baselines(model, simulator.get_baseline_values)


def test_a_sum_of_exponentials_that_rises_from_zero_is_kept_exactly():
    simulator = alone(tick.HawkesKernelSumExp(np.array([1, 1, -0.24]) * 0.8 / 1.76, [1, 0.2, 5]))
    assert check_simulator(simulator, ExponentialMixture).branching[1, 0] == pytest.approx(0.8)


def test_negligible_inhibition_is_clipped_with_a_warning():
    with pytest.warns(UserWarning, match="negative mass of 0.0001 is clipped"):
        model = Hawkes.from_tick(alone(tick.HawkesKernelSumExp([0.3, -1e-4], [2, 1])))
    assert model.branching[1, 0] == 0.3 and model.inhibition is None


@pytest.mark.parametrize(
    ("build", "family", "has_own_kernel"),
    [
        (lambda: tick.HawkesKernelExp(-0.1, 1), Exponential, False),
        (lambda: tick.HawkesKernelPowerLaw(-0.1, 1, 2, np.inf), PowerLaw, False),
        (lambda: tick.HawkesKernelSumExp([0.3, -0.1], [2, 1]), ExponentialMixture, True),
        (lambda: table([0, 1, 2], [-0.3, 0.1, 9], inter_mode=TimeFunction.InterConstRight), Histogram, True),
    ],
)
def test_negative_kernels_become_inhibition(build, family, has_own_kernel):
    inhibition = check_simulator(alone(build()), family).inhibition
    assert (inhibition.kernel is not None) == has_own_kernel


def test_a_line_that_crosses_zero_keeps_both_masses():
    with pytest.warns(UserWarning, match="The negative part of tick's kernel .* linear interpolation"):
        model = Hawkes.from_tick(alone(table([0, 1], [0.2, -0.6])))
    np.testing.assert_allclose([model.branching[1, 0], model.inhibition.weights[1, 0]], [0.025, 0.225], 1e-3)


@pytest.mark.parametrize("inhibitor", [0, 1])
def test_a_warning_comes_just_where_ticks_own_intensity_differs(inhibitor):
    adjacency = np.zeros((3, 3))
    adjacency[2, [inhibitor, 1 - inhibitor]] = -2.0, 0.8
    simulator = tick.SimuHawkesExpKernels(adjacency, 1.0, [1.0, 1.0, 0.5], end_time=50, seed=1, verbose=False)
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = Hawkes.from_tick(simulator)
    simulator.threshold_negative_intensity()
    simulator.track_intensity(0.5)
    simulator.simulate()
    between = ~np.isin(simulator.intensity_tracked_times, np.concatenate(simulator.timestamps))
    weights = np.asarray(model.branching - model.inhibition.weights)[:, 2]
    ages = [simulator.intensity_tracked_times[between, None] - times for times in simulator.timestamps]
    ours = np.maximum(0.5 + weights @ [((age > 0) * np.exp(-abs(age))).sum(1) for age in ages], 0)
    differs = not np.allclose(simulator.tracked_intensity[2][between], ours, atol=1e-9)
    assert differs == (inhibitor == 0) == any("inhibition by type 0 before" in str(w.message) for w in caught)


WAVE = ([0.0, 1.0], [1.0, 2.0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: alone(tick.HawkesKernelPowerLaw(-0.1, 1, 2)), r"\[0, 1\] \(type 1 → type 0\) has the support -3"),
        (lambda: alone(tick.HawkesKernelExp(np.nan, 1)), "intensity nan; it must be finite"),
        (lambda: alone(tick.HawkesKernelExp(0.1, 0)), "decay is 0"),
        (lambda: alone(tick.HawkesKernelPowerLaw(0.1, 0, 2)), "the cutoff 0"),
        (lambda: alone(tick.HawkesKernelPowerLaw(1e4, 100, 2)), "the support -99.9"),
        (lambda: alone(tick.HawkesKernelPowerLaw(0.1, 1, 1, np.inf)), "the support inf"),
        (lambda: alone(tick.HawkesKernelTimeFunc(TimeFunction(0.3))), "its mass is infinite"),
        (lambda: tick.SimuHawkes(baseline=[[1, 1], [1, -2]], period_length=3.0), r"baseline\[1\] reaches -2"),
        (
            lambda: tick.SimuHawkes(baseline=[TimeFunction(WAVE), TimeFunction(WAVE, TimeFunction.Cyclic)]),
            r"baseline\[0\] does not repeat and baseline\[1\] has the period 1",
        ),
        (lambda: tick.SimuInhomogeneousPoisson([TimeFunction(WAVE)]), r"SimuHawkes\(baseline"),
        (lambda: tick.HawkesKernelExp(0.1, 1), "Put it into a SimuHawkes"),
        (lambda: tick.ModelHawkesExpKernLogLik(1.0), "holds no fitted parameters"),
        (lambda: tick.SimuHawkes, "the class SimuHawkes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_a_model_cannot_hold_is_refused_by_name(build, message):
    obj = build()
    with pytest.raises(HawkesError, match=message):
        Hawkes.from_tick(obj)


@pytest.fixture(scope="module")
def events():
    for module in ("numpydoc", "six"):
        pytest.importorskip(module, reason=f"tick's learners need {module}, which tick does not install")
    simulator = tick.SimuHawkesExpKernels(ADJACENCY, 2.0, BASELINE, end_time=1000, seed=1, verbose=False)
    simulator.simulate()
    return simulator.timestamps


@pytest.mark.parametrize(
    ("build", "family"),
    [
        (lambda: tick.HawkesExpKern(2.0), Exponential),
        (lambda: tick.HawkesExpKern(DECAYS), Exponential),
        (lambda: tick.HawkesADM4(2.0, max_iter=3), Exponential),
        (lambda: tick.HawkesSumExpKern(np.array([1.0, 7.0])), ExponentialMixture),
        (lambda: tick.HawkesEM(2.0, kernel_size=4, max_iter=20), Histogram),
        (lambda: tick.HawkesEM(kernel_discretization=np.array([0, 0.1, 0.5, 1, 2.3]), max_iter=20), Histogram),
        (lambda: tick.HawkesBasisKernels(2.0, n_basis=2, kernel_size=4, max_iter=5), Histogram),
    ],
    ids=["one decay", "decays", "ADM4", "sum", "EM", "EM on uneven bins", "basis"],
)
def test_fitted_learners(build, family, events):
    learner = build()
    with pytest.raises(HawkesError, match=r"not fitted; call obj.fit"):
        Hawkes.from_tick(learner)
    model = Hawkes.from_tick(learner.fit(events))
    assert type(model.kernel) is family
    np.testing.assert_array_equal(model.baseline, learner.baseline)
    check_against(model, learner.get_kernel_values)
    if hasattr(learner, "get_kernel_norms"):
        np.testing.assert_allclose(model.branching, learner.get_kernel_norms().T, 1e-12)


@pytest.mark.parametrize("n_gaussians", [3, 10])
def test_an_untouched_fit_of_gaussians_loses_only_its_negative_mass(events, n_gaussians):
    learner = tick.HawkesSumGaussians(2.0, n_gaussians=n_gaussians).fit(events)
    assert learner.amplitudes.min() < 0
    with pytest.warns(UserWarning, match="a sum of Gaussians.* is clipped") as caught:
        model = Hawkes.from_tick(learner)
    delays = (np.arange(20_000) + 0.5) / 4000
    values = np.array([[learner.get_kernel_values(i, j, delays) for j in range(2)] for i in range(2)])
    np.testing.assert_allclose(model.branching.T, values.clip(0).sum(-1) / 4000, 1e-5, 1e-7)
    assert np.abs(excitation(model, delays[::50]) - values[..., ::50]).mean(-1).max() < 0.01
    reported = re.findall(r"(?:mass of|, and) ([\d.e-]+) ", str(caught[0].message))[-1]
    assert float(reported) == pytest.approx(-values.clip(max=0).sum() / 4000, rel=0.02)


def test_a_fitted_periodic_baseline(events):
    learner = tick.HawkesSumExpKern(np.array([2.0]), n_baselines=2, period_length=10.0).fit(events)
    check_baselines(Hawkes.from_tick(learner), learner.get_baseline_values)


def test_learners_that_a_model_cannot_hold(events):
    for learner, message in [
        (tick.HawkesConditionalLaw(), "may hold marks"),
        (tick.HawkesCumulantMatching(5.0), "no kernel shapes"),
    ]:
        with pytest.raises(HawkesError, match=message):
            Hawkes.from_tick(learner)
