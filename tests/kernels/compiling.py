"""Compiling is most of what these tests cost, so they compile quickly, and by default only a few cases."""

import functools

import jax
import pytest

_SHORTCUTS = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}


@functools.cache
def _is_known(option):
    """XLA drops options from one version to the next."""
    try:
        jax.jit(lambda: 0).lower().compile({option: _SHORTCUTS[option]})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def quick_jit(function, optimise=False):
    """Pass `optimise` for a function of long arrays."""
    options = {option: value for option, value in _SHORTCUTS.items() if _is_known(option)}
    return jax.jit(
        function, compiler_options=options | ({} if optimise else {"xla_backend_optimization_level": 0})
    )


def in_both_precisions(argument, cases, quick=()):
    """Runs a test for each case in each precision. All are `thorough`, but for the `quick` cases in float32."""
    parameters = [
        pytest.param(
            case,
            precision,
            id=", ".join([*(case if isinstance(case, tuple) else [case]), precision]),
            marks=() if case in quick and precision == "float32" else pytest.mark.thorough,
        )
        for case in cases
        for precision in ("float32", "float64")
    ]
    return pytest.mark.parametrize((argument, "precision"), parameters, indirect=["precision"])
