"""One executable for one signature: loaded from the store if it is there, and otherwise compiled and stored."""

import contextlib
import functools
import pickle
import re
import threading
from collections.abc import Callable, Mapping, Sequence

import jax
import numpy as np
from jax import Device
from jax.stages import Compiled, Lowered, Wrapped
from jax.tree_util import PyTreeDef

from jaxhawkes.backend import unpromised
from jaxhawkes.backend.cache import identity, store
from jaxhawkes.core.pytrees import is_concrete

CompilerOptions = Mapping[str, object]

_CALLS_THE_HOST = re.compile(r"custom_call @\w*callback|stablehlo\.(send|recv)")

_heard = threading.local()
jax.monitoring.register_event_listener(lambda event, **_: getattr(_heard, "events", set()).add(event))


def obtain(
    jitted: Wrapped,
    inputs: Sequence[jax.ShapeDtypeStruct],
    device: Device,
    options: CompilerOptions,
    source: object,
    context: str,
    meanwhile: Callable[..., None] | None = None,
) -> Compiled | None:
    """`jitted`, compiled for `inputs` on `device`; None if it closes over a tracer.

    `source` is all that decides what `jitted` traces, and `context` whatever else tells two programs apart. If it
    has to be traced, `meanwhile` is given the shapes of its result before it is compiled.
    """

    def key_for(program: str) -> str | None:
        if not store.is_on():
            return None
        types = [(x.shape, str(x.dtype), x.weak_type, x.sharding and x.sharding.memory_kind) for x in inputs]
        return identity.key_of(device, program, context, repr(types), repr(sorted(options.items())))

    try:
        key, foreign = key_for(identity.describe(source)), False
    except (identity.ForeignError, RecursionError):
        key, foreign = None, True
    if key and (loaded := _load(key, device)):
        return loaded

    traced = jitted.trace(*inputs)
    # A tracer that it closes over becomes one more input, or a constant.
    if len(traced.jaxpr.in_avals) > len(inputs) or not is_concrete(traced.jaxpr.consts):
        return None
    lowered = traced.lower()
    if meanwhile is not None:
        meanwhile(lowered.out_info)
    text = lowered.as_text() if store.is_on() else ""
    if not text or traced.jaxpr.effects or _CALLS_THE_HOST.search(text):
        return _compile(lowered, options)
    if foreign and (hidden := identity.beside_the_text(lowered)) is not None:
        key = key_for(text + hidden)
        if key and (loaded := _load(key, device, lowered.out_tree)):
            return loaded
    _heard.events = set()
    compiled = _compile(lowered, options)
    if key and _was_compiled_here(_heard.events):
        _save(key, compiled, None if foreign else compiled.out_tree, uses_lapack="@lapack_" in text)
    return compiled


def _compile(lowered: Lowered, options: CompilerOptions) -> Compiled:
    """Options come and go with the releases of XLA, and one that it refuses is dropped."""
    compile_with: Callable[..., Compiled] = lowered.compile  # Its annotation forbids numbers, which it takes.
    try:
        return compile_with(dict(options) or None)
    except jax.errors.JaxRuntimeError as error:
        known = {name: value for name, value in options.items() if not re.search(rf"\b{name}\b", str(error))}
        if len(known) == len(options):
            raise
    return _compile(lowered, known)


def _was_compiled_here(events: set[str]) -> bool:
    """An executable from JAX's own cache is serialised without its code (0.10), and fails when it is next run."""
    if not jax.config.values["jax_compilation_cache_dir"]:
        return True
    names = {event.removeprefix("/jax/compilation_cache/") for event in events}
    return "compile_requests_use_cache" in names and "cache_hits" not in names


def _save(key: str, compiled: Compiled, out_tree: PyTreeDef | None, uses_lapack: bool) -> None:
    # Not every back end can serialise, and not every structure can be pickled.
    with contextlib.suppress(Exception):
        executable, in_tree, _ = unpromised.serialize(compiled)
        store.write(key, pickle.dumps((executable, in_tree, out_tree, uses_lapack)))


def _load(key: str, device: Device, out_tree: PyTreeDef | None = None) -> Compiled | None:
    if (content := store.read(key)) is None:
        return None
    try:
        executable, in_tree, stored_tree, uses_lapack = pickle.loads(content)
        if uses_lapack:
            _start_lapack()
        out_tree = stored_tree if out_tree is None else out_tree
        return unpromised.deserialize_and_load(executable, in_tree, out_tree, device.client, [device])
    except Exception:
        return None


@functools.cache
def _start_lapack() -> None:
    """JAX looks up LAPACK's routines when it first lowers a call to one. Without that, such a call crashes."""
    factorise: Callable[..., object] = jax.lax.linalg.lu
    jax.jit(factorise).trace(np.eye(2, dtype=np.float32)).lower(lowering_platforms=("cpu",))
