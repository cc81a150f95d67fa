"""`jax.jit` whose programs outlive the process.

JAX's own cache needs a global setting, and finds a program only after tracing and lowering it, which takes a
third as long as compiling. Here a program of this package is found by its name and its arguments' types.
"""

import contextlib
import functools
import inspect
import itertools
import json
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Generic, Self, TypeVar, overload

import jax
import numpy as np
from jax.stages import Compiled
from jax.tree_util import PyTreeDef

from jaxhawkes.backend import settings, unpromised
from jaxhawkes.backend.cache import executables, identity, store
from jaxhawkes.backend.cache.executables import CompilerOptions
from jaxhawkes.backend.host import default_devices, refuse_after_fork

T = TypeVar("T")
Options = CompilerOptions | Callable[[str], CompilerOptions | None] | None
Meanwhile = Callable[..., None] | None
Static = tuple[tuple[int, type, object], ...]
"""The position, type and value of each static argument."""
Inputs = list[jax.ShapeDtypeStruct]

MOST_PROGRAMS = 128
"""How many stay in memory. The least recently used goes first."""

_clock = itertools.count()
_asking = threading.RLock()


class _Slot:
    """The place of one program. Whoever holds the lock fills it; after an error, the next caller tries again."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Compiled | None = None
        self.used = next(_clock)


class _Memory:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.slots: dict[Hashable, _Slot] = {}
        self.shortcuts: dict[Hashable, _Slot] = {}
        """Filled slots, by what is quickest to read off the arguments. Several may lead to one slot."""
        self.values: dict[str, str] = {}

    def slot(self, signature: Hashable) -> _Slot:
        with self.lock:
            slot = self.slots.setdefault(signature, _Slot())
            slot.used = next(_clock)
            if len(self.slots) > MOST_PROGRAMS:
                del self.slots[min(self.slots.items(), key=lambda item: item[1].used)[0]]
                self.shortcuts.clear()
            if len(self.shortcuts) > 8 * MOST_PROGRAMS:
                self.shortcuts.clear()
            return slot

    def cache_clear(self) -> None:
        with self.lock:
            self.slots, self.shortcuts, self.values = {}, {}, {}


_memory = _Memory()
unpromised.clear_with_jax(_memory, "jaxhawkes' programs")


def forget() -> None:
    """Drop the programs and remembered values in memory, as `jax.clear_caches()` does too."""
    _memory.cache_clear()


class CachedJit(Generic[T]):
    """What `cached_jit` returns. `lower`, `trace` and `eval_shape` are those of the plain `jax.jit`."""

    def __init__(
        self, function: Callable[..., T], static: Sequence[int], donated: Sequence[int], options: Options
    ) -> None:
        functools.update_wrapper(self, function)
        self._function, self._static, self._donated, self._options = function, sorted(static), donated, options
        self._jitted = jax.jit(function, static_argnums=static, donate_argnums=donated)
        self.lower, self.trace, self.eval_shape = self._jitted.lower, self._jitted.trace, self._jitted.eval_shape

    def __get__(self, instance: object, owner: type | None = None) -> Self | Callable[..., T]:
        return self if instance is None else functools.partial(self, instance)

    def __call__(self, *args: object, meanwhile: Meanwhile = None, **kwargs: object) -> T:
        """If the program has to be compiled, `meanwhile` first gets the result's shapes, to `prepare` the next."""
        leaves, tree, static = self._flatten(args, kwargs)
        traits = _traits(leaves)
        if traits is None or not jax.sharding.get_abstract_mesh().empty:
            return self._jitted(*args, **kwargs)
        refuse_after_fork()
        with jax.core.eval_context():
            if settings.need_plain_jit():
                return self._jitted(*args, **kwargs)
            shortcut = self, tree, static, traits, settings.current()
            if (slot := _memory.shortcuts.get(shortcut)) is None:
                if (inputs := _inputs(leaves)) is None:
                    return self._jitted(*args, **kwargs)
                slot = _memory.shortcuts[shortcut] = self._fill(tree, static, inputs, meanwhile)
            if slot.program is not None:
                slot.used = next(_clock)
                return slot.program(*leaves)
        return self._jitted(*args, **kwargs)

    def prepare(self, *args: object, **kwargs: object) -> None:
        """Start loading or compiling, in another thread, the program that a call with such arguments needs.

        An array may be given as a `jax.ShapeDtypeStruct`, with a sharding only if it will be committed. The call
        waits for this thread, and raises what went wrong.
        """
        leaves, tree, static = self._flatten(args, kwargs)
        if _traits(leaves) is None or not jax.sharding.get_abstract_mesh().empty:
            return
        refuse_after_fork()
        with jax.core.eval_context():
            if settings.need_plain_jit() or (inputs := _inputs(leaves)) is None:
                return
            slot = _memory.slot(self._signature(tree, static, inputs))
            if slot.program is not None or slot.lock.locked():
                return
            as_the_caller = settings.under_these_settings(lambda: self._fill(tree, static, inputs))

        def work() -> None:
            with contextlib.suppress(Exception):
                as_the_caller()

        # Not a daemon: a process that ends while XLA compiles may crash. If none starts, the call compiles.
        with contextlib.suppress(RuntimeError):
            threading.Thread(target=work, name="jaxhawkes-compile", daemon=False).start()

    def _flatten(
        self, args: tuple[object, ...], kwargs: dict[str, object]
    ) -> tuple[list[object], PyTreeDef, Static]:
        if kwargs and (self._static or self._donated):
            args, kwargs = self._by_position(args, kwargs)
        dynamic, static = list(args), []
        for position in self._static:
            if position < len(args):
                static.append((position, type(args[position]), args[position]))
                dynamic[position] = None
        leaves, tree = jax.tree_util.tree_flatten((dynamic, kwargs))
        return leaves, tree, tuple(static)

    def _by_position(
        self, args: tuple[object, ...], kwargs: dict[str, object]
    ) -> tuple[tuple[object, ...], dict[str, object]]:
        bound = inspect.signature(self._function).bind(*args, **kwargs)
        bound.apply_defaults()
        return bound.args, {name: value for name, value in bound.kwargs.items() if name in kwargs}

    def _signature(self, tree: PyTreeDef, static: Static, inputs: Inputs) -> Hashable:
        types = tuple((x.shape, x.dtype, x.weak_type, x.sharding) for x in inputs)
        return self, tree, static, types, settings.current()

    def _fill(self, tree: PyTreeDef, static: Static, inputs: Inputs, meanwhile: Meanwhile = None) -> _Slot:
        slot = _memory.slot(self._signature(tree, static, inputs))
        with slot.lock:
            if slot.program is None:
                slot.program = self._obtain(tree, static, inputs, meanwhile)
        return slot

    def _obtain(self, tree: PyTreeDef, static: Static, inputs: Inputs, meanwhile: Meanwhile) -> Compiled | None:
        # The program takes leaves, so that a call flattens its arguments only once.
        def flat(*leaves: object) -> T:
            args, kwargs = jax.tree.unflatten(tree, leaves)
            for position, _, value in static:
                args[position] = value
            return self._function(*args, **kwargs)

        flat.__name__ = getattr(self._function, "__name__", "kept")
        owners = [
            k for k, argument in enumerate(tree.children()[0].children()) for _ in range(argument.num_leaves)
        ]
        donated = [leaf for leaf, owner in enumerate(owners) if owner in self._donated]
        device = (
            next(iter(inputs[0].sharding.device_set)) if inputs and inputs[0].sharding else default_devices()[0]
        )
        options = self._options(device.platform) if callable(self._options) else self._options
        source = self._function, tree, static, donated
        return executables.obtain(
            jax.jit(flat, donate_argnums=donated),
            inputs,
            device,
            options or {},
            source,
            settings.as_text(),
            meanwhile,
        )


@overload
def cached_jit(
    function: Callable[..., T],
    /,
    *,
    static_argnums: int | Sequence[int] = (),
    donate_argnums: int | Sequence[int] = (),
    compiler_options: Options = None,
) -> CachedJit[T]: ...
@overload
def cached_jit(
    *,
    static_argnums: int | Sequence[int] = (),
    donate_argnums: int | Sequence[int] = (),
    compiler_options: Options = None,
) -> Callable[[Callable[..., T]], CachedJit[T]]: ...
def cached_jit(
    function: Callable[..., T] | None = None,
    /,
    *,
    static_argnums: int | Sequence[int] = (),
    donate_argnums: int | Sequence[int] = (),
    compiler_options: Options = None,
) -> CachedJit[T] | Callable[[Callable[..., T]], CachedJit[T]]:
    """`jax.jit`, whose call with concrete arguments runs now, even inside a trace, a program that is kept on disk.

    With a tracer among the arguments, with arrays on several devices, or under a mesh, it is the plain `jax.jit`
    and has no `compiler_options`. These may be a function of the platform's name.
    """
    static, donated = ((n,) if isinstance(n, int) else tuple(n) for n in (static_argnums, donate_argnums))
    wrap = functools.partial(CachedJit, static=static, donated=donated, options=compiler_options)
    return wrap if function is None else wrap(function)


def cached_value(name: str, function: Callable[[], T]) -> T:
    """The JSON value of `function()`, which is run once for each machine and installation.

    None stands for no answer. It holds for this process only, and the next one asks again.
    """
    with _asking, jax.core.eval_context():
        if (text := _memory.values.get(name)) is None:
            key = (
                identity.key_of(default_devices()[0], "value", name, with_settings=False)
                if store.is_on()
                else None
            )
            if key and (content := store.read(key)):
                text = content.decode()
            else:
                text = json.dumps(answer := function())
                if key and answer is not None:
                    store.write(key, text.encode())
            _memory.values[name] = text
        return json.loads(text)


def _traits(leaves: list[Any]) -> tuple[object, ...] | None:
    """Whatever tells the leaves' types and places apart most quickly. None if one is traced."""
    traits: list[object] = []
    for leaf in leaves:
        kind = type(leaf)
        if kind is np.ndarray:
            traits += leaf.shape, leaf.dtype
        elif kind.__name__ == "ArrayImpl":
            traits += leaf.aval, leaf.committed and leaf.sharding
        elif isinstance(leaf, jax.core.Tracer):
            return None
        elif hasattr(leaf, "dtype"):
            traits += kind, leaf.shape, leaf.dtype, getattr(leaf, "committed", False) and leaf.sharding
        else:
            traits.append(kind)
    return tuple(traits)


def _inputs(leaves: list[Any]) -> Inputs | None:
    """The leaves' types, all on the device to which any is committed. None if only `jax.jit` takes them."""
    abstract = jax.ShapeDtypeStruct
    places = {x.sharding for x in leaves if isinstance(x, abstract) or getattr(x, "committed", False)} - {None}
    place = places.pop() if places else None
    if places or (place is not None and (place.num_devices > 1 or isinstance(place, jax.NamedSharding))):
        return None
    try:
        types = [jax.typeof(leaf) for leaf in leaves]
    except TypeError:
        return None
    return [abstract(x.shape, x.dtype, weak_type=x.weak_type, sharding=place) for x in types]
