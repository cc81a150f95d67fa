"""Between a model and the table of keys that a model file holds."""

import dataclasses
import difflib
import inspect
import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxhawkes.errors import HawkesError
from jaxhawkes.io.values import NUMBER, array_at, described, folded, number_at, table_at
from jaxhawkes.kernels import Exponential, ExponentialMixture, Gamma, Histogram, Kernel, Mixture, PowerLaw
from jaxhawkes.marks import EmpiricalMarks, GammaMarks, GutenbergRichter, Marks, ParetoMarks
from jaxhawkes.model import Hawkes
from jaxhawkes.profiles import Periodic, Piecewise, Profile

VERSION = 2
"""Version 2 adds marks, profiles, the unit of time and negative weights. Other models are written as 1."""

FAMILIES: dict[str, type[Kernel]] = {
    "exponential": Exponential,
    "exponential_mixture": ExponentialMixture,
    "gamma": Gamma,
    "power_law": PowerLaw,
    "histogram": Histogram,
    "mixture": Mixture,
}

MARK_FAMILIES: dict[str, type[Marks]] = {
    "gutenberg_richter": GutenbergRichter,
    "pareto": ParetoMarks,
    "gamma": GammaMarks,
    "empirical": EmpiricalMarks,
}

PROFILE_FAMILIES: dict[str, type[Profile]] = {"periodic": Periodic, "piecewise": Piecewise}

_PARTS: dict[str, Mapping[str, type]] = {"kernel": FAMILIES, "marks": MARK_FAMILIES, "profile": PROFILE_FAMILIES}

_REQUIRED = ("baseline", "branching", "kernel")
_OPTIONAL = ("version", "description", "names", "unit", "marks", "profile")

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
    model: Hawkes
    description: str


def from_table(content: Any) -> ModelFile:
    """The model that a parsed file describes. Each error names a place in the file."""
    table = table_at(content, "the file")
    # A newer version may have any keys, so it is recognised before they are checked.
    _check_version(table.get("version", VERSION))
    _check_keys(table, "the file", _REQUIRED, _OPTIONAL)
    description, names = table.get("description"), table.get("names")
    if not isinstance(description, str | None):
        raise HawkesError(f"description is {described(description)}; it must be text in quotes.")
    if not isinstance(names, list | str | None):
        raise HawkesError(f"names is {described(names)}; it must be a list of strings, one for each type.")
    baseline, branching = array_at(table["baseline"], "baseline"), array_at(table["branching"], "branching")
    d = baseline.size if baseline.ndim else len(np.atleast_1d(branching))
    if baseline.ndim > 1 or (branching.shape != (d, d) and (d > 1 or branching.shape not in ((), (1,)))):
        raise HawkesError(
            f"baseline has shape {baseline.shape} and branching has shape {branching.shape}; a model of d "
            "types needs a list of d numbers and d rows of d numbers. A decimal comma makes two numbers."
        )
    kernel = _part(table["kernel"], "kernel", FAMILIES)
    extras = {
        key: _part(table[key], key, _PARTS[key]) for key in ("marks", "profile") if table.get(key) is not None
    }
    names = [names] if isinstance(names, str) else names
    return ModelFile(
        Hawkes(baseline, branching, kernel, names, unit=_unit(table.get("unit")), **extras), description or ""
    )


def to_table(model: Hawkes) -> dict[str, Any]:
    """What `from_table` turns back into `model`."""
    parts = {key: _part_table(part) for key in _PARTS if (part := getattr(model, key)) is not None}
    is_newer = len(parts) > 1 or model.unit is not None or _has_negative_weights(model.kernel)
    table: dict[str, Any] = {"version": 2 if is_newer else 1}
    if model.unit is not None:
        table["unit"] = model.unit
    if model.names is not None:
        table["names"] = list(model.names)
    return table | {"baseline": _listed(model.baseline), "branching": _listed(model.branching)} | parts


def family_of(part: Kernel | Marks | Profile) -> str:
    """The `family` of a built-in kernel, law of marks or profile. A subclass may differ, so it has none."""
    key = "kernel" if isinstance(part, Kernel) else "marks" if isinstance(part, Marks) else "profile"
    for family, kind in _PARTS[key].items():
        if type(part) is kind:
            return family
    built_in = ", ".join(kind.__name__ for kind in _PARTS[key].values())
    raise HawkesError(
        f"the {'law of marks' if key == 'marks' else key} is a {type(part).__name__}; a model file holds only the "
        f"built-in ones ({built_in}). Keep this model in Python code."
    )


def _has_negative_weights(kernel: Kernel) -> bool:
    if isinstance(kernel, Mixture):
        return any(map(_has_negative_weights, kernel.kernels))
    return isinstance(kernel, ExponentialMixture) and bool((np.asarray(kernel.weights) < 0).any())


def _part_table(part: Kernel | Marks | Profile) -> dict[str, Any]:
    table: dict[str, Any] = {"family": family_of(part)}
    for name in inspect.signature(type(part)).parameters:
        value = getattr(part, name)
        table[name] = [_part_table(kernel) for kernel in value] if name == "kernels" else _listed(value)
    return table


def _unit(content: Any) -> str | float | None:
    if isinstance(content, str) and any(map(str.isalpha, content)) and not NUMBER.fullmatch(content.strip()):
        return content.strip()
    return None if content in (None, "") else number_at(content, "unit")


def _listed(parameter: Any) -> Any:
    """Nested lists of floats. A float32 keeps its short form, 0.1 and not 0.10000000149011612."""
    values = np.asarray(parameter)
    if values.dtype != np.float32:
        return values.astype(np.float64).tolist()
    short = values.astype(str).astype(np.float64)
    # Reading rounds twice, to float64 and then to float32, which can land on the neighbour.
    return np.where(short.astype(np.float32) == values, short, values).tolist()


def _part(content: Any, place: str, families: Mapping[str, type]) -> Any:
    table = table_at(content, place)
    if "family" not in table:
        strays = difflib.get_close_matches("family", table, 1) + [k for k in ("type", "kind") if k in table]
        fix = f"Rename {strays[0]!r}." if strays else "Add it."
        raise HawkesError(f"{place} has no key 'family', which is one of {', '.join(families)}. {fix}")
    kind = _family(table.pop("family"), f"{place}.family", families)
    parameters = inspect.signature(kind).parameters
    optional = [name for name, parameter in parameters.items() if parameter.default is not parameter.empty]
    _check_keys(table, place, [name for name in parameters if name not in optional], optional)
    arguments = {
        name: (_kernels if name == "kernels" else array_at)(value, f"{place}.{name}")
        for name, value in table.items()
        if value is not None or name not in optional
    }
    try:
        return kind(**arguments)
    except HawkesError as error:
        raise HawkesError(f"in {place}, {error}") from None


def _kernels(content: Any, place: str) -> list[Kernel]:
    if not isinstance(content, list) or not content:
        raise HawkesError(f"{place} is {described(content)}; it must be a list of one or more kernels.")
    return [_part(item, f"{place}[{k}]", FAMILIES) for k, item in enumerate(content)]


def _family(name: Any, place: str, families: Mapping[str, type]) -> type:
    letters = re.sub(r"[\s_–-]", "", folded(name)) if isinstance(name, str) else ""
    for family, kind in families.items():
        if letters in (family.replace("_", ""), kind.__name__.lower()):
            return kind
    raise HawkesError(
        f"{place} is {described(name)}; it must be one of {', '.join(families)}.{suggestion(letters, families)}"
    )


def _check_version(written: Any) -> None:
    version = number_at(written, "version")
    if not (version >= 1 and version.is_integer()):
        raise HawkesError(f"version is {version:g}; it is the version of the file format. Write {VERSION}.")
    if version > VERSION:
        raise HawkesError(
            f"the file has format version {version:g}, and this jaxhawkes reads up to {VERSION}. "
            "Upgrade jaxhawkes."
        )


def _check_keys(table: dict[str, Any], place: str, required: Collection[str], optional: Collection[str]) -> None:
    known = [*required, *optional]
    for key in table:
        if key in known:
            continue
        if key in _REQUIRED + _OPTIONAL:
            fix = " This one belongs at the top level; in TOML, put it above [kernel]."
        elif key in _FOREIGN_KEYS and (place == "the file" or "decay" in known):
            fix = " " + _FOREIGN_KEYS[key]
        elif place == "the file" and (homes := [part for part in _PARTS if key in _keys_of(part)]):
            fix = f" This one belongs inside {' or '.join(map(repr, homes))}."
        else:
            fix = suggestion(key, known) or " Remove it; notes go under 'description', at the top level."
        raise HawkesError(f"{place} has the unknown key {described(key)}; it takes {', '.join(known)}.{fix}")
    for key in required:
        if key not in table:
            misplaced = any(isinstance(table.get(part), dict) and key in table[part] for part in _PARTS)
            fix = "Move it above [kernel]." if misplaced else "Add it."
            raise HawkesError(f"{place} has no key {key!r}; it needs {', '.join(required)}. {fix}")


def _keys_of(part: str) -> set[str]:
    return {"family"}.union(*(inspect.signature(kind).parameters for kind in _PARTS[part].values()))


def suggestion(word: str, known: Collection[str]) -> str:
    """A sentence, with a space before it, that offers the closest known word; or nothing."""
    close = difflib.get_close_matches(word[:80], known, 1, cutoff=0.5)
    return f" Did you mean {close[0]!r}?" if close else ""
