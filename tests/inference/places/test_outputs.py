"""Places on a model's map, counts on a grid, catalogues for pyCSEP, and the pictures."""

import dataclasses
import io

import jax
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.figures import maps
from jaxhawkes.io.csep import write_csep
from jaxhawkes.places import expected_counts, on_map_of

CENTRE = (179.9, -20.0)
DEGREES = np.array([(179.5, -20.5), (-179.5, -19.5), (-179.25, -19.75)])
REGION = 100.0 * np.array([(-1, -1), (1, -1), (1, 1), (-1, 1)])
SPACE = jh.Space(REGION, jh.GaussianSpread(1.0), centre=CENTRE)
FUTURES = jh.Events(
    times=np.array([0.5, 1.25, 2.0]),
    types=np.zeros(3, int),
    offsets=np.array([0, 0, 2, 3, 3]),
    work=np.zeros(4, int),
    n_types=1,
    horizon=3.0,
    marks=np.array([3.0, 4.5, 5.25]),
    places=jh.project(DEGREES, CENTRE),
    centre=CENTRE,
    origin=np.datetime64("2020-02-28"),
    unit="day",
)


def test_events_come_onto_the_models_projection():
    elsewhere = dataclasses.replace(FUTURES, places=jh.project(DEGREES, (170, 0)), centre=(170, 0))
    np.testing.assert_allclose(on_map_of(SPACE, elsewhere).places, FUTURES.places, atol=1e-8)
    with pytest.raises(jh.HawkesError, match="seem to be longitudes and latitudes"):
        on_map_of(SPACE, dataclasses.replace(FUTURES, places=DEGREES, centre=None))


def test_counts_on_a_grid_across_the_date_line():
    counts = expected_counts(FUTURES, [179, 180, 181], [-21, -20, -19], degrees=True)
    np.testing.assert_array_equal(counts, [[0.25, 0], [0, 0.5]])
    np.testing.assert_array_equal(expected_counts(FUTURES, [-99, 0, 99], [-99, 99], min_mark=5), [[0], [0.25]])
    with pytest.raises(jh.HawkesError, match="numbers that rise"):
        expected_counts(FUTURES, [179, -179], [0, 1], degrees=True)


def test_the_text_for_pycsep_whole_and_in_pieces():
    whole, pieces = io.BytesIO(), io.BytesIO()
    write_csep(whole, FUTURES)
    write_csep(pieces, FUTURES[:2])
    write_csep(pieces, FUTURES[2:], 2)
    assert pieces.getvalue() == whole.getvalue()
    assert whole.getvalue().decode().splitlines() == [
        "lon,lat,mag,time_string,depth,catalog_id,event_id",
        ",,,,,0,",
        "179.500000,-20.500000,3,2020-02-28T12:00:00.000000,10,1,",
        "180.500000,-19.500000,4.5,2020-02-29T06:00:00.000000,10,1,",
        "180.750000,-19.750000,5.25,2020-03-01T00:00:00.000000,10,2,",
        ",,,,,3,",
    ]


@pytest.mark.parametrize(
    ("lacking", "cause"), [("centre", "no centre"), ("marks", "magnitudes"), ("origin", "dates")]
)
def test_what_pycsep_needs_is_named(lacking, cause):
    with pytest.raises(jh.HawkesError, match=cause):
        write_csep(io.BytesIO(), dataclasses.replace(FUTURES, **{lacking: None}))


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("west", "middle"), [(-117, -116.5), (179.6, -179.9)])
def test_the_filters_of_pycsep_keep_every_event(tmp_path, west, middle):
    csep = pytest.importorskip("csep")
    corners = jh.project([(west, 33), (west + 1, 33), (west + 1, 34), (west, 34)], centre := (middle, 33.5))
    space = jh.Space(corners, jh.GaussianSpread(1.0), None, centre)
    model = jh.Hawkes(
        9.0, 0.4, jh.Exponential(1.0), marks=jh.GutenbergRichter(2.3, 1, 3.0), space=space, unit="day"
    )
    past = dataclasses.replace(FUTURES[1:2], places=np.zeros((2, 2)), centre=centre)
    (ours := jh.forecast(jax.random.key(0), model, past, 7.0, 200)).save_csep(file := str(tmp_path / "a.csv"))
    cells = np.stack(np.meshgrid(west + np.arange(10) / 10, 33 + np.arange(10) / 10), -1).reshape(-1, 2).round(1)
    grid = csep.core.regions.CartesianGrid2D.from_origins(cells, dh=0.1, magnitudes=np.arange(3, 9, 0.5))
    filters = {"filters": ["depth <= 30"], "filter_spatial": True, "apply_filters": True}
    theirs = csep.load_catalog_forecast(file, region=grid, **filters)
    assert sum(catalogue.event_count for catalogue in theirs) == ours.counts().sum() > 10_000


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore")
def test_pycsep_loads_a_forecast_and_tests_it(tmp_path):
    csep = pytest.importorskip("csep")
    from csep.core import catalog_evaluations, catalogs, regions

    centre, n_paths = (-116.5, 33.5), 300
    corners = jh.project([(-117, 33), (-116, 33), (-116, 34), (-117, 34)], centre)
    space = jh.Space(
        corners, jh.PowerLawSpread(1.0, 1.0), jh.Smoothed([(-20, -20), (0, 0)], [8, 60], [9, 1]), centre
    )
    model = jh.Hawkes(
        0.2, 0.4, jh.Exponential(1.0), marks=jh.GutenbergRichter(2.3, 1.0, 3.0), space=space, unit="day"
    )
    past = dataclasses.replace(FUTURES[1:2], places=np.zeros((2, 2)), centre=centre, horizon=30.0)
    ours = jh.forecast(jax.random.key(0), model, past, 7.0, n_paths)
    ours.save_csep(tmp_path / "forecast.csv")
    sizes, edges = ours.counts()[:, 0], (np.linspace(-117.1, -115.9, 13), np.linspace(32.9, 34.1, 13))
    assert (sizes == 0).sum() > 30

    cells = np.array([(x, y) for x in edges[0][:-1] for y in edges[1][:-1]]).round(1)
    grid = regions.CartesianGrid2D.from_origins(cells, dh=0.1, magnitudes=np.arange(3, 9, 0.5))
    theirs = csep.load_catalog_forecast(str(tmp_path / "forecast.csv"), region=grid, store=True)
    assert [catalogue.event_count for catalogue in theirs] == sizes.tolist()
    rates = theirs.get_expected_rates().spatial_counts().reshape(12, 12)
    np.testing.assert_allclose(rates, ours.grid(*edges, degrees=True), atol=1e-12)

    def observed(places):
        rows = [(str(k), 0, lat, lon, 5.0, 3.2) for k, (lon, lat) in enumerate(jh.unproject(places, centre))]
        return catalogs.CSEPCatalog(data=rows, region=grid)

    likely = observed([(-20, -20), (-25, -12), (-12, -22)])
    number = catalog_evaluations.number_test(theirs, likely, verbose=False)
    assert number.quantile == pytest.approx(((sizes >= 3).mean(), (sizes <= 3).mean()))
    remote = observed(jh.project(cells[rates.ravel() == rates[rates > 0].min()][:3] + 0.05, centre))
    near, far = (
        catalog_evaluations.spatial_test(theirs, seen, verbose=False).quantile[1] for seen in (likely, remote)
    )
    assert near > 0.1 and far < 0.05


@pytest.mark.thorough
def test_maps_show_what_they_are_given():
    figure = pytest.importorskip("matplotlib.figure").Figure()
    events, background, forecast, polar = figure.subplots(1, 4)
    maps.event_map(FUTURES, region=REGION, chances=[0.0, np.nan, 1.0], ax=events)
    np.testing.assert_allclose(events.collections[0].get_offsets(), DEGREES % (360, -90))
    maps.background_map(jh.Hawkes(8.0, 0.5, jh.Exponential(1.0), space=SPACE, unit="day"), ax=background)
    np.testing.assert_allclose(background.collections[0].get_array(), 8 / 200**2, rtol=1e-6)
    maps.forecast_map(FUTURES, REGION, min_mark=4, ax=forecast)
    assert forecast.collections[0].get_array().sum() == 0.5
    assert maps.event_map(dataclasses.replace(FUTURES, centre=(0.0, 89.0)), ax=polar).get_ylabel() == "km north"
    figure.savefig(io.BytesIO())


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_busy_places_are_background_and_no_slow_link():
    rng = np.random.default_rng(0)
    centres, people = rng.uniform(0, 600, (3000, 2)), rng.lognormal(0, 1.2, 3000)
    places = centres[rng.choice(3000, 600, p=people / people.sum())]
    events = jh.as_events(np.sort(rng.uniform(0, 2500, 600)), places=places, start=0, end=2500)
    assert jh.fit(events, "exponential", spread="gaussian").spectral_radius < 0.15
