import io
import sys
from pathlib import Path
from xml.etree import ElementTree

import jax
import numpy as np
import pytest

import jaxhawkes as jh
from tests.inference.fitting.cases import drawn, exponential


def test_a_sampled_file_gives_back_its_model(run, x64):
    Path("truth.toml").write_text('baseline = 1.0\nbranching = 0.5\nkernel = {family = "exponential", decay = 2}')
    run("sample truth.toml --horizon 2000 --paths 1 --out events.csv")
    with pytest.importorskip("matplotlib").rc_context({"svg.fonttype": "none"}):
        report = run("fit events.csv --end 2000 --out fitted.toml --plot fit.svg")
    expected = jh.fit(jh.load_events("events.csv", end=2000))
    assert str(expected) in report.out and report.err == ""
    assert "The events cluster" in report.out and "The fit is good" in report.out
    for (_, estimate, error), truth in zip(expected.rows(), [1, 0.5, 2], strict=True):
        assert abs(estimate - truth) < 4 * error
    np.testing.assert_equal(
        jax.tree.leaves(expected.model), list(map(np.asarray, jax.tree.leaves(jh.load_model("fitted.toml"))))
    )
    assert {"the model", "perfect fit"} <= {
        text.text for text in ElementTree.parse("fit.svg").iterfind(".//{*}text")
    }


@pytest.mark.thorough
def test_from_a_catalogue_of_dates_to_a_forecast(run, x64):
    truth = jh.Hawkes(2.0, 0.5, jh.Exponential(10.0), marks=jh.GutenbergRichter(2.5, 1.0, 3.0))
    path = jh.simulate(jax.random.key(0), truth, 1000.0)[0]
    dates = np.datetime64("2015-01-01", "ms") + (path.times * 86_400_000).astype("m8[ms]")
    rows = [f"{date};{mark:.4f}".replace(".", ",") for date, mark in zip(dates, path.marks, strict=True)]
    Path("quakes.csv").write_text("\n".join(["Catalogue", "Time;Mag", *rows[::-1]]), "utf-16")
    assert "The fit is good" in run("fit quakes.csv --unit day --marks gutenberg-richter --out quakes.json").out
    model = jh.load_model("quakes.json")
    assert model.unit == "day" and model.marks.alpha == pytest.approx(1, abs=0.25)
    days, hours = (run(f"forecast quakes.json quakes.csv --horizon {span}") for span in ("50", "1200 --unit hour"))
    assert days.row("0") == hours.row("0")
    assert float(days.row("0")[1]) == pytest.approx(200, rel=0.1)


@pytest.mark.parametrize(
    ("text", "flags", "cause"),
    [
        ("", "", "file is empty"),
        ("time\n", "", "no events"),
        ("time\n", "--start 0 --end 5", "no events"),
        ("time\n3\n", "", "only one event"),
        ("time\n3\n", "--start 0 --end 5", "only one event"),
        ("time\n3\n3\n3\n", "", "two different times"),
        ("time\n1\nNaN\n", "", "line 3, column 'time' is 'NaN'"),
        ("time\n1\n2\n", "--start 5 --end 9", "2 before start"),
        ("time\n1\n2\n", "--begin 7", "begin"),
        ("a,b\n1.5,2.5\n", "", "as in --time a"),
        ("date\n01/02/2015\n", "", "--day-first or --month-first"),
        ("time\n1\n2\n", "--unit day", "--unit 3600"),
        ("time\n1\n2\n", "--marks pareto", "name their column"),
        ("time,size\n1,1\n2,1\n", "--mark size", "add their law"),
        ("time\n1\n2\n", "--kernel weibull", "power_law"),
    ],
)
def test_bad_input_names_its_cause_and_spares_the_model_file(run, folder, monkeypatch, text, flags, cause):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    before = {file: file.read_bytes() for file in folder.iterdir()}
    err = run(f"fit - --out model.toml {flags}", status=2).err
    assert cause in err and err.count("\n") == 1
    assert {file: file.read_bytes() for file in folder.iterdir()} == before


@pytest.mark.thorough
def test_a_type_without_events_and_events_outside_the_window(run):
    times = np.cumsum(np.random.default_rng(0).exponential(size=200))
    Path("events.csv").write_text(
        "time,type\n" + "".join(f"{time},{2 * (k % 2)}\n" for k, time in enumerate(times))
    )
    err = run(f"fit events.csv --start {times[10]} --out fitted.json").err
    assert "10 of 200 events are left out" in err and "no events to fit" in err
    assert jh.load_model("fitted.json").baseline[1] == 0


def test_links_are_written_and_read_and_parameters_are_tied(run):
    names, ring = ["=a", *"bcdefghij"], 0.5 * np.roll(np.eye(10), 1, 1)
    events = drawn(np.full(10, 0.2), ring, exponential(2.0), 500.0)
    Path("log.csv").write_text(
        "time,type\n" + "".join(f"{t},{names[k]}\n" for t, k in zip(events.times, events.types, strict=True))
    )
    assert "--links all fits every pair" in " ".join(run("fit log.csv --links-out links.csv").out.split())
    header, *rows = (line.split(",") for line in Path("links.csv").read_text().splitlines())
    assert header == ["source", "target", "weight", "error"] and ["'=a", "b"] in [row[:2] for row in rows]
    run("fit log.csv --links links.csv --tied branching --tied baseline=x,x,x,x,x,y,y,y,y,y --out tied.json")
    model = jh.load_model("tied.json")
    assert (
        np.count_nonzero(model.branching) == len(rows)
        and len(np.unique(model.branching)) == len(np.unique(model.baseline)) == 2
    )
    Path("links.csv").write_text("source,target\nb,z\n")
    assert "one of the events' types" in run("fit log.csv --links links.csv", 2).err
