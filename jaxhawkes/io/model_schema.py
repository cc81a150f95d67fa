"""Between a model and the table of keys that a model file holds."""

import dataclasses
import datetime
import difflib
import inspect
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeVar

import numpy as np

from jaxhawkes.clock import checked_origin
from jaxhawkes.core.covariance import Covariance
from jaxhawkes.core.pytrees import Record, as_real
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.core.sparse import Sparse
from jaxhawkes.errors import HawkesError
from jaxhawkes.io import saved_errors
from jaxhawkes.io.documents import MAX_BYTES, NUMBER, Pairs, Table, array_at, fold, in_words, number_at, table_at
from jaxhawkes.kernels import FAMILIES as KERNELS
from jaxhawkes.kernels import ExponentialMixture, Inhibition, Kernel, Mixture
from jaxhawkes.marks import FAMILIES as MARKS
from jaxhawkes.model import Hawkes
from jaxhawkes.profiles import FAMILIES as PROFILES
from jaxhawkes.profiles import Covariates
from jaxhawkes.space import GaussianSpread, Grid, PowerLawSpread, Smoothed, Space
from jaxhawkes.space.regions import checked_region

Part = TypeVar("Part", bound=Record)

Span = tuple[int, float | np.datetime64, float | np.datetime64]
"""A path, a start and an end, on the clock of the file of events."""

VERSION = 4
"""A model is written in the oldest version that holds it.

Beside their keys, version 2 adds negative weights, 3 a shift of marks, and 4 covariates, `hold`, links and
the blocks of a covariance.
"""
_NEW_KEYS = {
    2: ("unit", "marks", "profile"),
    3: ("origin", "inhibition", "space", "covariance"),
    4: ("zone", "branching_profile", "resolution", "noise", "exclude"),
}


class _Uniform(Record):
    """A file may name the background of a model that has none."""


_PARTS: dict[str, Mapping[str, type[Record]]] = {
    "kernel": KERNELS,
    "marks": MARKS,
    "profile": PROFILES,
    "branching_profile": PROFILES,
    "spread": {"gaussian": GaussianSpread, "power_law": PowerLawSpread},
    "background": {"uniform": _Uniform, "grid": Grid, "smoothed": Smoothed},
}
"""The keys whose tables have a `family`."""
_WITHOUT_FAMILY = {"inhibition": Inhibition, "space": Space}

_REQUIRED = ("baseline", "branching", "kernel")
_LINK_KEYS = ("sources", "targets", "weights")
_MOST_ZEROS = MAX_BYTES["TOML"] // len("0.0, ")
_OPTIONAL = ("version", "description", "names", *(key for keys in _NEW_KEYS.values() for key in keys))

# What other libraries call things. None is accepted, as their conventions differ.
_FOREIGN_KEYS = {
    "mu": "The immigrants' rates are 'baseline'.",
    "alpha": "Give 'branching', indexed [source, target]: for jump sizes alpha, that is alpha / decay.",
    "adjacency": "Give 'branching', indexed [source, target]: the transpose of tick's adjacency.",
    "beta": "The rate of an exponential kernel is 'decay', inside 'kernel'.",
    "remarks": "Notes go under 'description'.",
}


@dataclasses.dataclass(frozen=True)
class ModelFile:
    """A model, and what is kept of its fit."""

    model: Hawkes
    description: str = ""
    covariance: Covariance | None = None
    resolution: float | None = None
    """The step to which the fit's times were rounded, in the model's unit."""
    spans: tuple[Span, ...] = ()
    """Those that the fit excluded."""
    noise: float = 0.0
    """For counts by step: the standard deviation of a random factor on each step's mean."""


def from_table(content: object) -> ModelFile:
    """The model that a parsed file describes. Each error names a place in the file."""
    table = table_at(content, "the file", "baseline, branching and kernel")
    # A newer version may have any keys, so it is recognised before they are checked.
    _check_version(table.get("version", VERSION))
    _check_keys(table, "the file", _REQUIRED, _OPTIONAL)
    description, names = table.get("description"), table.get("names")
    if not isinstance(description, str | None):
        raise HawkesError(f"description is {in_words(description)}; it must be text in quotes.")
    if not isinstance(names, list | str | None):
        raise HawkesError(f"names is {in_words(names)}; it must be a list of strings, one for each type.")
    model = Hawkes(
        *_baseline_and_branching(table),
        kernel_from_table(table["kernel"], "kernel"),
        [names] if isinstance(names, str) else names,
        marks=_optional_part(table, "marks", MARKS),
        profile=_optional_part(table, "profile", PROFILES),
        branching_profile=_optional_part(table, "branching_profile", PROFILES),
        unit=_unit(table.get("unit")),
        inhibition=_optional(table, "inhibition", lambda content: _record(content, "inhibition", Inhibition)),
        space=_optional(table, "space", lambda content: _record(content, "space", Space)),
        origin=_origin(table.get("origin")),
        zone=_zone(table.get("zone")),
    )
    covariance = None
    if table.get("covariance") is not None:
        errors = table_at(table["covariance"], "covariance", " and ".join(saved_errors.KEYS))
        _check_keys(errors, "covariance", saved_errors.KEYS, ())
        covariance = saved_errors.read_covariance(errors, model)
    step = None if table.get("resolution") is None else number_at(table["resolution"], "resolution")
    if step is not None and not 0 <= step < np.inf:
        raise HawkesError(f"resolution is {step:g}; it must be the finite step to which times were rounded.")
    noise = 0.0 if table.get("noise") is None else number_at(table["noise"], "noise")
    if not 0 <= noise < np.inf:
        raise HawkesError(
            f"noise is {noise:g}; it is a standard deviation, so it must be finite and not negative."
        )
    return ModelFile(model, description or "", covariance, step, _spans(table.get("exclude") or []), noise)


def _baseline_and_branching(table: Table) -> tuple[np.ndarray, Numbers | Sparse]:
    baseline, content = array_at(table["baseline"], "baseline"), table["branching"]
    if isinstance(content, dict | Pairs):
        return baseline, _links(table_at(content, "branching"))
    branching = array_at(content, "branching")
    d = baseline.size if baseline.ndim else len(np.atleast_1d(branching))
    if baseline.ndim > 1 or (branching.shape != (d, d) and (d > 1 or branching.shape not in ((), (1,)))):
        raise HawkesError(
            f"baseline has shape {baseline.shape} and branching has shape {branching.shape}; a model of d "
            "types needs a list of d numbers and d rows of d numbers. A decimal comma makes two numbers."
        )
    return baseline, branching


def _links(table: Table) -> Numbers | Sparse:
    _check_keys(table, "branching", ("n_types",), (*_LINK_KEYS, "layout"))
    sources, targets, weights = [
        np.zeros(0) if table.get(key, []) == [] else array_at(table[key], f"branching.{key}") for key in _LINK_KEYS
    ]
    n_types, layout = number_at(table["n_types"], "branching.n_types"), table.get("layout", "sparse")
    if layout not in ("sparse", "dense"):
        raise HawkesError(f'branching.layout is {in_words(layout)}; it must be "sparse" or "dense".')
    try:
        links = Sparse.from_links(sources, targets, weights, n_types)  # type: ignore[arg-type]
    except HawkesError as error:
        raise HawkesError(f"in branching, {error}") from None
    return links.to_dense() if layout == "dense" else links


def _branching_content(branching: Numbers | Sparse) -> object:
    """Rows of numbers; or a table of the links, for a `Sparse` and for a matrix whose zeros would fill a file."""
    if isinstance(branching, Sparse):
        lists = branching.sources.tolist(), branching.targets.tolist(), _as_lists(branching.weights)
        return {"n_types": branching.n_types} | {key: x for key, x in zip(_LINK_KEYS, lists, strict=True) if x}
    zeros = branching.size - np.count_nonzero(branching)
    if zeros < max(_MOST_ZEROS, 0.75 * branching.size):
        return _as_lists(branching)
    return {"layout": "dense", **_branching_content(Sparse(branching))}  # type: ignore[dict-item]


def to_table(file: ModelFile) -> Table:
    """What `from_table` turns back into the model and what is kept of its fit."""
    model, covariance = file.model, file.covariance
    entries = {
        "unit": model.unit,
        "origin": _time_as_content(model.origin),
        "zone": model.zone,
        "resolution": file.resolution or None,
        "noise": file.noise or None,
        "exclude": [[path, *map(_time_as_content, edges)] for path, *edges in file.spans] or None,
        "names": model.names and list(model.names),
        "baseline": _as_lists(model.baseline),
        "branching": _branching_content(model.branching),
        **{
            key: _as_content(getattr(model, key), key)
            for key in ("kernel", "marks", "profile", "branching_profile", "inhibition", "space")
        },
        "covariance": covariance and saved_errors.covariance_table(covariance, model),
    }
    table = {key: value for key, value in entries.items() if value is not None}
    needed = {
        2: _has_negative_weights(model.kernel),
        3: getattr(model.marks, "shift", None) is not None,
        4: getattr(model.profile, "hold", None) is not None
        or isinstance(model.profile, Covariates)
        or isinstance(table["branching"], dict)
        or (isinstance(errors := table.get("covariance"), dict) and isinstance(errors["matrix"], dict)),
    }
    versions = [version for version, keys in _NEW_KEYS.items() if table.keys() & keys or needed[version]]
    return {"version": max(versions, default=1)} | table


def kernel_from_table(content: object, place: str) -> Kernel:
    return _part(content, place, KERNELS)


def family_of(part: Record, key: str = "kernel") -> str:
    """The `family` of a built-in part of a model. A subclass may differ, so it has none."""
    for families in _PARTS.values():
        for family, kind in families.items():
            if type(part) is kind:
                return family
    raise _not_built_in(part, key)


def _not_built_in(part: Record, key: str) -> HawkesError:
    kinds = _PARTS[key].values() if key in _PARTS else [_WITHOUT_FAMILY[key]]
    return HawkesError(
        f"the {'law of marks' if key == 'marks' else key} is a {type(part).__name__}; a model file holds only the "
        f"built-in ones ({', '.join(kind.__name__ for kind in kinds if kind is not _Uniform)}). "
        "Keep this model in Python code."
    )


def _has_negative_weights(kernel: Kernel) -> bool:
    if isinstance(kernel, Mixture):
        return any(map(_has_negative_weights, kernel.kernels))
    return isinstance(kernel, ExponentialMixture) and bool((np.asarray(kernel.weights) < 0).any())


def _as_content(value: object, key: str) -> object:
    """What a file holds for a model's part or parameter."""
    if key == "kernels" and isinstance(value, tuple):
        return [_as_content(kernel, "kernel") for kernel in value]
    if key == "names" and isinstance(value, tuple):
        return list(value)
    if not isinstance(value, Record):
        return value if isinstance(value, str | None) else _as_lists(value)
    if key in _WITHOUT_FAMILY and type(value) is not _WITHOUT_FAMILY[key]:
        raise _not_built_in(value, key)
    table: Table = {"family": family_of(value, key)} if key in _PARTS else {}
    arguments = {
        name: _as_content(getattr(value, name), name) for name in inspect.signature(type(value)).parameters
    }
    return table | {name: argument for name, argument in arguments.items() if argument is not None}


def _optional_part(table: Table, key: str, families: Mapping[str, type[Part]]) -> Part | None:
    return _optional(table, key, lambda content: _part(content, key, families))


def _optional(table: Table, key: str, read: Callable[[object], Part]) -> Part | None:
    return None if table.get(key) is None else read(table[key])


def _time_as_content(time: float | np.datetime64 | None) -> str | float | None:
    return str(time) if isinstance(time, np.datetime64) else time


def _spans(content: object) -> tuple[Span, ...]:
    spans: list[Any] = []
    rows: list[Any] = content if isinstance(content, list) else [None]
    for k, row in enumerate(rows):
        try:
            edges: list[Any] = [checked_origin(_origin(edge)) for edge in row[1:]]
            path, (start, end) = row[0], edges
            if not (start <= end and number_at(path, "") >= 0 and float(path).is_integer()):
                raise ValueError
        except (TypeError, ValueError, LookupError):
            raise HawkesError(
                f"exclude[{k}] must list a path's number, a start and a later end, as numbers or as dates in UTC."
            ) from None
        spans.append((int(float(path)), start, end))
    return tuple(spans)


def _origin(content: object) -> datetime.date | str | float | None:
    if isinstance(content, datetime.date):  # TOML has dates of its own.
        return content
    if isinstance(content, str) and not NUMBER.fullmatch(content.strip()):
        return content.strip() or None
    return None if content is None else number_at(content, "origin")


def _zone(content: Any) -> str | int | None:
    if isinstance(content, float) and content.is_integer():  # JSON's numbers are read as floats.
        return int(content)
    return content.strip() or None if isinstance(content, str) else content


def _unit(content: object) -> str | float | None:
    if isinstance(content, str) and any(map(str.isalpha, content)) and not NUMBER.fullmatch(content.strip()):
        return content.strip()
    return None if content in (None, "") else number_at(content, "unit")


def _as_lists(parameter: object) -> object:
    """Nested lists of floats. A float32 keeps its short form, 0.1 and not 0.10000000149011612."""
    values = np.asarray(parameter)
    if values.dtype != np.float32:
        return values.astype(np.float64).tolist()
    short = values.astype(str).astype(np.float64)
    # Reading rounds twice, to float64 and then to float32, which can land on the neighbour.
    return np.where(short.astype(np.float32) == values, short, values).tolist()


def _part(content: object, place: str, families: Mapping[str, type[Part]]) -> Part:
    table = table_at(content, place)
    if "family" not in table:
        strays = difflib.get_close_matches("family", table, 1) + [k for k in ("type", "kind") if k in table]
        fix = f"Rename {strays[0]!r}." if strays else "Add it."
        raise HawkesError(f"{place} has no key 'family', which is one of {', '.join(families)}. {fix}")
    return _record(table, place, _family(table.pop("family"), f"{place}.family", families))


def _record(content: object, place: str, kind: type[Part]) -> Part:
    """The keys of its table are the arguments of its class."""
    parameters = inspect.signature(kind).parameters
    table = table_at(content, place, ", ".join(parameters))
    optional = [name for name, parameter in parameters.items() if parameter.default is not parameter.empty]
    _check_keys(table, place, [name for name in parameters if name not in optional], optional)
    arguments = {
        name: _argument(value, place, name)
        for name, value in table.items()
        if value is not None or name not in optional
    }
    try:
        record = kind(**arguments)
    except HawkesError as error:
        raise HawkesError(f"in {place}, {error}") from None
    if isinstance(record, Space):  # It bends edges to follow degrees, and a stored region stays as it was.
        return record._replace(region=as_real("region", checked_region(arguments["region"])))
    return record


def _argument(content: object, owner: str, key: str) -> object:
    place = f"{owner}.{key}"
    if key in _PARTS:
        part = _part({"family": content} if content == "uniform" else content, place, _PARTS[key])
        return None if isinstance(part, _Uniform) else part
    if key == "names":
        return content if isinstance(content, list) else [content]
    if key == "hold":
        return fold(content) if isinstance(content, str) else content
    if key != "kernels":
        return array_at(content, place)
    if not isinstance(content, list) or not content:
        raise HawkesError(f"{place} is {in_words(content)}; it must be a list of one or more kernels.")
    return [kernel_from_table(item, f"{place}[{k}]") for k, item in enumerate(content)]


def _family(name: object, place: str, families: Mapping[str, type[Part]]) -> type[Part]:
    letters = re.sub(r"[\s_–-]", "", fold(name)) if isinstance(name, str) else ""
    for family, kind in families.items():
        if letters in (family.replace("_", ""), kind.__name__.lower()):
            return kind
    raise HawkesError(
        f"{place} is {in_words(name)}; it must be one of {', '.join(families)}.{suggestion(letters, families)}"
    )


def _check_version(written: object) -> None:
    version = number_at(written, "version")
    if not (version >= 1 and version.is_integer()):
        raise HawkesError(
            f"version is {version:g}; it is the version of the file format. Write {VERSION}, or leave it out."
        )
    if version > VERSION:
        raise HawkesError(
            f"the file has format version {version:g}, and this jaxhawkes reads up to {VERSION}. "
            "Upgrade jaxhawkes."
        )


def _check_keys(table: Table, place: str, required: Collection[str], optional: Collection[str]) -> None:
    known = [*required, *optional]
    for key in table:
        if key in known:
            continue
        if key in _REQUIRED + _OPTIONAL:
            fix = " This one belongs at the top level; in TOML, put it above [kernel]."
        elif key in _FOREIGN_KEYS and (place == "the file" or "decay" in known):
            fix = " " + _FOREIGN_KEYS[key]
        elif place == "the file" and (
            homes := [part for part in (*_PARTS, *_WITHOUT_FAMILY) if key in _keys_of(part)]
        ):
            fix = f" This one belongs inside {' or '.join(map(repr, homes))}."
        else:
            fix = suggestion(key, known) or " Remove it; notes go under 'description', at the top level."
        raise HawkesError(
            f"{place} has the unknown key {in_words(key)}; it takes {', '.join(known) or 'no more'}.{fix}"
        )
    for key in required:
        if key not in table:
            misplaced = any(isinstance(inner := table.get(part), dict) and key in inner for part in _PARTS)
            fix = "Move it above [kernel]." if misplaced else "Add it."
            raise HawkesError(f"{place} has no key {key!r}; it needs {', '.join(required)}. {fix}")


def _keys_of(part: str) -> set[str]:
    if part in _WITHOUT_FAMILY:
        return set(inspect.signature(_WITHOUT_FAMILY[part]).parameters)
    return {"family"}.union(*(inspect.signature(kind).parameters for kind in _PARTS[part].values()))


def suggestion(word: str, known: Collection[str]) -> str:
    """A sentence, with a space before it, that offers the closest known word; or nothing."""
    close = difflib.get_close_matches(word[:80], known, 1, cutoff=0.5)
    return f" Did you mean {close[0]!r}?" if close else ""
