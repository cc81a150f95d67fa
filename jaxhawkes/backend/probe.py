"""Whether XLA's undocumented hints may be used.

A hint that XLA does not understand can abort the process. So a release of JAX that this package was not tested
with first has to draw the same paths with the hints as without them, in a process of its own.
"""

import os
import subprocess
import sys
from pathlib import Path

import jax

from jaxhawkes.backend.cache.programs import remembered

SWITCH = "JAXHAWKES_PLAIN_XLA"
_NEWEST_KNOWN = (0, 12)
_PATIENCE = 120

_TRIAL = """
import jax, numpy as np, jaxhawkes as jh
from jaxhawkes.backend import probe
model, keys = jh.load_model("paper_5d"), jax.random.split(jax.random.key(0), 64)
def drawn(hinted):
    probe.verdict = hinted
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
    if os.environ.get(SWITCH, "") not in ("", "0"):
        return False
    return jax.__version_info__[:2] <= _NEWEST_KNOWN or remembered("hints work", _passes_the_trial)


def _passes_the_trial() -> bool:
    if getattr(sys, "frozen", False):  # Its executable is the application, and no Python.
        return False
    paths = os.pathsep.join([str(Path(__file__).parents[2]), *sys.path])
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "JAXHAWKES_CACHE": "0", "PYTHONPATH": paths}
    try:
        trial = subprocess.run(
            [sys.executable, "-c", _TRIAL], env=environment, capture_output=True, timeout=_PATIENCE
        )
    except (OSError, ValueError, TypeError, subprocess.TimeoutExpired):
        return False
    return trial.returncode == 0
