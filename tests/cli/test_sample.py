import json
import tracemalloc
from pathlib import Path
from xml.etree import ElementTree

import jax
import numpy as np
import pytest
from scipy import stats

import jaxhawkes as jh
from jaxhawkes.cli import sample
from jaxhawkes.sampling.pieces import Piece


def interval(cell):
    return json.loads(cell.removeprefix("*"))


def csv_columns(source):
    return np.loadtxt(source, delimiter=",", skiprows=1, unpack=True)


@pytest.fixture
def calls(monkeypatch):
    """Replaces the sampler by one that notes its arguments and gives empty paths, to spare compiling it."""
    noted = []

    def stream(key, model, horizon, n_paths, **options):
        noted.append({"model": model, "horizon": horizon, "n_paths": n_paths} | options)
        none = np.zeros(n_paths, int)
        return [Piece(0, none, none, {"times": np.zeros(0), "types": np.zeros(0, np.int32)}, True)]

    monkeypatch.setattr(sample, "stream", stream)
    return noted


def test_files_and_table_are_those_of_simulate(run, x64):
    line = "sample model.toml --horizon 0.7 --paths 1e5 --seed 7 --first-path 3"
    expected = jh.simulate(jax.random.key(7), jh.load_model("model.toml"), 0.7, 100_000, first_path=3)
    assert not expected.counts().any(1).all()

    report = run(f"{line} --out run.NPZ")
    saved = jh.Events.load("run.NPZ")
    for field in ("times", "types", "offsets", "work", "names", "horizon", "n_types"):
        np.testing.assert_array_equal(getattr(saved, field), getattr(expected, field), strict=True)

    run(f"{line} --out run.csv")
    text, columns = Path("run.csv").read_text(), expected.to_dict()
    assert text.startswith("path,time,type\n")
    np.testing.assert_array_equal(csv_columns("run.csv"), [columns["path"] + 3, columns["time"], columns["type"]])
    piped = run(f"{line} --out -")
    assert piped.out == text
    assert report.out == piped.err + "Wrote run.NPZ.\n"

    counts = expected.counts()
    rows = [("0", counts[:, 0], 1.25), ("1", counts[:, 1], 1.25 / 0.7), ("all", counts.sum(1), 1.25 + 1.25 / 0.7)]
    for label, column, rate in rows:
        _, total, estimate, bounds, theory = report.row(label)
        assert total == f"{column.sum():,}"
        assert (float(estimate), float(theory)) == pytest.approx((column.mean() / 0.7, rate), rel=1e-4)
        assert interval(bounds) == pytest.approx(stats.ttest_1samp(column / 0.7, 0).confidence_interval(), 1e-4)
    assert [report.row(i)[0] for i in "01"] == ["0 ($x^2$ or $)", "1 (=1+1, b)"]


def test_paths_that_come_in_stretches(run, x64):
    expected = jh.simulate(jax.random.key(0), jh.load_model("paper_2d"), 7e4, 2)
    report = run("sample paper_2d --horizon 7e4 --paths 2 --out run.npz")
    saved = jh.Events.load("run.npz")
    for field in ("times", "types", "offsets", "work"):
        np.testing.assert_array_equal(getattr(saved, field), getattr(expected, field), strict=True)
    assert report.row("1")[1] == f"{expected.counts()[:, 1].sum():,}"


def test_one_path_has_an_interval(run):
    report = run("sample paper_2d --horizon 1e4 --paths 1")
    bounds = report.row("all")[3]
    # The total is a process of one type with rate 8 and branching 3/4.
    assert np.diff(interval(bounds)) == pytest.approx(2 * 1.96 * np.sqrt(8 * 4**2 / 1e4), rel=1e-3)
    assert bounds.startswith("*") and "* From the model's long-run variance" in report.out


@pytest.mark.thorough
def test_a_thousand_trading_days_agree_with_the_theory(run):
    report = run("sample intel_quotes --horizon 19800 --paths 1000")
    for label, rate in [("0", 0.01862), ("1", 0.01862), ("all", 0.03724)]:
        *_, estimate, bounds, theory = report.row(label)
        error = np.diff(interval(bounds))[0] / (2 * 1.96)
        assert float(theory) == pytest.approx(rate, rel=1e-4)
        # Four standard errors leave a false alarm in 10⁴, and reject a rate that is 5% off.
        assert abs(float(estimate) - rate) < 4 * error < abs(float(estimate) - 1.05 * rate)


def test_defaults(run, calls):
    assert run("sample").out.startswith("paper_5d: 10,000 paths on [0, 1], seed 0\nAncestral start: exactly")
    (call,) = calls
    assert (call["model"].n_types, call["horizon"], type(call["start"])) == (5, 1, jh.Ancestral)


@pytest.mark.parametrize(
    ("flags", "kind", "parameters"),
    [
        ("--start Tilted", jh.Tilted, []),
        ("--eta 0.25", jh.Tilted, [0.25]),
        ("--start tilted --eta 0.25,0.5", jh.Tilted, [[0.25, 0.5]]),
        ("--start empty", jh.Empty, [0]),
        ("--burn-in 1e1", jh.Empty, [10]),
    ],
)
def test_starts_and_limits_reach_the_sampler(run, calls, flags, kind, parameters):
    report = run(f"sample model.toml {flags} --max-events 1e12 --max-work inf")
    (call,) = calls
    assert type(call["start"]) is kind
    assert [leaf.tolist() for leaf in jax.tree.leaves(call["start"])] == parameters
    assert (call["max_events"], call["max_work"]) == (1e12, np.inf)
    assert ("not stationary" in report.out) == (kind is jh.Empty)


@pytest.mark.parametrize(
    ("profile", "flags", "column", "rate"),
    [
        ("periodic", "--horizon 2", "theory", "6.0000"),
        ("periodic", "--horizon 2.5", "theory", "none"),
        ("piecewise", "--horizon 2", "theory", "none"),
        ("periodic", "--horizon 2 --start empty", "stationary", "6.0000"),
    ],
)
def test_a_theoretical_rate_is_printed_only_where_it_is_exact(run, calls, profile, flags, column, rate):
    Path("rich.toml").write_text(Path("rich.toml").read_text().replace("periodic", profile))
    report = run(f"sample rich.toml {flags}")
    assert (report.row("type")[4], report.row("0")[4]) == (column, rate)


def test_marks_of_infinite_variance_give_no_interval(run, calls):
    Path("rich.toml").write_text(Path("rich.toml").read_text().replace("alpha = 1", "alpha = 2"))
    report = run("sample rich.toml")
    assert report.row("0")[3:5] == ["none", "6.0000"] and "infinite variance" in report.out


@pytest.mark.thorough
def test_files_table_and_picture_carry_marks(run, x64):
    expected = jh.simulate(jax.random.key(0), jh.load_model("rich.toml"), 3.0, 500)
    line = "sample rich.toml --horizon 3 --paths 500"
    with pytest.importorskip("matplotlib").rc_context({"svg.fonttype": "none"}):
        report = run(f"{line} --out run.npz --plot run.svg")
    assert "mean of 500 paths" in Path("run.svg").read_text() and ">marks, 3" in Path("run.svg").read_text()
    np.testing.assert_equal(vars(jh.Events.load("run.npz")), vars(expected))
    assert report.row("0")[-2:] == [f"{expected.marks.mean():.5g}", f"{expected.marks.max():.5g}"]
    run(f"{line} --out run.csv")
    np.testing.assert_equal(jh.load_events("run.csv").to_dict(), expected.to_dict())


def test_an_unstable_model_has_no_theory(run, calls):
    report = run("sample unstable.toml --start empty --paths 1")
    assert report.row("all") == ["all", "0", "0", "none", "none"]
    assert "The model is unstable" in report.out


@pytest.mark.parametrize("out", ["", "--out run.csv", "--out run.npz"])
@pytest.mark.parametrize("one_path", [False, True], ids=["many paths", "one path"])
def test_memory_does_not_grow_with_the_run(run, monkeypatch, out, one_path):
    def stream(key, model, horizon, n_paths, **options):
        size, n_pieces = 10_000, round(horizon)
        for k in range(n_pieces):
            sizes = np.full(1, size) if one_path else np.ones(size, int)
            first, complete = (0, k == n_pieces - 1) if one_path else (k * size, True)
            yield Piece(
                first,
                sizes,
                sizes,
                {"times": np.linspace(k + 0.1, k + 1, size), "types": np.ones(size, np.int32)},
                complete,
            )

    def peak(n_pieces):
        tracemalloc.start()
        try:
            run(f"sample model.toml --horizon {n_pieces} {out}")
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    monkeypatch.setattr(sample, "stream", stream)
    monkeypatch.setattr("jaxhawkes.inference.summary._COUNTS_TO_KEEP", 1000)
    run("sample model.toml")  # Compiling takes memory too.
    # One byte kept for each event would add 600 kB.
    assert peak(90) < peak(30) + 200_000


@pytest.mark.thorough
def test_names_are_plain_text_in_the_picture(run):
    matplotlib = pytest.importorskip("matplotlib")
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        assert "Wrote run.svg." in run("sample model.toml --horizon 500 --paths 20 --plot run.svg").out
    svg = ElementTree.parse("run.svg")
    texts = [element.text for element in svg.iterfind(".//{*}text")]
    assert (texts.count("$x^2$ or $"), texts.count("=1+1, b")) == (2, 2)
    assert {"Path 0, its first 100 events", "Counts in 20 paths"} <= set(texts)
