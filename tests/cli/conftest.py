import shlex
from pathlib import Path
from typing import NamedTuple

import pytest

from jaxhawkes.cli import main

# It has the shapes of paper_2d, so that both share compiled code, but is not symmetric.
MODEL = """
names = ["$x^2$ or $", "=1+1, b"]
baseline = [1.0, 0.5]
branching = [[0.2, 0.6], [0.0, 0.3]]
kernel = {family = "exponential", decay = [[2, 3], [1, 4]]}
"""
RICH = """
version = 2
unit = "day"
baseline = 3.0
branching = 0.5
kernel = {family = "exponential", decay = 50}
marks = {family = "gutenberg_richter", beta = 2.5, alpha = 1, lower = 3}
profile = {family = "periodic", edges = [0, 0.25, 1], factors = [4, 0]}
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    def row(self, label):
        """The cells of the table's row that starts with this word."""
        (line,) = (line for line in self.out.splitlines() if line.startswith(f"{label} "))
        return [cell.strip() for cell in line.split("   ") if cell]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A working folder with four models, and a cache that is not the user's."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.delenv("JAXHAWKES_DEBUG", raising=False)
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    for name, last in [("model", "0.3"), ("critical", "0.999999"), ("unstable", "1.3")]:
        Path(f"{name}.toml").write_text(MODEL.replace("0.3", last))
    Path("rich.toml").write_text(RICH)
    return tmp_path / "work"


@pytest.fixture
def run(capsys):
    """Runs a command line in this process. Unless `status` says otherwise, it must succeed."""

    def run_line(line, status=0):
        outcome = Outcome(main(shlex.split(line)), *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return run_line
