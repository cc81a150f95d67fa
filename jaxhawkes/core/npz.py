"""The NPZ format of events: its version, its arrays and the checks on them."""

import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhawkes.core.atomic import FilePath, as_path, atomic_write
from jaxhawkes.core.columns import Columns
from jaxhawkes.core.text import printable
from jaxhawkes.errors import HawkesError, quote

VERSION = 3

# The allowed dtype kinds and numbers of axes of each array. Any other array is a carried column.
_LAYOUT = {
    "version": ("iu", (0,)),
    "n_types": ("iu", (0,)),
    "horizon": ("fiu", (0,)),
    "times": ("f", (1,)),
    "types": ("iu", (1,)),
    "offsets": ("iu", (1,)),
    "work": ("iu", (1,)),
    "names": ("U", (1,)),
    "parents": ("iu", (1,)),
    "marks": ("f", (1,)),
    "origin": ("fM", (0, 1)),
    "unit": ("fU", (0,)),
    "ends": ("f", (1,)),
    "resolution": ("f", (0,)),
    "places": ("f", (2,)),
    "centre": ("f", (1,)),
    "utc_offset": ("fi", (0,)),
    "time_zone": ("U", (0,)),
    "types_given": ("b", (0,)),
    "start_given": ("b", (0,)),
    "from_counts": ("b", (0,)),
    "carried": ("U", (1,)),
}
_NOTES = {"time_zone": "zone"} | {name: name for name in ("types_given", "start_given", "from_counts")}
"""The field of `Events` that each of these arrays holds."""
_REQUIRED = ("n_types", "horizon", "times", "types", "offsets", "work")
_HELD_BY = {1: {*_REQUIRED, "names", "parents"}, 2: {*_REQUIRED, "names", "parents", "marks", "origin", "unit"}}


def header(fields: Mapping[str, Any], columns: Columns) -> dict[str, np.ndarray]:
    """The arrays of a file, but for the columns, `offsets` and `work`. `fields` are those of an `Events`.

    The version is the lowest that holds the content, so that older releases read all that they can.
    """
    arrays = {"n_types": np.array(fields["n_types"], np.int64)}
    for name in ("horizon", "ends", "names", "origin", "unit", "resolution", "centre", "utc_offset"):
        if (value := fields.get(name)) is not None:
            arrays[name] = np.array(value, None if np.asarray(value).dtype.kind in "UM" else np.float64)
    arrays |= {name: np.array(fields[field]) for name, field in _NOTES.items() if fields.get(field) is not None}
    if extra := fields.get("extra"):
        if taken := extra.keys() & _LAYOUT.keys():
            raise HawkesError(f"A column is named {min(taken)!r}, as one of the file's own arrays is; rename it.")
        arrays["carried"] = np.array(list(extra), np.str_)
    # A release that passes over these still has every event right.
    content = {*arrays, *columns} - {"utc_offset", *_NOTES}
    old = [
        version for version, names in _HELD_BY.items() if content <= names and not np.ndim(arrays.get("origin", 0))
    ]
    return {"version": np.array(min(old, default=VERSION), np.int64)} | arrays


def write(path: FilePath, fields: Mapping[str, Any], columns: Columns) -> None:
    arrays: dict[str, Any] = header(fields, columns) | columns
    with atomic_write(path) as file:
        np.savez(file, **arrays, offsets=fields["offsets"], work=fields["work"])


def read(path: FilePath) -> tuple[Columns, dict[str, Any]]:
    """The columns and the other fields of the `Events` in a file, checked."""
    file = as_path(path)
    try:
        return _fields(_arrays(file))
    except HawkesError as error:
        raise HawkesError(f"{file}: {error}") from None


def _arrays(path: FilePath) -> dict[str, np.ndarray]:
    try:
        with zipfile.ZipFile(path) as archive:
            # A damaged directory could hide an optional array, under another name or within a comment.
            for entry in archive.infolist():
                archive.open(entry).close()
                if b"PK\x01\x02" in entry.comment + entry.extra:
                    raise zipfile.BadZipFile("its directory is broken")
            arrays = {}
            names = list(_LAYOUT)
            for name in names:
                if f"{name}.npy" in archive.namelist():
                    with archive.open(f"{name}.npy") as member:
                        arrays[name] = np.lib.format.read_array(member, allow_pickle=False)
                    if name == "version":
                        _check_version(arrays[name])
                    if name == "carried":
                        names += [str(own) for own in arrays[name].ravel() if own not in _LAYOUT]
            return arrays
    except HawkesError:
        raise
    except OSError as error:
        raise HawkesError(f"cannot read it ({error.strerror or error}). Check the path.") from None
    except MemoryError:
        raise HawkesError("its arrays do not fit in memory. Write the run in several files.") from None
    except Exception as error:  # zipfile, its decompressors and NumPy's header parser share no base class.
        raise HawkesError(
            f"it is damaged, or is not an NPZ file of events ({printable(str(error))[:200]}). "
            "Events.load reads what Events.save and `jaxhawkes sample --out FILE.npz` write."
        ) from None


def _check_version(version: np.ndarray) -> None:
    if version.shape != () or version.dtype.kind not in "iu" or version < 1:
        raise HawkesError(
            f"version is {quote(version if version.shape else version.item())}; it must be a whole number from 1."
        )
    if version > VERSION:
        raise HawkesError(
            f"it has format version {version}, and this jaxhawkes reads up to {VERSION}. Upgrade jaxhawkes."
        )


def _fields(arrays: dict[str, np.ndarray]) -> tuple[Columns, dict[str, Any]]:
    for name, (kinds, ndims) in _LAYOUT.items():
        if name not in arrays:
            _require(name not in _REQUIRED, f"it has no array {name!r}")
        elif arrays[name].dtype.kind not in kinds or arrays[name].ndim not in ndims:
            _require(False, f"{name} has type {arrays[name].dtype} and shape {arrays[name].shape}")
    times, types = arrays["times"], arrays["types"]
    parents, names = arrays.get("parents"), arrays.get("names")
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
    columns = {"times": _floats(times), "types": types.astype(np.int32, copy=False)}
    if parents is not None:
        _require(len(parents) == len(times), f"it has {len(times)} times and {len(parents)} parents")
        sizes = np.diff(offsets)
        _require(((parents >= -2) & (parents < np.repeat(sizes, sizes))).all(), "a parent is outside its path")
        columns["parents"] = parents.astype(np.int32, copy=False)
    for name in [name for name in ("marks", "places") if name in arrays] + list(arrays.get("carried", ())):
        _require(name in arrays and arrays[name].ndim, f"it has no column {str(name)!r}")
        _require(len(arrays[name]) == len(times), f"it has {len(times)} times and {len(arrays[name])} {name}")
        columns[str(name)] = _floats(arrays[name]) if arrays[name].dtype.kind == "f" else arrays[name]
    _require(not np.isnan(columns.get("marks", 0)).any(), "a mark is NaN")
    _require("places" not in columns or columns["places"].shape[1] == 2, "a place is not two numbers")
    origin, unit, resolution = (_scalar(arrays.get(name)) for name in ("origin", "unit", "resolution"))
    ends, centre = arrays.get("ends"), arrays.get("centre")
    _require(
        origin is None or (np.isfinite(origin).all() and np.shape(origin) in ((), work.shape)),
        f"origin is {origin}",
    )
    for name, value in (("unit", unit), ("resolution", resolution)):
        _require(not isinstance(value, float) or 0 < value < np.inf, f"{name} is {value}")
    _require(
        ends is None or (ends.shape == work.shape and ((ends >= 0) & (ends <= horizon)).all()),
        "ends does not give each path a length within the horizon",
    )
    _require(centre is None or (centre.shape == (2,) and np.isfinite(centre).all()), f"centre is {centre}")
    offset = arrays.get("utc_offset")
    _require(offset is None or abs(offset) < 86_400, f"utc_offset is {offset}")
    return columns, {
        "utc_offset": None if offset is None else int(offset),
        **{field: arrays[name].item() for name, field in _NOTES.items() if name in arrays},
        "offsets": offsets,
        "work": work,
        "n_types": n_types,
        "horizon": horizon,
        "names": None if names is None else tuple(names.tolist()),
        "origin": origin,
        "unit": unit,
        "ends": ends,
        "resolution": resolution,
        "centre": None if centre is None else tuple(centre.tolist()),
    }


def _floats(values: np.ndarray) -> np.ndarray:
    return values.astype(np.float32 if values.itemsize <= 4 else np.float64, copy=False)


def _scalar(array: np.ndarray | None) -> np.ndarray | np.datetime64 | str | float | None:
    if array is None or array.ndim:
        return array
    return array[()] if array.dtype.kind == "M" else str(array) if array.dtype.kind == "U" else float(array)


def _require(condition: object, otherwise: str) -> None:
    if not condition:
        raise HawkesError(f"{otherwise}, so it is not a file of events as Events.save writes them.")
