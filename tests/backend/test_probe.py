"""When the trial of XLA's hints runs, and which of its outcomes outlive the process."""

import subprocess
import warnings

import jax
import pytest

from jaxhawkes.backend import options
from jaxhawkes.backend.cache.programs import forget


@pytest.fixture
def outcomes(folder):
    """What each trial will end with, on a machine that the package was never tested on."""
    outcomes = []

    def run(command, **_):
        if isinstance(outcome := outcomes.pop(0), Exception):
            raise outcome
        return subprocess.CompletedProcess(command, outcome)

    # The suite's own patcher would turn the store off.
    with pytest.MonkeyPatch.context() as patch:
        patch.delenv(options.SWITCH, raising=False)
        patch.setattr(options, "_KNOWN_MACHINE", False)
        patch.setattr(subprocess, "run", run)
        yield outcomes
    forget()


@pytest.mark.parametrize("status", [0, 1, -6])
def test_an_untested_machine_has_one_trial_for_all_processes_and_settings(outcomes, status):
    outcomes.append(status)
    for x64 in (False, True):
        forget()
        with jax.enable_x64(x64):
            assert options.hints_work() == (status == 0)
    assert not outcomes


@pytest.mark.parametrize("mishap", [subprocess.TimeoutExpired("python", 120), BlockingIOError(), -9])
def test_a_trial_that_did_not_end_is_repeated_by_the_next_process_only(outcomes, mishap):
    outcomes += [mishap, 0]
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert not options.hints_work() and not options.hints_work()
    assert sum(options.SWITCH in str(w.message) for w in caught) == isinstance(mishap, subprocess.TimeoutExpired)
    forget()
    assert options.hints_work()
