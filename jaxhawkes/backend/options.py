"""Whether XLA's undocumented hints may be used, and the options for its compiler.

A hint that XLA does not understand can abort the process. So a release of JAX, a processor or a system that
this package was not tested with first has to draw the same paths with the hints as without them, in a process of
its own. Options reach only a program of our own, and one that XLA does not know is dropped.
"""

import os
import platform
import subprocess
import sys
from pathlib import Path

import jax

from jaxhawkes.backend import unpromised
from jaxhawkes.backend.cache.programs import cached_value
from jaxhawkes.errors import warn_caller

SWITCH = "JAXHAWKES_PLAIN_XLA"
KNOWN_RELEASE = jax.__version_info__[:2] <= (0, 12)
_KNOWN_MACHINE = (sys.platform, platform.machine()) == ("linux", "x86_64")
_PATIENCE = 120
_STOPPED_FROM_OUTSIDE = (-1, -2, -9, -15)
"""The exit codes after SIGHUP, SIGINT, SIGKILL and SIGTERM, which say nothing about the hints."""

_TRIAL = """
import jax, numpy as np, jaxhawkes as jh
from jaxhawkes.backend import options
model, keys = jh.load_model("paper_5d"), jax.random.split(jax.random.key(0), 64)


def drawn(hinted):
    options.verdict = hinted
    jax.clear_caches()
    paths = jax.jit(jax.vmap(lambda key: jh.sample(key, model, 2.0, capacity=64)))(keys)
    return paths.types, jh.simulate(keys[0], model, 2.0, 64).types
raise SystemExit(not all(map(np.array_equal, drawn(True), drawn(False))))
"""

verdict: bool | None = None
"""The trial sets it, so that it does not start itself again."""


def hints_work() -> bool:
    if verdict is not None:
        return verdict
    if os.environ.get(SWITCH, "") not in ("", "0") or not (
        unpromised.metadata_call and unpromised.jaxprs_in_params
    ):
        return False
    return (KNOWN_RELEASE and _KNOWN_MACHINE) or bool(cached_value("hints work", _passes_the_trial))


def _passes_the_trial() -> bool | None:
    """None if the trial did not come to an end, as on a machine that is busy just now."""
    if getattr(sys, "frozen", False):  # Its executable is the application, and no Python.
        return False
    paths = os.pathsep.join([str(Path(__file__).parents[2]), *sys.path])
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAXHAWKES_CACHE": "0", "PYTHONPATH": paths}
    try:
        trial = subprocess.run(
            [sys.executable, "-c", _TRIAL], env=environment, capture_output=True, timeout=_PATIENCE
        )
    except subprocess.TimeoutExpired:
        warn_caller(
            f"The trial of XLA's hints took more than {_PATIENCE} s. This process samples without them, exactly "
            f"but more slowly, and the next one tries again. To skip the trial, set {SWITCH}=1."
        )
        return None
    except (OSError, ValueError, TypeError):
        return None
    return None if trial.returncode in _STOPPED_FROM_OUTSIDE else trial.returncode == 0


def for_the_engine(platform: str) -> dict[str, bool | int]:
    """The older emitter of fusions compiles in two thirds of the time, and its code is as quick."""
    return (
        {"xla_cpu_use_fusion_emitters": False, "xla_cpu_prefer_vector_width": 512}
        if platform == "cpu" and hints_work()
        else {}
    )


def quick_to_compile(platform: str) -> dict[str, bool | int]:
    """For a program that runs for microseconds, in which optimising the machine code would never repay."""
    return for_the_engine(platform) | ({"xla_backend_optimization_level": 0} if platform == "cpu" else {})
