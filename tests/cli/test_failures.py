import errno
import sys
from pathlib import Path

import pytest

from jaxhawkes.cli import sample
from jaxhawkes.cli.flags import in_flags
from jaxhawkes.io import event_files
from jaxhawkes.sampling.simulate import stream


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def before(folder):
    """The folder's files, among them the outputs of an earlier run."""
    for name in ("old.csv", "old.npz", "old.png"):
        Path(name).write_text("old")
    text = Path("model.toml").read_text()
    for name, old, new in [("negative", "0.6", "-0.6"), ("nan", "1.0", "nan"), ("shapes", "0.5", "0.5, 1")]:
        Path(f"{name}.toml").write_text(text.replace(old, new))
    Path("broken.json").write_text('{"baseline": [1')
    return contents(folder)


@pytest.mark.parametrize(
    ("arguments", "value", "way_out"),
    [
        ("unstable.toml", "spectral radius 1.3", "--start empty"),
        ("negative.toml", "branching[0, 1] is -0.6", "not negative"),
        ("nan.toml", "baseline[0] is nan", "finite"),
        ("shapes.toml", "shape (3,)", "d rows of d numbers"),
        ("broken.json", "line 1, column 16", "unclosed bracket"),
        ("paper2d", "no such file", "Did you mean 'paper_2d'"),
        pytest.param("paper_2d --eta 5", "eta is 5", "θ0 = 0.0977988", marks=pytest.mark.thorough),
        ("rich.toml --start tilted", "marks", "--start ancestral"),
        ("paper_2d --eta 1,2,3", "--eta has 3 numbers", "one for each type"),
        ("power_law --start tilted", "no exponential moment", "--start ancestral"),
        ("--eta 0.1 --burn-in 5", "--burn-in belongs to --start empty", "drop one"),
        ("--horizon -1", "'-1'", "positive"),
        ("--horizon -1e3", "'-1e3'", "positive"),
        ("--horizon nan", "'nan'", "finite"),
        ("--paths 1,000", "'1,000'", "such as 1000"),
        ("--paths nan", "'nan'", "whole number"),
        ("--paths 1e999999999", "'1e999999999'", "below 2^63"),
        ("--seed 0.5", "'0.5'", "whole number"),
        ("--start cold", "'cold'", "ancestral"),
        ("paper_2d --first-path 5e9", "5000010000", "another --seed"),
        ("paper_2d --horizon 1e15", "8e+19 events", "--max-events 2e+20"),
        ("critical.toml --paths 1", "draws", "--max-work"),
        ("--out run.xlsx", "'run.xlsx'", ".csv or .npz"),
        ("--out nowhere/run.csv", "nowhere does not exist", "Create it"),
        ("--plot run.gif", "'run.gif'", ".png"),
    ],
)
def test_bad_input_gets_one_line_and_changes_no_file(run, folder, before, arguments, value, way_out):
    _, out, err = run(f"sample --out old.csv {arguments}", status=2)
    assert out == "" and err.startswith("jaxhawkes: error: ") and err.count("\n") == 1
    assert contents(folder) == before
    assert value in err and way_out in err


def test_a_refused_run_writes_nothing_to_a_pipe(run):
    assert run("sample unstable.toml --out -", status=2).out == ""


def test_a_refused_tune_keeps_its_picture(run, folder, before):
    assert "spectral radius 1.3" in run("tune unstable.toml --plot old.png", status=2).err
    assert contents(folder) == before


def test_plot_without_matplotlib(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "pip install matplotlib" in run("sample --plot run.png", status=2).err


@pytest.mark.parametrize("out", ["old.csv", "old.npz"])
@pytest.mark.parametrize(
    ("error", "message"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), "No space left"),
        (MemoryError(), "Out of memory"),
        (RuntimeError("first line\nsecond line"), "RuntimeError: first line (set JAXHAWKES_DEBUG=1"),
    ],
)
def test_a_run_that_fails_midway_changes_no_file(run, folder, before, monkeypatch, out, error, message):
    def failing(*arguments, **options):
        yield from stream(*arguments, **options)
        raise error

    monkeypatch.setattr(sample, "stream", failing)
    assert message in run(f"sample paper_2d --out {out} --plot old.png", status=1).err
    assert contents(folder) == before


def test_a_disk_that_fills_at_the_end_spares_the_picture_too(run, folder, before, monkeypatch):
    def fill(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(sample, "_draw", lambda *_: None)
    monkeypatch.setattr(event_files._Columns, "move_to", fill)
    assert "No space left" in run("sample paper_2d --out old.npz --plot old.png", status=1).err
    assert contents(folder) == before


def test_the_traceback_can_be_asked_for(run, monkeypatch):
    monkeypatch.setenv("JAXHAWKES_DEBUG", "1")
    monkeypatch.setattr(sample, "stream", None)
    with pytest.raises(TypeError):
        run("sample")


def test_names_of_files_and_keys_are_not_turned_into_flags():
    message = "runs/max_work.json: the file has the unknown key 'burn_in'; raise `max_work`."
    assert in_flags(message) == message.replace("raise `max_work`", "raise --max-work")
