"""From a file to a fit, a check, a forecast and a backtest."""

import csv
import re
from pathlib import Path
from xml.etree import ElementTree

import jax
import numpy as np
import pytest

import jaxhawkes as jh
from jaxhawkes.cli import fit, values
from jaxhawkes.cli.flags import in_flags
from jaxhawkes.space.projection import unproject

DAY = 86_400_000
TRUTH = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0))


def write(name, header, times, *columns):
    dates = np.datetime64("2015-01-01", "ms") + (np.asarray(times, float) * DAY).astype("m8[ms]")
    Path(name).write_text(
        "\n".join([header, *(",".join(map(str, row)) for row in zip(dates, *columns, strict=True))])
    )


def flat(text):
    return " ".join(text.split())


def texts_of(file):
    return {text.text for text in ElementTree.parse(file).iterfind(".//{*}text")}


@pytest.fixture(autouse=True)
def plain_svg():
    with pytest.importorskip("matplotlib").rc_context({"svg.fonttype": "none"}):
        yield


@pytest.fixture
def fitted(monkeypatch):
    """Replaces the fit by one that notes its arguments and fails."""
    noted = {}

    def note(events, initial=None, **options):
        noted.update(options, events=events, initial=initial)
        raise jh.HawkesError("noted")

    monkeypatch.setattr(fit, "fit", note)
    return noted


def test_the_flags_reach_the_fit(run, fitted):
    Path("e.csv").write_text(
        "date,side,mag,note,n\n2015-01-01,a,1,x1,2\n2015-01-02,b,3,x2,3\n2015-01-03,a,4,x3,1\n"
    )
    flags = (
        "--kernel auto --l1 2 --profile week --inhibition --begin 2015-01-02 --min-mark 2 --count n --unit hour"
    )
    out = flat(run(f"fit e.csv {flags}", status=2).out)
    events = fitted.pop("events")
    assert fitted == {"initial": "auto", "l1": 2, "profile": "week", "inhibition": True, "begin": "2015-01-02"}
    assert (events.counts().tolist(), events.resolution, events.marks) == ([[1, 3]], 24, None)
    assert "type from column 'side'" in out and re.search("unused.*'note'", out) and "unit of time: hour" in out


@pytest.mark.parametrize("end", ["stop", "4,9"])
def test_each_path_gets_its_window(run, fitted, end):
    Path("e.csv").write_text("path,time,stop\na,1,4\na,2,4\nb,3,9\n")
    assert "Windows of length 4 to 9" in run(f"fit e.csv --start 0 --end {end} --resolution 1", status=2).out
    assert (fitted["events"].ends.tolist(), fitted["events"].resolution) == ([4, 9], 1)


def test_asking_for_marks_leaves_the_types(run, fitted):
    Path("e.csv").write_text("time,kind,size\n" + "".join(f"{k},{k % 2},{1 + k % 3}\n" for k in range(30)))
    for flags in ("", "--marks pareto --mark size", "--min-mark 0 --mark size"):
        run(f"fit e.csv {flags}", status=2)
        assert fitted["events"].types.tolist() == [0, 1] * 15


def test_a_region_is_given_in_the_degrees_of_the_file(run, fitted):
    Path("e.csv").write_text("time,longitude,latitude\n1,-116.5,33.2\n2,-116.1,33.9\n")
    run("fit e.csv --spread gaussian --region -117,-116,33,34", status=2)
    outline = unproject(fitted["region"], fitted["events"].centre)
    np.testing.assert_allclose([outline.min(0), outline.max(0)], [[-117, 33], [-116, 34]], atol=3e-3)
    assert values.region("0,0 1,0 0,1") == [(0, 0), (1, 0), (0, 1)]


@pytest.mark.parametrize(("box", "inside"), [("-100,100", [0, 1, 2]), ("100,-100", [3]), ("-5,200", [1, 2, 3])])
def test_a_box_runs_east_however_wide_it_is(run, fitted, box, inside):
    Path("e.csv").write_text("time,longitude,latitude\n0,-95,80\n1,0,85\n2,95,82\n3,179,84\n")
    run(f"fit e.csv --spread gaussian --region={box},79,87", status=2)
    assert fitted["events"].within(fitted["region"]).times.tolist() == inside
    for far in ("-180,180,79,87", "-179.9,179.9,-90,90"):
        assert "A map cannot hold" in run(f"fit e.csv --spread gaussian --region={far}", status=2).err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit e.csv --forecast '7 days'", "no known length"),
        ("fit e.csv --forecast soon", "--forecast is 'soon'"),
        ("fit e.csv --out nowhere/m.toml", "does not exist"),
        ("fit e.csv --table q.csv", "belongs to a forecast"),
        ("fit e.csv --map m.png", "needs a model with places"),
        ("fit e.csv --region 0,1,0,1", "add their spread"),
        ("fit e.csv --spread gaussian --region 0,1", "WEST,EAST"),
        ("forecast model.toml e.csv --horizon 1 --csep c.csv", "needs a model with places"),
        ("backtest model.toml e.csv --horizon 1 --kernel gamma", "leave one of them out"),
        ("backtest model.toml e.csv --horizon 1 --begin 9", "before the end"),
        ("sample --horizon '2 days'", "no known length"),
    ],
)
def test_a_mistake_is_named_before_any_work(run, folder, line, cause):
    Path("e.csv").write_text("time,type\n1,0\n2,1\n4,0\n")
    before = set(folder.iterdir())
    assert cause in run(line, status=2).err and set(folder.iterdir()) == before


def test_advice_names_flags():
    advice = "Give `min_mark=4.5`, `begin=1e-9`, `count=False`, `mark`, `time='sent time'` or `stationary=False`."
    assert in_flags(advice) == (
        "Give --min-mark 4.5, --begin 1e-9, --count none, --mark, --time 'sent time' or --no-stationary."
    )


@pytest.mark.thorough
def test_one_command_forecasts_as_two_do_and_the_backtest_holds(run, x64):
    write("e.csv", "time", jh.simulate(jax.random.key(0), TRUTH, 1000.0).times)
    one = run("fit e.csv --unit day --out fit.toml --forecast '1 week' --paths 500 --plot fit.svg")
    two, exact = (run(f"forecast fit.toml e.csv --horizon 7 --paths 500 {flag}") for flag in ("", "--exact"))
    assert one.row("0") == two.row("0") and float(one.row("0")[1]) == pytest.approx(14, rel=0.25)
    assert "in the next 7 days" in one.out and "error of the fit" in two.out and "as exact" in exact.out
    assert {"2016", "median", "perfect fit"} <= texts_of("fit.svg")
    assert "The fit is good" in run("check fit.toml e.csv --begin 2016-01-01").out

    report = run("backtest e.csv --horizon '20 days' --begin 2016-01-01 --paths 200 --table b.csv --plot b.svg")
    with open("b.csv") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 31 and rows[1]["start"].startswith("2016-01-21") and "95% of paths" in texts_of("b.svg")
    held = np.mean([int(row["q0.025"]) <= int(row["seen"]) <= int(row["q0.975"]) for row in rows])
    assert report.row("0")[4] == f"{held:.0%}" and held > 0.8 and report.row("Poisson")


@pytest.mark.thorough
def test_a_saved_profile_keeps_its_hours(run, x64):
    random = np.random.default_rng(0)
    write("e.csv", "time", np.sort(random.integers(0, 30, 600) + random.uniform(9, 17, 600) / 24))
    run("fit e.csv --unit hour --profile day --out calls.toml")
    window = "--start 2015-01-03T05:00 --end 2015-01-31"
    run(f"forecast calls.toml e.csv {window} --horizon '1 day' --paths 200 --out f.npz")
    ahead = jh.Events.load("f.npz")
    assert ahead.origin == np.datetime64("2015-01-31") and np.mean((ahead.times > 9) & (ahead.times < 17)) > 0.97


@pytest.mark.thorough
def test_a_catalogue_goes_to_a_map_in_one_line(run, x64):
    space = jh.Space([[-50, -50], [50, -50], [50, 50], [-50, 50]], jh.GaussianSpread(2.0), centre=(140.0, 35.0))
    truth = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0), marks=jh.GutenbergRichter(2.3, 1.0, 3.0), space=space)
    events = jh.simulate(jax.random.key(0), truth, 200.0)
    write("e.csv", "time,mag,lon,lat", events.times, events.marks, *unproject(events.places, space.centre).T)
    flags = "--unit day --marks gutenberg_richter --spread gaussian --paths 200 --out fit.json"
    report = run(f"fit e.csv {flags} --forecast '7 days' --map map.png --csep csep.csv")
    assert "The fit is good" in report.out and "inside the region" in flat(report.out)
    assert Path("map.png").stat().st_size and Path("csep.csv").read_text().startswith("lon,lat,mag")
    assert jh.load_model("fit.json").space.spread.sigma == pytest.approx(2, rel=0.15)
    sampled = run("sample fit.json --horizon '1 day' --paths 10 --out s.csv --plot s.png")
    assert "Spread: GaussianSpread" in sampled.out
    assert Path("s.csv").read_text().startswith("path,time,type,mark,")


@pytest.mark.thorough
def test_sample_and_describe_do_not_ignore_inhibition(run, x64):
    jh.save_model(jh.Hawkes(2.0, 0.0, jh.Exponential(2.0), inhibition=jh.Inhibition(0.5)), "neuron.toml")
    report = run("sample neuron.toml --horizon 5 --paths 1000 --plot neuron.png")
    assert float(report.row("0")[2]) < 1.5 and report.row("0")[-1] == "none" and "Inhibition: 1 pair" in report.out
    run("sample neuron.toml --horizon 1000 --paths 1 --out spikes.csv")
    assert "The fit is good" in run("fit spikes.csv --inhibition --forecast 5 --paths 40 --plot fit.png").out
    described = run("describe neuron.toml").out
    assert "Without its inhibition" in described and "inhibits type 0" in described and "Poisson" not in described


@pytest.mark.parametrize(
    ("advice", "arguments"),
    [
        ("", {}),
        ("`exclude=[(1.5, 2), (3, 4)]` `stationary=False`", {"exclude": [(1.5, 2), (3, 4)], "stationary": False}),
        ("`exclude=[(0, 1, 2)]` `stationary=True`", {"exclude": [(0, 1, 2)], "stationary": True}),
        ("`exclude=()` `resolution=0` `begin=1e-9`", {"exclude": [], "resolution": 0, "begin": 1e-9}),
        (
            "`branching_profile='14 days'` `covariates='c.csv'`",
            {"branching_profile": "14 days", "covariates": "c.csv"},
        ),
        ("`profile=[2.5]`", {"profile": [2.5]}),
        ("`profile=['2020-01-02', '2020-02-01']`", {"profile": ["2020-01-02", "2020-02-01"]}),
        ("`profile='day by 15 minutes'` `initial='gamma'`", {"profile": "day by 15 minutes", "initial": "gamma"}),
    ],
)
def test_advice_that_is_followed_gives_fit_its_arguments_and_no_others(run, monkeypatch, advice, arguments):
    def note(events, initial=None, **given):
        noted.update(given, initial=initial)
        raise jh.HawkesError("noted")

    noted = {}
    monkeypatch.setattr(fit, "fit", note)
    Path("e.csv").write_text("time\n1\n2\n9\n")
    assert "noted" in run(f"fit e.csv {in_flags(advice)}", status=2).err
    assert {name: value for name, value in noted.items() if value is not None} == arguments


def test_a_whole_kernel_is_held_fixed(run, fitted):
    Path("e.csv").write_text("time\n1\n2\n9\n")
    run("fit e.csv --kernel gamma:mean=6,sd=3", status=2)
    kernel = fitted["initial"]
    assert (float(kernel.shape), float(kernel.rate), fitted["fixed"]) == (4, pytest.approx(2 / 3), "kernel")
    assert "unknown key 'mean'" in run("fit e.csv --kernel exponential:mean=2", status=2).err
    assert "such as gamma:mean" in run("fit e.csv --kernel gamma:4,1", status=2).err
    assert "the file of covariates" in run("fit e.csv --covariates c.csv --forecast 1 --table c.csv", status=2).err


@pytest.mark.thorough
def test_a_varying_branching_is_described_and_sampled(run):
    jh.save_model(
        jh.Hawkes(1.0, 0.25, jh.Exponential(2.0), branching_profile=jh.Piecewise([0, 1], [3.0])), "r.toml"
    )
    assert "Spectral radius 0.75: stable" in run("describe r.toml").out
    assert "the branching varies" in run("sample r.toml --paths 100").out
