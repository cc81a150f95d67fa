from pathlib import Path

import jax
import pytest

import jaxhawkes as jh


@pytest.mark.thorough
def test_the_command_prints_the_result_of_the_library(run, x64):
    Path("timed.toml").write_text('unit = "hour"\n' + Path("model.toml").read_text())
    out = run("queue timed.toml --service '6 minutes,0.25' --cv 0.5 --horizon '2 hours' --paths 500 --seed 4").out
    queues = jh.simulate_queue(
        jax.random.key(4), jh.load_model("timed.toml"), jh.Gamma(4.0, [40.0, 16.0]), 2.0, 500
    )
    assert out == f"timed.toml, with gamma service times with a cv of 0.5\n\n{queues}\n"
    assert "load of 0.5714" in out and "1 (=1+1, b)" in out and "Unit of time: hour" in out


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("model.toml", "required: --service"),
        ("model.toml --service 1,2,3", "--service has 3 values"),
        ("model.toml --service -1", "positive"),
        ("model.toml --service '3 minutes'", "--service is '3 minutes'"),
        ("model.toml --service 0.1 --servers 2", "1 or inf"),
        ("unstable.toml --service 0.1", "spectral radius 1.3"),
        ("rich.toml --service 0.1", "a queue with marks"),
        pytest.param("model.toml --service 1", "The load is 3.03571", marks=pytest.mark.thorough),
    ],
)
def test_a_refusal_names_its_cause(run, line, cause):
    assert cause in run(f"queue {line}", status=2).err
