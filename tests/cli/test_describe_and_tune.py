import re
from pathlib import Path

import pytest

import jaxhawkes as jh
from jaxhawkes.cli import describe


@pytest.mark.thorough
def test_describe(run, x64):
    report = run("describe model.toml")
    assert "Spectral radius 0.3: stable" in report.out
    name, *numbers = report.row("0")
    assert name == "0 ($x^2$ or $)"
    assert list(map(float, numbers)) == pytest.approx([1, 0.8, (1 + 0.6 / 0.7) / 0.8, 1.25], rel=1e-5)
    assert re.findall(r"\d → \d", report.out) == ["0 → 1", "1 → 1", "0 → 0"]
    assert "type 0 ($x^2$ or $) has on average 0.6 children of type 1 (=1+1, b)" in report.out
    assert f"tilted     {jh.tune(jh.load_model('model.toml')).cost:.1f} (the exact mean" in report.out
    work = re.search(r"mean work (\S+)", run("sample model.toml").out)[1]
    assert f"ancestral  {work} (the mean of 10,000 pilot paths" in report.out
    assert "ancestral  roughly" in run("describe critical.toml").out


def test_describe_takes_an_unstable_model(run):
    unstable = run("describe unstable.toml").out
    assert "Spectral radius 1.3: unstable" in unstable
    assert unstable.count("not available") == 2


@pytest.mark.thorough
def test_describe_gives_credit_and_says_why_a_start_is_missing(run, monkeypatch):
    monkeypatch.setattr(describe, "_ancestral_cost", lambda model, horizon: "")
    assert re.search(r"tilted +not available.*no exponential moment", run("describe power_law").out)
    monkeypatch.setattr(describe, "_tilted_cost", lambda model: "")
    assert "hyoeun-lee/hawkes-nbbo-events" in run("describe intel_quotes").out


def test_describe_shows_marks_profile_and_unit(run, monkeypatch):
    monkeypatch.setattr(describe, "_ancestral_cost", lambda model, horizon: "")
    report = run("describe rich.toml")
    assert "Unit of time: day\nMarks: GutenbergRichter, with beta 2.5, alpha 1, lower 3, upper inf" in report.out
    assert "Profile: 2 steps that repeat every 1, with factors from 0 to 4" in report.out
    assert "long-run rate" in report.out and report.row("0")[-1] == "6"
    assert re.search(r"tilted +not available.*marks", report.out)


def test_control_characters_are_escaped(run):
    text = Path("unstable.toml").read_text().replace("=1+1", r"a\nb\u001b[2J")
    Path("odd.toml").write_text('description = "\\u001b[31m"' + text)
    out = run("describe odd.toml").out
    assert r"1 (a\nb\x1b[2J, b)" in out and "\x1b" not in out


@pytest.mark.thorough
def test_tune(run):
    pytest.importorskip("matplotlib")
    report = run("tune paper_2d --plot cost.png")
    assert report.row("0") == ["0", "0.0661723", "0.0977988"]
    assert "Cost X(eta): 257.15285 draws" in report.out
    assert Path("cost.png").read_bytes().startswith(b"\x89PNG")
