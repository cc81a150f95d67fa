"""The NPZ format of events: its version, its arrays and the checks on them."""

import zipfile
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.io.atomic import FilePath, as_path

VERSION = 2

# The allowed dtype kinds and the number of axes of each array.
_LAYOUT = {
    "version": ("iu", 0),
    "n_types": ("iu", 0),
    "horizon": ("fiu", 0),
    "names": ("U", 1),
    "times": ("f", 1),
    "types": ("iu", 1),
    "parents": ("iu", 1),
    "offsets": ("iu", 1),
    "work": ("iu", 1),
    "marks": ("f", 1),
    "origin": ("fM", 0),
    "unit": ("fU", 0),
}
_OPTIONAL = ("version", "names", "parents", "marks", "origin", "unit")


def header(
    n_types: int,
    horizon: float,
    names: Sequence[str] | None,
    marked: bool = False,
    origin: float | np.datetime64 | None = None,
    unit: float | str | None = None,
) -> dict[str, Any]:
    """The small arrays of a file: all but those with an entry for each event or path.

    The version is the lowest that holds the content, so that older releases read all that they can.
    """
    arrays: dict[str, Any] = {"n_types": np.int64(n_types), "horizon": np.float64(horizon)}
    if names is not None:
        arrays["names"] = np.array(names, np.str_)
    for name, value in (("origin", origin), ("unit", unit)):
        if value is not None:
            arrays[name] = np.array(value, None if isinstance(value, str | np.datetime64) else np.float64)
    return {"version": np.int64(2 if marked or origin is not None or unit is not None else 1)} | arrays


def read(path: FilePath) -> dict[str, Any]:
    """The fields of the `Events` in a file, checked."""
    file = as_path(path)
    try:
        return _fields(_arrays(file))
    except HawkesError as error:
        raise HawkesError(f"{file}: {error}") from None


def _arrays(path: FilePath) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            arrays = {}
            for name in _LAYOUT:
                if f"{name}.npy" in archive.namelist():
                    with archive.open(f"{name}.npy") as member:
                        arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
                    if name == "version":
                        _check_version(arrays[name])
            return arrays
    except HawkesError:
        raise
    except OSError as error:
        raise HawkesError(f"cannot read it ({error.strerror or error}). Check the path.") from None
    except MemoryError:
        raise HawkesError("its arrays do not fit in memory. Write the run in several files.") from None
    except Exception as error:  # zipfile, its decompressors and NumPy's header parser share no base class.
        raise HawkesError(
            f"it is damaged, or is not an NPZ file of events ({error}). "
            "Events.load reads what Events.save and `jaxhawkes sample --out FILE.npz` write."
        ) from None


def _check_version(version: np.ndarray) -> None:
    if version.shape != () or version.dtype.kind not in "iu" or version < 1:
        raise HawkesError(
            f"version is {shown(version if version.shape else version.item())}; it must be a whole number from 1."
        )
    if version > VERSION:
        raise HawkesError(
            f"it has format version {version}, and this jaxhawkes reads up to {VERSION}. Upgrade jaxhawkes."
        )


def _fields(arrays: dict[str, np.ndarray]) -> dict[str, Any]:
    for name, (kinds, ndim) in _LAYOUT.items():
        if name not in arrays:
            _require(name in _OPTIONAL, f"it has no array {name!r}")
        elif arrays[name].dtype.kind not in kinds or arrays[name].ndim != ndim:
            _require(False, f"{name} has type {arrays[name].dtype} and shape {arrays[name].shape}")
    times, types, parents, names = (
        arrays["times"],
        arrays["types"],
        arrays.get("parents"),
        arrays.get("names"),
    )
    offsets, work = (arrays[name].astype(np.int64, copy=False) for name in ("offsets", "work"))
    n_types, horizon = int(arrays["n_types"]), float(arrays["horizon"])

    _require(0 < n_types < 2**31, f"n_types is {n_types}")
    _require(0 <= horizon < np.inf, f"horizon is {horizon}")
    _require(names is None or len(names) == n_types, f"names does not list {n_types} types")
    _require(len(types) == len(times), f"it has {len(times)} times and {len(types)} types")
    _require(len(offsets) == len(work) + 1, f"it has {len(offsets)} offsets for {len(work)} paths")
    _require(
        offsets[0] == 0 and offsets[-1] == len(times) and (offsets[1:] >= offsets[:-1]).all(),
        f"offsets do not rise from 0 to {len(times)}, the number of events",
    )
    _require(types.min(initial=0) >= 0 and types.max(initial=0) < n_types, f"a type is outside 0 to {n_types - 1}")
    _require(np.isfinite(times).all(), "a time is not finite")
    if parents is not None:
        _require(len(parents) == len(times), f"it has {len(times)} times and {len(parents)} parents")
        sizes = np.diff(offsets)
        _require(((parents >= -2) & (parents < np.repeat(sizes, sizes))).all(), "a parent is outside its path")
    marks = arrays.get("marks")
    if marks is not None:
        _require(len(marks) == len(times), f"it has {len(times)} times and {len(marks)} marks")
        _require(not np.isnan(marks).any(), "a mark is NaN")
    origin, unit = (_scalar(arrays.get(name)) for name in ("origin", "unit"))
    _require(origin is None or np.isfinite(origin), f"origin is {origin}")
    _require(not isinstance(unit, float) or 0 < unit < np.inf, f"unit is {unit}")
    return {
        "times": _floats(times),
        "types": types.astype(np.int32, copy=False),
        "offsets": offsets,
        "work": work,
        "n_types": n_types,
        "horizon": horizon,
        "parents": None if parents is None else parents.astype(np.int32, copy=False),
        "names": None if names is None else tuple(names.tolist()),
        "marks": None if marks is None else _floats(marks),
        "origin": origin,
        "unit": unit,
    }


def _floats(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32 if values.itemsize <= 4 else np.float64, copy=False)


def _scalar(array: np.ndarray | None) -> Any:
    if array is None:
        return None
    return array[()] if array.dtype.kind == "M" else str(array) if array.dtype.kind == "U" else float(array)


def _require(condition: Any, otherwise: str) -> None:
    if not condition:
        raise HawkesError(f"{otherwise}, so it is not a file of events as Events.save writes them.")
