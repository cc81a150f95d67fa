"""A `jit` that compiles in half the time, as compiling is most of what these tests cost."""

import functools

import jax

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
