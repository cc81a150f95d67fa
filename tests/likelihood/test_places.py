"""The intensity and the likelihood with places, against sums over all pairs in NumPy."""

import jax
import numpy as np
import pytest
from scipy import stats

import jaxhawkes as jh
from jaxhawkes.likelihood.places.region import _tapered_cdf
from jaxhawkes.likelihood.places.tiles import on_all_cores

BOX = [(0, 0), (4, 0), (4, 3), (0, 3)]
BRANCHING, EXPONENTS, SCALES = np.array([[0.2, 0.3], [0.0, 0.4]]), np.array([1.5, 2.5]), np.array([[0.2], [0.6]])
HORIZON = 20.0


def model_of(tail=0.7):
    return jh.Hawkes(
        [0.5, 1.5],
        BRANCHING,
        jh.PowerLaw(EXPONENTS, 0.3),
        marks=jh.GutenbergRichter(2.0, 1.0, 3.0),
        profile=jh.Piecewise([0.0, 5.0], [3.0]),
        space=jh.Space(BOX, jh.PowerLawSpread(SCALES, tail, 0.8, 3.0), jh.Grid([0, 1, 4], [0, 3], [[1], [1]])),
    )


def given(n=300):
    """In no order, with history, a tie, events beyond the horizon and places outside the region."""
    rng = np.random.default_rng(0)
    times = rng.uniform(-3, HORIZON + 2, n)
    times[1] = times[0]
    return times, rng.integers(0, 2, n), 3 + rng.exponential(0.5, n), rng.uniform(-0.5, 4, (n, 2))


def rates(times, types, marks, places, at, tail=0.7):
    """`[query, target]`."""
    (t, x, y), squared = at.T[:, :, None], (SCALES[types, 0] ** 2 * np.exp(0.8 * (marks - 3)))
    r2 = (x - places[:, 0]) ** 2 + (y - places[:, 1]) ** 2
    spread = tail / np.pi * squared**tail * (r2 + squared) ** (-1 - tail) * np.exp(marks - 3) / 2 * (times < t)
    met = [
        (spread * BRANCHING[types, j] * stats.lomax.pdf(t - times, EXPONENTS[j] - 1, 0, 0.3)).sum(1)
        for j in (0, 1)
    ]
    density = np.where(x < 1, 1 / 6, 1 / 18) * (abs(x - 2) < 2) * (abs(y - 1.5) < 1.5)
    return np.transpose(met) + density * np.where((t >= 0) & (t < 5), 3, 1) * [0.5, 1.5]


def likelihood(times, types, marks, places, tail=0.7):
    own = rates(times, types, marks, places, np.column_stack([times, places]), tail)[np.arange(len(times)), types]
    last, first = (stats.lomax.cdf(edge - times[:, None], EXPONENTS - 1, 0, 0.3) for edge in (HORIZON, 0))
    children = np.exp(marks - 3) / 2 @ (BRANCHING[types] * (last - first)).sum(1)
    return np.log(own[(times >= 0) & (times <= HORIZON)]).sum() - children - 2 * (HORIZON + 10)


def test_the_intensity_at_places(precision):
    times, types, marks, places = events = given()
    at = np.random.default_rng(1).uniform((0, -1, -1), (HORIZON, 5, 4), (3, 5, 3))
    at[0, 0, 0] = np.inf
    found = np.asarray(jh.intensity(model_of(), times, types, at, marks=marks, places=places))
    assert found.shape == (3, 5, 2) and np.isnan(found[0, 0]).all()
    expected = rates(*events, at.reshape(-1, 3)[1:])
    np.testing.assert_allclose(found.reshape(-1, 2)[1:], expected, rtol=1e-4 if precision == "float32" else 1e-10)


@pytest.mark.thorough
def test_the_likelihood_and_its_gradient_on_padded_and_traced_events(x64):
    times, types, marks, places = events = given()
    value = float(jh.log_likelihood(model_of(), times, types, HORIZON, marks=marks, places=places))
    assert value == pytest.approx(likelihood(*events), rel=1e-10)

    def of(tail, times, types, marks, places):
        return jh.log_likelihood(model_of(tail), times, types, HORIZON, marks=marks, places=places)

    fills = np.inf, -1, np.nan, np.nan
    padded = [np.concatenate([x, np.full_like(x[:7], fill)]) for x, fill in zip(events, fills, strict=True)]
    batch = jax.jit(jax.vmap(jax.value_and_grad(of), (0, None, None, None, None)))
    values, slopes = batch(np.array([0.7, -1]), *padded)
    assert values[0] == pytest.approx(value, rel=1e-10) and np.isnan(values[1])
    assert slopes[0] == pytest.approx(
        (likelihood(*events, 0.70001) - likelihood(*events, 0.69999)) / 2e-5, rel=1e-6
    )
    padded[3][5] = np.nan
    assert np.isnan(batch(np.array([0.7, 0.7]), *padded)[0]).all()


@pytest.mark.thorough
@pytest.mark.parametrize(
    "law", [(0.8, 1e-5, 1e3), (1.2, 0.01, 1e6), (60.0, 30.0, 5.0), (-2.0, 0.1, 1.0), (1, 1e3, 1)]
)
def test_the_table_of_a_tapered_power_law_is_its_cdf(law, x64):
    kernel, ages = jh.PowerLaw(*law), np.append(0, np.geomspace(1e-8, 3e3, 200))
    np.testing.assert_allclose(jax.jit(_tapered_cdf)(kernel, ages), kernel.cdf(ages), atol=1e-9)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"places": np.zeros((300, 3))}, r"must be \(300, 2\)"),
        ({"places": np.full((300, 2), np.nan)}, r"places\[0\] has the place \[nan, nan\]"),
        ({"at": np.zeros(4)}, "a time, x and y"),
        ({"model": jh.Hawkes([1, 1], BRANCHING, jh.Exponential(1.0)), "marks": None}, "the model has none"),
    ],
)
def test_bad_places_are_refused(change, cause):
    arguments = dict(
        zip(("times", "types", "marks", "places"), given(), strict=True), model=model_of(), at=np.zeros(3)
    )
    with pytest.raises(jh.HawkesError, match=cause):
        jh.intensity(**arguments | change)


def test_the_tiles_threads_follow_the_default_device():
    with jax.default_device(device := jax.devices("cpu")[-1]):
        assert list(on_all_cores(lambda _: jax.config.jax_default_device, 3)) == [device] * 3
