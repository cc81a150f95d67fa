"""Small functions that pass for the package's own, and a count of how often they are traced."""

import subprocess
import sys
import textwrap
import types
from pathlib import Path

import jax
import jax.numpy as jnp

traces = []
ROOT = Path(__file__).parents[2]


def ours(function, **names):
    """`function`, as if a module of the package that has these `names` had defined it."""
    scope = function.__globals__ | names | {"__name__": "jaxhawkes.tiny"}
    return types.FunctionType(
        function.__code__, scope, argdefs=function.__defaults__, closure=function.__closure__
    )


@ours
def scaled(x, factor=2):
    traces.append(factor)
    return jax.tree.map(lambda leaf: leaf * factor, x)


@ours
def solved(matrix):
    traces.append(None)
    return jnp.linalg.solve(matrix, jnp.ones(len(matrix)))


def start_python(code, cwd=ROOT):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    return subprocess.Popen(command, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)


def output_of(process):
    """What a process printed. It must end well and in silence."""
    try:
        out, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert (process.returncode, errors) == (0, "")
    return out.split()
