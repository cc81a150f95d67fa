"""All that a compiled program depends on, as text that is the same in the next process."""

import dataclasses
import enum
import functools
import hashlib
import importlib.util
import os
import platform
import re
import sys
import types
from operator import attrgetter
from pathlib import Path

import jax
import jaxlib
import numpy as np
from jax import Device
from jax.stages import Lowered

from jaxhawkes.backend.host import visible_cores

_PACKAGE = Path(__file__).parents[2]
_NAME = __name__.partition(".")[0]
_PLAIN = (type(None), type(...), bool, int, float, complex, str, bytes, range, slice)
_CONTAINERS = (tuple, list, dict, frozenset)
_LIBRARIES = ("scipy", "optax", "jax_plugins", "libtpu")
_ABOUT_THE_CPU = ("vendor_id", "cpu family", "model", "flags", "Features", "CPU implementer", "CPU part", "isa")
_NO_BEARING = re.compile("cache|_log_|logging|traceback|dump|transfer_guard|default_device")
# Tracing may import parts of JAX that add settings, and a process that only loads would lack those.
_SETTINGS = sorted(name for name in jax.config.values if not _NO_BEARING.search(name))


class ForeignError(Exception):
    """The value holds code or data from outside this package, which can change while the sources do not."""


def key_of(device: Device, *parts: str, with_settings: bool = True) -> str | None:
    """The key for `parts` on `device` under the present settings, or None if this process can name no program.

    That is so when the sources or the variables have changed since the import, as either version may be in use.
    """
    if _SOURCES is None or _stamps() != _STAMPS or _variables() != _VARIABLES:
        return None
    values = jax.config.values
    where = device.platform, device.device_kind, device.id, device.client.platform_version
    whole = _SOURCES, _VARIABLES, _machine(), where, [values[name] for name in _SETTINGS if with_settings], parts
    return hashlib.sha256(ascii(whole).encode()).hexdigest()


def beside_the_text(lowered: Lowered) -> str | None:
    """What tells apart two programs whose text is the same, or None if it cannot be read.

    The text leaves out the arguments that are not used, so it does not say which were. And JAX 0.12 makes a hidden
    argument of an array that the code closes over, and serialises it with the program.
    """
    try:
        lowering = attrgetter("_lowering")(lowered)
        used = sorted(lowering.compile_args["kept_var_idx"])
        arrays = [np.asarray(constant) for constant in lowering.const_args]
    except (AttributeError, KeyError, TypeError):
        return None
    return repr((used, [hashlib.sha256(array.tobytes()).hexdigest() for array in arrays]))


def describe(value: object) -> str:
    """A function, a static argument or a tree's structure, in full. Raises `ForeignError` where it cannot."""
    kind = type(value)
    if kind in _PLAIN or isinstance(value, np.dtype | np.number | np.bool_ | np.datetime64):
        return f"{kind.__name__} {value!r}"
    if isinstance(value, type):
        return _class_name(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return describe((value.node_data(), value.children()))
    if isinstance(value, types.FunctionType) and _is_ours(value.__globals__.get("__name__", "")):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        parts = value.__globals__["__name__"], value.__code__, cells, value.__defaults__, value.__kwdefaults__
        return describe(parts)
    if isinstance(value, types.CodeType):
        # Two lambdas may share a line, and Python 3.12.3 may give them the same columns too.
        return describe((value.co_qualname, value.co_firstlineno, value.co_code, value.co_consts, value.co_names))
    if isinstance(value, functools.partial):
        return "partial" + describe((value.func, value.args, value.keywords))
    name = _class_name(kind)
    if isinstance(value, enum.Enum):
        return f"{name} {value.value!r}"
    if isinstance(value, _CONTAINERS):
        items = [describe(item) for item in (value.items() if isinstance(value, dict) else value)]
        return f"{name}({', '.join(sorted(items) if isinstance(value, frozenset) else items)})"
    if dataclasses.is_dataclass(value):
        return name + describe([getattr(value, field.name) for field in dataclasses.fields(value)])
    raise ForeignError


def _class_name(cls: type) -> str:
    standard = cls in _PLAIN or cls in _CONTAINERS or cls in np.sctypeDict.values()
    # A class that is made in a function, or that only claims one of our modules, is not found there.
    ours = _is_ours(cls.__module__) and getattr(sys.modules.get(cls.__module__), cls.__qualname__, None) is cls
    if not (standard or ours):
        raise ForeignError
    return f"{cls.__module__}.{cls.__qualname__}"


def _is_ours(module: str) -> bool:
    return module.partition(".")[0] == _NAME


def _variables() -> list[tuple[str, str]]:
    return sorted(
        (name, value)
        for name, value in dict(os.environ).items()
        if name in ("XLA_FLAGS", "LIBTPU_INIT_ARGS")
        or (name.startswith("JAXHAWKES_") and not name.startswith("JAXHAWKES_CACHE"))
    )


def _stamps() -> list[tuple[str, int, int]]:
    """Every key asks for these, and `Path.rglob` takes as long as loading a program."""
    stamps, folders = [], [str(_PACKAGE)]
    try:
        while folders:
            for entry in list(os.scandir(folders.pop())):
                if entry.is_dir(follow_symlinks=False) and entry.name != "__pycache__":
                    folders.append(entry.path)
                elif entry.name.endswith(".py") and not entry.name.startswith("."):
                    stamps.append((entry.path, (status := entry.stat()).st_mtime_ns, status.st_size))
    except OSError:
        return []
    return sorted(stamps)


def _hash_of(files: list[Path]) -> str | None:
    digest = hashlib.sha256()
    try:
        for file in files:
            digest.update(os.fsencode(file.relative_to(_PACKAGE)) + hashlib.sha256(file.read_bytes()).digest())
    except OSError:
        return None
    return digest.hexdigest() if files else None


@functools.cache
def _machine() -> tuple[object, ...]:
    """A home folder may be shared by machines whose processors differ."""
    versions = sys.version, jax.__version__, jaxlib.__version__, np.__version__
    return (
        versions,
        [_installation(name) for name in _LIBRARIES],
        platform.machine(),
        _processor(),
        visible_cores(),
    )


def _installation(library: str) -> list[tuple[str, int]]:
    """When a library's parts were installed, which stands for its version: importing it would take too long."""
    try:
        spec = importlib.util.find_spec(library)
        folders = (spec.submodule_search_locations or []) if spec else []
        parts = (part for folder in folders for part in os.scandir(folder) if part.name != "__pycache__")
        files = (Path(part, "__init__.py") if part.is_dir() else Path(part) for part in parts)
        return sorted((str(file), file.stat().st_mtime_ns) for file in files if file.exists())
    except (OSError, ValueError, ImportError):
        return []


def _processor() -> list[str]:
    try:
        with open("/proc/cpuinfo", errors="replace") as lines:
            first = list(iter(lambda: lines.readline().strip(), ""))
    except OSError:
        first = []
    return [line for line in first if line.startswith(_ABOUT_THE_CPU)] or [platform.node(), platform.processor()]


_STAMPS = _stamps()
_SOURCES = _hash_of([Path(file) for file, _, _ in _STAMPS])
_VARIABLES = _variables()
