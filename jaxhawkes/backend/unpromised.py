"""The names that JAX does not promise to keep. Each is None if it is gone, and the package then does without."""

import importlib
from typing import Any


def find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(module), name, None)
    except ImportError:
        return None


def clear_with_jax(cache: object, name: str) -> None:
    """Let `jax.clear_caches()` call its `cache_clear`."""
    if register := find("jax.extend.backend", "register_backend_cache"):
        register(cache, name)


metadata_call = find("jax.experimental.xla_metadata", "xla_metadata_call") or find(
    "jax.experimental.scheduling_groups", "xla_metadata_call"
)
jaxprs_in_params = find("jax.extend.core", "jaxprs_in_params")
"""Without either there are no hints."""
serialize = find("jax.experimental.serialize_executable", "serialize")
deserialize_and_load = find("jax.experimental.serialize_executable", "deserialize_and_load")
"""Without either no program is kept on disk."""
batched_device_put = find("jaxlib.xla_client", "batched_device_put")
register_lowering = find("jax.interpreters.mlir", "register_lowering")
lower_fun = find("jax.interpreters.mlir", "lower_fun")
"""Without either, code is traced for the default platform."""
jvp_rules, Zero = find("jax.interpreters.ad", "primitive_jvps"), find("jax.interpreters.ad", "Zero")
batch_rules = find("jax.interpreters.batching", "primitive_batchers")
"""Without any of them, the likelihood takes its general form on a CPU too."""
trace_context = find("jax._src.config", "trace_context")
