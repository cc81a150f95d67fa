import dataclasses
import io
import subprocess
import sys

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxhawkes as jh
from jaxhawkes import plot
from jaxhawkes.figures import checks, forecasts
from tests.likelihood import cases

NAMES = ["$up$", r"US$ 5, $\no_such{", "_down"]
TIMES, TYPES = np.array([-0.5, 1.0, 2.5, 2.5, 9.0, np.inf]), np.array([0, 1, 0, 2, 1, -1])


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture
def model():
    return jh.Hawkes(cases.BASELINE, cases.BRANCHING, jh.Exponential(cases.DECAY), NAMES)


@pytest.fixture(autouse=True)
def quick_compilation(monkeypatch):
    monkeypatch.setattr(jh.likelihood, "intensity", cases.quick(jh.intensity))
    monkeypatch.setattr(jh.likelihood, "residuals", cases.quick(jh.residuals))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def assert_names_are_plain_text(ax):
    """An SVG holds plain text as it is and mathematics glyph by glyph; bad mathematics raises."""
    svg = io.StringIO()
    with pyplot.rc_context({"svg.fonttype": "none"}):
        ax.figure.savefig(svg, format="svg")
    assert all(f">{name}</text>" in svg.getvalue() for name in NAMES)


def test_events_draws_each_intensity_and_the_events_in_the_window(model, ax):
    assert plot.events(model, TIMES, TYPES, 5.0, ax=ax) is ax
    for j, line in enumerate(ax.lines[:3]):
        at, rates = line.get_data()
        assert_allclose(rates, cases.intensity("exponential", TIMES, TYPES, at.astype(float))[:, j], rtol=1e-5)
        assert rates.max() < ax.get_ylim()[1]
    peak = cases.intensity("exponential", TIMES, TYPES, np.array([2.5 + 1e-9]))[0, 1]
    assert_allclose(ax.lines[1].get_ydata().max(), peak, rtol=1e-4)
    assert [[mark[0, 0] for mark in row.get_segments()] for row in ax.collections] == [[2.5], [1.0], [2.5]]
    assert ax.get_xlim() == (0, 5)
    assert_names_are_plain_text(ax)


def test_marks_and_a_profile_are_drawn_under_strict_settings(ax):
    marks, profile = jh.GutenbergRichter(2.0, 1.0), jh.Periodic([0, 1, 2], [2.0, 0.5])
    model = jh.Hawkes(3.0, 0.5, jh.Exponential(1.0), ["quake"], marks=marks, profile=profile)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        plot.events(model, [0.5, 2.5], ["quake"] * 2, 3, marks=[2, 0], ax=ax)
        plot.counts(jax.device_put(np.ones((2, 1), np.int32)), ax=Figure().subplots())
    at, rates = ax.lines[0].get_data()
    baseline = np.where(at % 2 < 1, 6, 1.5)
    excited = sum((at > s) * np.exp(s - at) * np.exp(m) / 4 for s, m in [(0.5, 2), (2.5, 0)])
    assert_allclose([rates, ax.lines[2].get_ydata()], [baseline + excited, baseline], rtol=1e-5)
    assert legend(ax) == ["quake", "baseline", "marks, 0 to 2"]
    dots = ax.collections[-1]
    assert dots.get_offsets()[np.argmax(dots.get_sizes()), 0] == 0.5
    for draw in (plot.events, plot.residuals):
        with pytest.raises(jh.HawkesError, match="mark of each event"):
            draw(model, [0.5], 0)


@pytest.mark.thorough
def test_residuals_and_complexity_under_strict_settings(model, ax):
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        assert len(plot.residuals(model, TIMES, TYPES, ax=ax).lines) == 4
        assert len(plot.complexity(jh.load_model("paper_2d"), ax=Figure().subplots()).lines) == 3


def test_a_fan_continues_the_observed_count(ax):
    steps = np.column_stack([np.arange(1, 201), np.zeros(200, int)])
    forecasts.draw_fan(ax, np.array([-9.0, -3.0, -1.0, 0.0]), 4.0, steps, 2.0, "C0")
    assert ax.lines[0].get_ydata()[[0, -1]].tolist() == [0, 3]
    assert ax.lines[1].get_xydata().tolist() == [[0, 3], [1, 103], [2, 103]]
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {3, 8, 198}


@pytest.mark.thorough
def test_infinite_peaks_do_not_flatten_the_picture(ax):
    plot.events(jh.Hawkes(1.0, 0.5, jh.Gamma(0.5, 1.0)), [1.0], [0], ax=ax)
    assert ax.get_ylim()[1] < 50 < ax.lines[0].get_ydata().max()
    assert_allclose(ax.get_xlim(), (0, 1.02))


@pytest.mark.thorough
def test_a_long_path_of_many_types_is_pooled_and_thinned(x64, ax):
    model = jh.Hawkes(np.ones(11), np.zeros((11, 11)), jh.Exponential(1.0))
    plot.events(model, np.linspace(0, 1, 20_000), np.zeros(20_000, int), ax=ax)
    assert legend(ax) == ["all 11 types"]
    assert_allclose(ax.lines[0].get_ydata(), 11)
    assert len(ax.lines[0].get_xdata()) <= 5000 and len(ax.collections[0].get_segments()) <= 2001


def test_residuals_are_drawn_against_exponential_quantiles(model, ax):
    times, types = cases.awkward_events()
    assert plot.residuals(model, times, types, ax=ax) is ax
    values = cases.residuals("exponential", times, types)
    for j, line in enumerate(ax.lines[:3]):
        own = np.sort(values[(types == j) & (times >= 0)])
        assert_allclose(line.get_ydata(), own, rtol=1e-5)
        assert_allclose(1 - np.exp(-line.get_xdata()), (np.arange(len(own)) + 0.5) / len(own))
    assert_names_are_plain_text(ax)


def test_thinned_quantiles_keep_the_tail():
    _, drawn = checks.quantile_pairs(np.arange(100_000.0))
    assert len(drawn) <= 401
    assert_array_equal(drawn[-10:], np.arange(99_990, 100_000))


@pytest.mark.parametrize("draw", [plot.events, plot.residuals])
def test_bad_events_are_refused_before_a_figure_opens(model, draw):
    figures = pyplot.get_fignums()
    with pytest.raises(jh.HawkesError, match="Path that is not ok"):
        draw(model, np.full(4, np.nan), np.full(4, -1))
    with pytest.raises(jh.HawkesError, match=r"types\[0\] is 7"):
        draw(model, [1.0], [7])
    assert pyplot.get_fignums() == figures


def test_counts_takes_events_and_their_names(ax):
    events = jh.Events(
        times=np.array([0.1, 0.7, 0.4]),
        types=np.array([1, 1, 0]),
        offsets=np.array([0, 2, 2, 3, 3]),
        work=np.zeros(4, int),
        n_types=3,
        horizon=1.0,
        names=tuple(NAMES),
    )
    assert plot.counts(events, ax=ax) is ax
    assert [list(step.get_data().values) for step in ax.patches[1::2]] == [
        [0.75, 0.25, 0],
        [0.75, 0, 0.25],
        [1, 0, 0],
    ]
    assert_names_are_plain_text(ax)


def test_types_share_their_bins_and_heights_are_shares(ax):
    plot.counts(np.column_stack([np.arange(1000, 1600), np.full(600, 1010)]), ax=ax)
    (wide, edges, _), (narrow, same, _) = (patch.get_data() for patch in ax.patches[1::2])
    assert_array_equal(edges, same)
    assert_array_equal(edges, 999.5 + 25 * np.arange(25))
    assert_allclose([wide, narrow], [np.full(24, 1 / 24), np.eye(24)[0]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("events in a path, in bins of 25", "share of 600 paths")


def test_counts_of_many_types_are_pooled(ax):
    plot.counts(np.ones((5, 12), int), ax=ax)
    assert legend(ax) == ["all 12 types"]
    assert_array_equal(ax.patches[1].get_data().edges, [11.5, 12.5])


def test_counts_of_no_paths_draws_nothing(ax):
    plot.counts(np.zeros((0, 1), int), ax=ax)
    assert_array_equal(ax.patches[1].get_data().values, [0])


def test_long_names_keep_both_ends(ax):
    plot.counts([[1]], names=["limit orders at the best bid, venue 17"], ax=ax)
    assert legend(ax) == ["limit orders…id, venue 17"]


@pytest.mark.parametrize(
    ("counts", "names", "message"),
    [
        ([1, 2], None, r"shape \(2,\)"),
        ([[1, 2], [3]], None, "ragged"),
        ([[1, -1]], None, r"counts\[0, 1\] is -1"),
        ([[0.5]], None, r"counts\[0, 0\] is 0.5"),
        ([[1, 2]], "ab", "must list 2 names"),
    ],
)
def test_bad_counts_are_refused(counts, names, message):
    with pytest.raises(jh.HawkesError, match=message):
        plot.counts(counts, names=names)


@pytest.mark.thorough
def test_complexity_shows_the_papers_optimum_and_limit(x64, ax):
    assert plot.complexity(jh.load_model("paper_2d"), ax=ax) is ax
    curve, tuned, limit = ax.lines
    assert_allclose(tuned.get_xydata(), [[0.0661723, 257.152853]] * 2, rtol=1e-3)
    assert_allclose(limit.get_xdata(), 0.0977988067, rtol=1e-6)
    assert 257.15 < np.nanmin(curve.get_ydata()) < 257.4
    assert "tuned: X = 257.15\nη = 0.0662" in legend(ax)


@pytest.mark.thorough
def test_complexity_without_offspring_says_so(x64, ax):
    plot.complexity(jh.Hawkes(np.ones(2), np.zeros((2, 2)), jh.Exponential(np.ones((2, 2)))), ax=ax)
    assert "X(η) = 0" in ax.texts[0].get_text()


def test_complexity_of_a_power_law_points_to_the_other_start(ax):
    with pytest.raises(jh.HawkesError, match="Ancestral"):
        plot.complexity(jh.load_model("power_law"), ax=ax)


def test_without_ax_a_new_figure_opens():
    pyplot.switch_backend("agg")
    ax = plot.counts(jax.numpy.ones((2, 2), int))
    assert ax.figure is pyplot.gcf()
    pyplot.close(ax.figure)


@pytest.mark.thorough
def test_matplotlib_is_needed_only_to_draw():
    script = "import sys; sys.modules['matplotlib'] = None; from jaxhawkes import plot; plot.counts([[1]])"
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=300)
    assert result.stderr.splitlines()[-1].endswith('pip install "jaxhawkes[plot]".')


def test_a_heavy_tail_of_counts_leaves_the_body_visible(ax):
    plot.counts(np.append(np.arange(990) % 10, np.full(10, 10**5))[:, None], ax=ax)
    shares, edges, _ = ax.patches[1].get_data()
    assert ax.get_xscale() == "symlog" and shares.sum() == pytest.approx(1)
    assert shares.max() < 0.5 and (edges % 1 == 0.5).all()


def test_the_heat_map_has_a_row_for_each_source_and_shows_inhibition(model, ax):
    weights = np.eye(3)[::-1]
    plot.branching(dataclasses.replace(model, inhibition=jh.Inhibition(weights)), ax=ax)
    assert_allclose(ax.images[0].get_array(), np.asarray(cases.BRANCHING) - weights, rtol=1e-6)
    assert ax.get_ylabel().startswith("source")
    assert_names_are_plain_text(ax)


@pytest.mark.thorough
def test_a_catalogue_is_drawn_as_points_over_its_dates(x64, ax):
    model = jh.Hawkes(1.0, 0.5, jh.Exponential(1.0), marks=jh.GutenbergRichter(2.0, 1.0), unit="day")
    marks = np.random.default_rng(0).exponential(0.5, 500)
    plot.events(model, jh.as_events(np.datetime64("2015-06-01") + np.arange(500), marks=marks, unit="hour"), ax=ax)
    panel, dates = ax.child_axes
    ax.figure.draw_without_rendering()
    assert_allclose(np.sort(panel.collections[0].get_offsets()[:, 1]), np.sort(marks))
    assert "2016" in [label.get_text() for label in dates.get_xticklabels()]
    assert ax.lines[0].get_ydata()[0] == pytest.approx(1 / 24)


def test_a_network_is_drawn_by_its_events_and_links():
    d = 100_000
    links = jh.Sparse.from_links([0, 7, d - 1], [5, 7, 0], [0.3, 0.1, 0.2], d)
    network = jh.Hawkes(0.1, links, jh.Exponential(1.0))
    times, types = np.array([0.5, 1.0, 1.5, 3.0]), np.array([3, d - 1, 7, 0])
    events = dataclasses.replace(jh.as_events(times, start=0, end=4), types=types, n_types=d)
    for given in [(times, types, 4), (events,)]:
        ax = plot.events(network, *given, ax=Figure().subplots())
        assert ax.patches[0].get_data().values.tolist() == [1.5, 0.5]
        assert_array_equal(np.argsort(-ax.lines[0].get_ydata()), np.argsort(types))
    (dots,) = plot.branching(network, ax=Figure().subplots()).collections
    assert dots.get_offsets().tolist() == [[7, 7], [0, d - 1], [5, 0]]
    assert legend(plot.counts(events, ax=Figure().subplots())) == ["all 100,000 types"]
