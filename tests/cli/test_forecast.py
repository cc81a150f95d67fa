import csv
import dataclasses
from pathlib import Path
from xml.etree import ElementTree

import jax
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.inference import futures
from jaxhawkes.sampling.pieces import Piece

FILES = {
    "dates.csv": "time,type\n2015-01-01,0\n2015-01-03,1\n",
    "unix.csv": "time,type\n1420070400000,0\n1420243200000,1\n",
    "hours.csv": "time,type\n100,0\n148,1\n",
    "sampled.csv": "path,time,type\n0,9.5,0\n1,1,0\n1,3,1\n",
    "marked.csv": "path,time,type,mark\n0,1,0,3.5\n0,3,0,6\n",
    "quakes.csv": "time,mag\n2015-01-02,3.5\n2015-01-04,6\n",
    "named.csv": 'time,side\n1,"=1+1, b"\n2,"=1+1, b"\n',
    "strange.csv": "time,side\n1,hold\n",
    "untyped.csv": "time\n1\n2\n",
    "gap.csv": "time,type\n1,0\n,1\n",
    "empty.csv": "time,type\n",
}


@pytest.fixture(autouse=True)
def files(folder):
    for name, text in FILES.items():
        Path(name).write_text(text)
    for name, unit in [("day", '"day"'), ("number", "24"), ("session", '"session"')]:
        Path(f"{name}.toml").write_text(f"version = 2\nunit = {unit}" + Path("model.toml").read_text())
    columns = {"times": np.array([24.0, 72]), "types": np.array([0, 1]), "offsets": np.array([0, 2])}
    jh.Events(**columns, work=np.zeros(1, int), n_types=2, horizon=96.0, unit="hour").save("hours.npz")
    dataclasses.replace(jh.Events.load("hours.npz"), unit="session").save("sessions.npz")


@pytest.fixture
def call(monkeypatch):
    """Replaces the sampler by one that notes its arguments, and draws one event half-way to the horizon."""
    noted = {}

    def stream(key, model, horizon, n_paths, start, **options):
        past = np.asarray(start.types) >= 0
        noted.update(horizon=horizon, now=float(np.sum(start.origin)))
        for name in ("times", "types", "marks")[: 2 + (start.marks is not None)]:
            noted[name] = np.asarray(getattr(start, name))[past].tolist()
        sizes = (np.arange(n_paths) == 0).astype(int)
        return [Piece(0, sizes, sizes, {"times": np.array([horizon / 2]), "types": np.zeros(1, np.int32)}, True)]

    monkeypatch.setattr(futures, "stream", stream)
    return noted


@pytest.mark.thorough
def test_the_forecast_is_that_of_simulate_from_the_history(run, x64):
    report = run(
        "forecast model.toml sampled.csv --horizon 2 --end 9.5 --from-path 0 --out next.npz --table q.csv"
    )
    model = jh.load_model("model.toml")
    expected = jh.simulate(jax.random.key(0), model, 2.0, 10_000, start=jh.History([9.5], [0], 9.5))
    np.testing.assert_equal(vars(jh.Events.load("next.npz")), vars(expected))
    counts = expected.counts()
    with open("q.csv") as file:
        header, *rows = csv.reader(file)
    assert header == ["type", "name", "mean", "q0.025", "q0.25", "q0.5", "q0.75", "q0.975", "p_any"]
    assert [row[1] for row in rows] == ["$x^2$ or $", "'=1+1, b", ""]
    for row, column in zip(rows, [*counts.T, counts.sum(1)], strict=True):
        assert report.row(row[0])[1:] == row[2:]
        quantiles = np.sort(column)[[249, 2499, 4999, 7499, 9749]]
        np.testing.assert_allclose(
            np.array(row[2:], float), [column.mean(), *quantiles, np.mean(column > 0)], atol=0.005
        )


@pytest.mark.parametrize(
    ("line", "times", "horizon"),
    [
        ("day.toml dates.csv", [-2, 0], 6),
        ("day.toml dates.csv --unit hour --end 2015-01-04", [-3, -1], 0.25),
        ("day.toml unix.csv --unit week", [-2, 0], 42),
        ("day.toml hours.csv --unit 24", [-2, 0], 6),
        ("day.toml sampled.csv --end 10", [-9, -7], 6),
        ("day.toml sampled.csv --unit hour", [-8.5, -6.5], 0.25),
        ("day.toml hours.npz", [-3, -1], 6),
        ("day.toml hours.npz --end 120 --unit hour", [-4, -2], 0.25),
        ("number.toml hours.csv", [-2, 0], 6),
        ("number.toml hours.csv --unit 1", [-2, 0], 0.25),
        ("number.toml sampled.csv --unit 1", [-8.5, -6.5], 6),
        ("session.toml sessions.npz --start 2 --end 100", [-76, -28], 6),
        ("session.toml hours.csv --unit 24", [-2, 0], 6),
        ("model.toml hours.csv", [-48, 0], 6),
        ("model.toml dates.csv --unit day", [-2, 0], 6),
        ("model.toml empty.csv --start 0 --end 5", [], 6),
    ],
)
def test_the_file_and_the_horizon_reach_the_model_in_its_unit(run, call, line, times, horizon):
    report = run(f"forecast {line} --horizon 6 --out -")
    assert call["times"] == pytest.approx(times) and call["horizon"] == pytest.approx(horizon)
    assert float(report.out.splitlines()[1].split(",")[1]) == pytest.approx(3)


def test_types_are_matched_by_name_unless_they_were_sampled(run, call):
    run("forecast model.toml named.csv --horizon 1")
    assert call["types"] == [1, 1]
    Path("swapped.toml").write_text('names = ["1", "0"]\n' + Path("model.toml").read_text().split("\n", 2)[2])
    for file, types in [("hours.csv", [1, 0]), ("sampled.csv", [0, 1])]:
        run(f"forecast swapped.toml {file} --horizon 1")
        assert call["types"] == types


@pytest.mark.parametrize("file", ["marked.csv", "marked.csv --start 0.6", "quakes.csv --start 2015-01-01"])
def test_marks_and_the_clock_of_a_profile_reach_the_history(run, call, file):
    run(f"forecast rich.toml {file} --horizon 1")
    assert (call["marks"], call["times"], call["now"]) == ([3.5, 6], pytest.approx([-2, 0]), pytest.approx(3))


def test_a_file_on_another_clock_is_warned_of(run, call):
    Path("slow.csv").write_text("time,type\n" + "".join(f"{3600 * k},{k % 2}\n" for k in range(30)))
    assert "same unit of time" in run("forecast model.toml slow.csv --horizon 1").err


def test_the_picture_has_a_fan_for_each_type_under_its_plain_name(run, call):
    with pytest.importorskip("matplotlib").rc_context({"svg.fonttype": "none"}):
        run("forecast day.toml dates.csv --horizon 7 --plot fan.svg")
    texts = [element.text for element in ElementTree.parse("fan.svg").iterfind(".//{*}text")]
    assert {"$x^2$ or $", "=1+1, b", "time since 2015-01-03T00:00:00 (unit: day)"} <= set(texts)


@pytest.mark.parametrize(
    ("line", "cause", "way_out"),
    [
        ("day.toml hours.csv", "plain numbers", "--unit"),
        ("model.toml dates.csv", "no unit of time", "--unit day"),
        ("number.toml dates.csv", "cannot be converted", '"unit": "day"'),
        ("number.toml sampled.csv", "looks sampled", "--unit 24"),
        ("session.toml dates.csv", "'session', which has no known length", "as a duration"),
        ("day.toml sessions.npz", "'session', which has no known length", "no other unit"),
        ("model.toml strange.csv", "type 'hold'", "column of --type"),
        ("model.toml untyped.csv", "2 types", "--type"),
        ("model.toml gap.csv", "line 3", "delete that row"),
        ("model.toml empty.csv", "no events", "--start and --end"),
        ("model.toml sampled.csv --from-path 2", "no path 2", "count from 0"),
        ("model.toml marked.csv --mark mark", "model has none", "leave it out"),
        ("rich.toml marked.csv --mark none", "has marks", "--mark"),
        ("rich.toml quakes.csv", "has a profile", "--start"),
        ("model.toml hours.csv --table hours.csv", "would overwrite hours.csv", "another name"),
        ("model.toml hours.csv --paths 1e9", "1,000,000,000", "takes 50,000,000"),
    ],
)
def test_bad_input_gets_one_line_and_changes_no_file(run, folder, line, cause, way_out):
    before = {file: file.read_bytes() for file in folder.iterdir()}
    _, out, err = run(f"forecast {line} --horizon 1 --out unix.csv", status=2)
    assert out == "" and err.count("\n") == 1 and cause in err and way_out in err
    assert {file: file.read_bytes() for file in folder.iterdir()} == before
