"""A `jit` that compiles in half the time, as compiling is most of what these tests cost."""

import functools

import jax


@functools.cache
def _options(optimise):
    options = {} if optimise else {"xla_backend_optimization_level": 0}
    older_emitters = options | {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda: 0).lower().compile(older_emitters)
    except jax.errors.JaxRuntimeError:  # Newer versions of XLA have dropped the option.
        return options
    return older_emitters


def quick_jit(function, optimise=False):
    """Pass `optimise` for a function of long arrays."""
    return jax.jit(function, compiler_options=_options(optimise))
