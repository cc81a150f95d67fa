"""The projection and the polygons, against closed forms."""

import jax
import numpy as np
import pytest
from scipy import special
from scipy.special import ndtr

import jaxhawkes as jh
from jaxhawkes.likelihood.places.region import rings_of
from jaxhawkes.space import polygons, projection, regions

BOX = np.array([(0, 0), (4, 0), (4, 3), (0, 3)], float)
U = np.array([(0, 0), (2, 0), (4, 0), (4, 3), (3, 3), (3, 1), (1, 1), (1, 3), (0, 3)], float)


def great_circle(degrees, centre):
    (lon, lat), (lon0, lat0) = np.radians(degrees).T, np.radians(centre)
    half = np.sin((lat - lat0) / 2) ** 2 + np.cos(lat) * np.cos(lat0) * np.sin((lon - lon0) / 2) ** 2
    return 2 * projection.EARTH_RADIUS * np.arcsin(np.sqrt(half))


@pytest.mark.parametrize("centre", [(-116.5, 33.5), (179.9, -20.0), (10.0, 89.5), (0.0, -90.0)])
def test_the_projection_keeps_distances_from_its_centre_and_comes_back(centre):
    places = np.random.default_rng(0).normal(size=(500, 2)) * 300
    degrees = jh.unproject(places, centre)
    np.testing.assert_allclose(great_circle(degrees, centre), np.hypot(*places.T), rtol=1e-9)
    np.testing.assert_allclose(jh.project(degrees, centre), places, atol=1e-7)
    assert great_circle(np.array([projection.centre_of(degrees)]), centre) < 50


def test_x_is_east_and_y_is_north():
    east, north = jh.project([(21, 0), (20, 1)], (20, 0))
    np.testing.assert_allclose([east, north], 111.195 * np.eye(2), atol=1e-3)


def test_swapped_degrees_are_named():
    with pytest.raises(jh.HawkesError, match=r"latitude -116\.5.*swapped"):
        jh.project([(33.5, -116.5)], (0, 0))


def test_only_far_places_are_said_to_be_stretched():
    assert projection.stretch_warning(np.array([[2000.0, 0]])) is None
    assert "9,000 km" in projection.stretch_warning(np.array([[9000.0, 0]]))


@pytest.mark.parametrize(
    ("region", "cause"),
    [
        ([(0, 0), (1, 1), (1, 0), (0, 1)], "crosses or touches itself"),
        ([(0, 0), (2, 0), (1, 1), (2, 2), (0, 2), (1, 1)], "crosses or touches itself"),
        ([(0, 0), (2, 0), (1, 0), (1, 1)], "crosses or touches itself"),
        ([(0, 0), (1, 1), (3, 3)], "no area"),
        ([(1, 1)] * 4, "no area"),
        ([(0, 0), (1, np.nan), (1, 0)], "finite"),
        ([0, 1, 0, 1], r"shape \(k, 2\)"),
        ("California", r"shape \(k, 2\)"),
    ],
)
def test_a_bad_region_is_refused(region, cause):
    with pytest.raises(jh.HawkesError, match=cause):
        jh.Space(region, jh.GaussianSpread(1.0))


@pytest.mark.parametrize("region", [U, U[::-1], np.append(U, U[:1], 0)])
def test_a_region_holds_its_inside_and_its_outline(region):
    vertices = regions.checked_region(region)
    places = np.stack(np.meshgrid(np.arange(-1, 5.1, 0.5), np.arange(-1, 4.1, 0.5)), -1).reshape(-1, 2)
    x, y = places.T
    expected = (abs(x - 2) <= 2) & (abs(y - 1.5) <= 1.5) & ~((abs(x - 2) < 1) & (y > 1))
    assert regions.area_of(vertices) == 8
    np.testing.assert_array_equal(regions.contains(vertices, places), expected)
    np.testing.assert_array_equal(jh.Space(region, jh.GaussianSpread(1.0)).density(places), expected / 8)


@pytest.mark.parametrize(("west", "south", "side"), [(6, 35, 13), (-117, 33, 1), (175, -45, 10), (-20, -10, 30)])
@pytest.mark.parametrize("turn", [1, -1])
def test_a_box_of_projected_corners_holds_the_box_in_degrees(west, south, side, turn):
    def places(shares):
        return jh.project((west, south) + side * np.asarray(shares), centre)

    centre, along = (west + 0.4 * side, south + 0.6 * side), np.linspace(0, 1, 501)
    corners = places([(0, 0), (1, 0), (1, 1), (0, 1)][::turn])
    for margin, inside in [(1e-9, True), (-1e-3, False)]:
        edge = (
            np.concatenate([np.column_stack([along, np.full(501, y)]) for y in (0, 1)]) * (1 - 2 * margin) + margin
        )
        points = places(np.concatenate([edge, edge[:, ::-1]]))
        assert (regions.contains(regions.region_for(corners, points, centre), points) == inside).all()
    region = jh.Space(corners, jh.GaussianSpread(1.0), centre=centre).region
    assert len(region) == len(regions.region_for(corners, points, centre)) < 100


def test_a_region_in_km_keeps_its_edges():
    box = [(-500, -500), (500, -500), (500, 500), (-500, 500)]
    np.testing.assert_array_equal(jh.Space(box, jh.GaussianSpread(1.0), centre=(12.0, 41.0)).region, box)


def test_a_grid_has_the_masses_of_a_smoothed_background():
    mixture = jh.Smoothed([[2.03, 1.01], [7.07, 3.03]], [0.25, 1.0], [1.0, 3.0])
    grid = mixture.to_grid(np.array([(0, 0), (10, 0), (10, 5), (0, 5)]))
    rng = np.random.default_rng(0)
    draws = np.concatenate(
        [rng.normal((2.03, 1.01), 0.25, (10**5, 2)), rng.normal((7.07, 3.03), 1, (3 * 10**5, 2))]
    )
    counts = np.histogram2d(*draws.T, [np.asarray(grid.x_edges), np.asarray(grid.y_edges)])[0]
    assert grid.weights.shape == (40, 20)
    assert (abs(counts - grid.weights * counts.sum()) < 5 * np.sqrt(counts + 2)).all()


def test_a_bounding_box_gives_away_no_place():
    places = np.random.default_rng(0).uniform((3, -800), (4, 200), (50, 2))
    box = regions.bounding_box(places)
    assert abs(box[:, None] - places).min() > 1e-4 and (np.ptp(box, axis=0) < 1.03 * np.ptp(places, axis=0)).all()


def test_a_bounding_box_holds_its_places_in_float32_too():
    places = np.random.default_rng(0).normal(size=(50, 2)) + 1000
    assert regions.contains(regions.bounding_box(places).astype(np.float32), places).all()


def test_a_region_in_degrees_is_projected():
    centre, degrees = (-116.5, 33.5), BOX / 4 + (-117, 33)
    places = np.random.default_rng(0).uniform(-40, 40, (100, 2))
    for given in (degrees, degrees[:, ::-1]):
        region = regions.region_for(given, np.append(places, [(-116.5, 33.5)], 0), centre)
        np.testing.assert_array_equal(region, projection.project_outline(degrees, centre))
    # So small a box may also be one in km that holds no event.
    with pytest.raises(jh.HawkesError, match=r"If it is in degrees.*project\(region"):
        regions.region_for(jh.unproject(places[0], centre) + (BOX - 1) / 1000, places, centre)
    np.testing.assert_array_equal(regions.region_for(BOX, places, centre), BOX)


def spiral(n):
    angle = np.linspace(0, 6 * np.pi, n)
    arm = np.stack([np.cos(angle), np.sin(angle)], 1)
    return np.concatenate([arm * (2 + angle[:, None]), (arm * (6 + angle[:, None]))[::-1]])


def comb(n):
    teeth = [(k + dx, y) for k in range(n // 2 - 1) for dx, y in ((0, 1), (0, 5), (0.5, 5), (0.5, 1))]
    return np.array([*teeth, (n, 1), (n, 0), (1, 0), (0, 0)], float)


@pytest.mark.thorough
def test_triangles_tile_any_simple_polygon(precision):
    rng, angles = np.random.default_rng(0), np.linspace(0, 2 * np.pi, 80, endpoint=False)
    stars = [np.stack([np.cos(angles), np.sin(angles)], 1) * rng.uniform(0.05, 1, (80, 1)) for _ in range(10)]
    turned = comb(40) @ np.array([[0.6, 0.8], [-0.8, 0.6]])
    for region in (spiral(40), comb(40), comb(40)[::-1], turned, turned + 1000, *stars):
        assert jax.jit(polygons.is_simple)(region)
        corners = np.asarray(jax.jit(polygons.triangles_of)(regions.checked_region(region)), np.float64)
        areas = abs(regions.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])) / 2
        assert areas.sum() == pytest.approx(regions.area_of(region), rel=1e-4)
        assert regions.contains(region, corners[areas > 1e-3].mean(1)).all()


@pytest.mark.thorough
@pytest.mark.parametrize("sigma", [1e-3, 0.1, 1.0, 30.0])
def test_the_share_of_a_normal_in_a_concave_region(sigma, x64):
    def in_box(low, high):
        return (special.ndtr((high - places) / sigma) - special.ndtr((low - places) / sigma)).prod(1)

    places = np.concatenate([np.random.default_rng(0).uniform(-1, 5, (300, 2)), U, U + sigma / 3])
    shares = jh.Smoothed(places, sigma).shares_in(U[::-1])
    np.testing.assert_allclose(shares, in_box((0, 0), (4, 3)) - in_box((1, 1), (3, 3)), atol=3e-5)


def test_the_areas_of_cells_in_a_triangle():
    areas = polygons.cell_areas(
        *jax.device_put((np.array([(0.0, 0), (0, 2), (4, 0)]), np.arange(5.0), np.arange(3.0)))
    )
    np.testing.assert_allclose(areas, [[1, 0.75], [1, 0.25], [0.75, 0], [0.25, 0]], atol=1e-6)


@pytest.mark.parametrize("cuts", [2, 60])
@pytest.mark.parametrize("sigma", [0.003, 0.1, 3.0])
def test_rings_give_the_share_of_a_normal_in_a_box_of_many_edges(cuts, sigma):
    box = np.array([(0, 0), (0, 3), (4, 3), (4, 0)], float)
    outline = (box[:, None] + np.arange(cuts)[:, None] / cuts * (np.roll(box, -1, 0) - box)[:, None]).reshape(
        -1, 2
    )
    places = np.append(
        np.random.default_rng(0).uniform(-1, 5, (200, 2)), [(0, 0), (0, 1), (1e-3, 2), (2, 3 - 1e-9)], 0
    )
    least, step, weights = rings_of(outline, *places.T)
    shares = (weights * -np.expm1(-np.exp(least + step * np.arange(len(weights))[:, None]) / (2 * sigma**2))).sum(
        0
    )
    exact = (ndtr(((4, 3) - places) / sigma) - ndtr(-places / sigma)).prod(1)
    np.testing.assert_allclose(shares, exact, atol=1e-4)
