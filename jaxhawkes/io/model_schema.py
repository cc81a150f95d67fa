"""Between a model and the table of keys that a model file holds."""

import dataclasses
import difflib
import inspect
import re
import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np

from jaxhawkes.errors import HawkesError
from jaxhawkes.formats.documents import Pairs
from jaxhawkes.kernels import Exponential, ExponentialMixture, Gamma, Histogram, Kernel, Mixture, PowerLaw
from jaxhawkes.model import Hawkes

VERSION = 1

FAMILIES: dict[str, type[Kernel]] = {
    "exponential": Exponential,
    "exponential_mixture": ExponentialMixture,
    "gamma": Gamma,
    "power_law": PowerLaw,
    "histogram": Histogram,
    "mixture": Mixture,
}

_REQUIRED = ("baseline", "branching", "kernel")
_OPTIONAL = ("version", "description", "names")

# What other libraries call things. None is accepted, as their conventions differ.
_FOREIGN_KEYS = {
    "mu": "The immigrants' rates are 'baseline'.",
    "alpha": "Give 'branching', indexed [source, target]: for jump sizes alpha, that is alpha / decay.",
    "adjacency": "Give 'branching', indexed [source, target]: the transpose of tick's adjacency.",
    "beta": "The rate of an exponential kernel is 'decay', inside 'kernel'.",
}

_NUMBER = re.compile(r"[+-]?((\d++\.?\d*+|\.\d++)(e[+-]?\d++)?|inf|infinity|nan)", re.ASCII | re.IGNORECASE)


@dataclasses.dataclass(frozen=True)
class ModelFile:
    model: Hawkes
    description: str


def from_table(content: Any) -> ModelFile:
    """The model that a parsed file describes. Each error names a place in the file."""
    table = _table(content, "the file")
    # A newer version may have any keys, so it is recognised before they are checked.
    _check_version(table.get("version", VERSION))
    _check_keys(table, "the file", _REQUIRED, _OPTIONAL)
    description, names = table.get("description"), table.get("names")
    if not isinstance(description, str | None):
        raise HawkesError(f"description is {_shown(description)}; it must be text in quotes.")
    if not isinstance(names, list | str | None):
        raise HawkesError(f"names is {_shown(names)}; it must be a list of strings, one for each type.")
    baseline, branching = _array(table["baseline"], "baseline"), _array(table["branching"], "branching")
    d = baseline.size if baseline.ndim else len(np.atleast_1d(branching))
    if baseline.ndim > 1 or (branching.shape != (d, d) and (d > 1 or branching.shape not in ((), (1,)))):
        raise HawkesError(
            f"baseline has shape {baseline.shape} and branching has shape {branching.shape}; a model of d "
            "types needs a list of d numbers and d rows of d numbers. A decimal comma makes two numbers."
        )
    kernel = _kernel(table["kernel"], "kernel")
    model = Hawkes(baseline, branching, kernel, [names] if isinstance(names, str) else names)
    return ModelFile(model, description or "")


def to_table(model: Hawkes) -> dict[str, Any]:
    """What `from_table` turns back into `model`."""
    table: dict[str, Any] = {"version": VERSION}
    if model.names is not None:
        table["names"] = list(model.names)
    return table | {
        "baseline": _listed(model.baseline),
        "branching": _listed(model.branching),
        "kernel": _kernel_table(model.kernel),
    }


def family_of(kernel: Kernel) -> str:
    """The `family` of a built-in kernel. A subclass may change the law, so it has none."""
    for family, kind in FAMILIES.items():
        if type(kernel) is kind:
            return family
    raise HawkesError(
        f"the kernel is a {type(kernel).__name__}; a model file holds only the built-in kernels "
        f"({', '.join(kind.__name__ for kind in FAMILIES.values())}). Keep this model in Python code."
    )


def _kernel_table(kernel: Kernel) -> dict[str, Any]:
    table: dict[str, Any] = {"family": family_of(kernel)}
    for name in inspect.signature(type(kernel)).parameters:
        value = getattr(kernel, name)
        table[name] = [_kernel_table(part) for part in value] if name == "kernels" else _listed(value)
    return table


def _listed(parameter: Any) -> Any:
    """Nested lists of floats. A float32 keeps its short form, 0.1 and not 0.10000000149011612."""
    values = np.asarray(parameter)
    if values.dtype != np.float32:
        return values.astype(np.float64).tolist()
    short = values.astype(str).astype(np.float64)
    # Reading rounds twice, to float64 and then to float32, which can land on the neighbour.
    return np.where(short.astype(np.float32) == values, short, values).tolist()


def _kernel(content: Any, place: str) -> Kernel:
    table = _table(content, place)
    if "family" not in table:
        strays = difflib.get_close_matches("family", table, 1) + [k for k in ("type", "kind") if k in table]
        fix = f"Rename {strays[0]!r}." if strays else "Add it."
        raise HawkesError(f"{place} has no key 'family', which is one of {', '.join(FAMILIES)}. {fix}")
    kind = _family(table.pop("family"), f"{place}.family")
    parameters = inspect.signature(kind).parameters
    optional = [name for name, parameter in parameters.items() if parameter.default is not parameter.empty]
    _check_keys(table, place, [name for name in parameters if name not in optional], optional)
    arguments = {
        name: (_kernels if name == "kernels" else _array)(value, f"{place}.{name}")
        for name, value in table.items()
        if value is not None or name not in optional
    }
    try:
        return kind(**arguments)
    except HawkesError as error:
        raise HawkesError(f"in {place}, {error}") from None


def _kernels(content: Any, place: str) -> list[Kernel]:
    if not isinstance(content, list) or not content:
        raise HawkesError(f"{place} is {_shown(content)}; it must be a list of one or more kernels.")
    return [_kernel(item, f"{place}[{k}]") for k, item in enumerate(content)]


def _family(name: Any, place: str) -> type[Kernel]:
    letters = re.sub(r"[\s_-]", "", _folded(name)) if isinstance(name, str) else ""
    for family, kind in FAMILIES.items():
        if letters == family.replace("_", ""):
            return kind
    raise HawkesError(
        f"{place} is {_shown(name)}; it must be one of {', '.join(FAMILIES)}.{suggestion(letters, FAMILIES)}"
    )


def _table(content: Any, place: str) -> dict[str, Any]:
    """A table with its keys in lower case."""
    if not isinstance(content, dict | Pairs):
        example = "baseline, branching and kernel" if place == "the file" else "family and its parameters"
        raise HawkesError(f"{place} is {_shown(content)}; it must be a table with the keys {example}.")
    table = {}
    for written, value in content.items() if isinstance(content, dict) else content:
        key = _folded(written)
        if key in table:
            raise HawkesError(f"{place} repeats the key {_shown(key)}; keep one.")
        table[key] = value
    return table


def _folded(word: str) -> str:
    """Without outer spaces, capitals or full-width letters."""
    return unicodedata.normalize("NFKC", word).strip().lower()


def _check_version(written: Any) -> None:
    version = _number(written, "version")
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
        elif place == "the file" and key in _kernel_keys():
            fix = " This one belongs inside 'kernel'."
        else:
            fix = suggestion(key, known) or " Remove it; notes go under 'description', at the top level."
        raise HawkesError(f"{place} has the unknown key {_shown(key)}; it takes {', '.join(known)}.{fix}")
    for key in required:
        if key not in table:
            misplaced = isinstance(table.get("kernel"), dict) and key in table["kernel"]
            fix = "Move it above [kernel]." if misplaced else "Add it."
            raise HawkesError(f"{place} has no key {key!r}; it needs {', '.join(required)}. {fix}")


def _kernel_keys() -> set[str]:
    return {"family"}.union(*(inspect.signature(kind).parameters for kind in FAMILIES.values()))


def suggestion(word: str, known: Collection[str]) -> str:
    """A sentence, with a space before it, that offers the closest known word; or nothing."""
    close = difflib.get_close_matches(word[:80], known, 1, cutoff=0.5)
    return f" Did you mean {close[0]!r}?" if close else ""


def _array(content: Any, place: str) -> np.ndarray:
    if not isinstance(content, list):
        return np.array(_number(content, place))
    if not content:
        raise HawkesError(f"{place} is an empty list; it must hold numbers.")
    if all(type(item) is float for item in content):
        return np.array(content)
    rows = [_array(item, f"{place}[{k}]") for k, item in enumerate(content)]
    for k, row in enumerate(rows):
        if row.shape != rows[0].shape:
            raise HawkesError(
                f"{place} is ragged: {place}[{k}] is {_extent(row)} but {place}[0] is {_extent(rows[0])}. "
                "Give every row the same length; look for a missing entry or a decimal comma."
            )
    return np.array(rows)


def _extent(row: np.ndarray) -> str:
    return f"a list of {' × '.join(map(str, row.shape))}" if row.ndim else "a number"


def _number(content: Any, place: str) -> float:
    if type(content) is float:
        return content
    if type(content) is int and content.bit_length() < 1024:
        return float(content)
    fix = ""
    if isinstance(content, str):
        text = content.strip().replace("−", "-").replace("∞", "inf")
        if _NUMBER.fullmatch(text):
            return float(text)
        if re.search(r"\d,\d", text):
            raise HawkesError(
                f"{place} is {_shown(content)}, which is ambiguous: the comma may mark decimals, thousands "
                "or a list. Write a decimal point and no separators, as in 1234.5."
            )
        fix = " Write digits with a decimal point and no separators or units, as in 1234.5 or 1e-3."
    raise HawkesError(f"{place} is {_shown(content)}; it must be a number.{fix}")


def _shown(content: Any) -> str:
    if isinstance(content, dict | Pairs | list):
        return "a list" if isinstance(content, list) else "a table"
    if isinstance(content, bool | None):
        return {None: "null", True: "true", False: "false"}[content]
    if isinstance(content, int) and content.bit_length() > 64:
        return "a huge integer"
    return f"{content!r:.60}" if isinstance(content, str) else str(content)
