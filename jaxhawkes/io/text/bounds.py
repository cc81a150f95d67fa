"""A start or an end as it is given: one value, one for each path, or a column."""

from collections.abc import Mapping, Sequence, Sized

import numpy as np

from jaxhawkes.clock import dates, instants
from jaxhawkes.clock.instants import Times
from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.io.text import clocks, numerals
from jaxhawkes.io.text.columns import Column, as_column
from jaxhawkes.io.text.text_layout import kind_of
from jaxhawkes.io.text.windows import Bound

FIRST, LAST = "first", "last"
"""Each path's own first or last event."""

Labels = Sequence[int | str]


def read(
    value: object, name: str, times: Times, paths: np.ndarray, labels: Labels, day_first: bool | None
) -> Bound:
    if isinstance(value, Bound):
        return value
    if isinstance(value, str) and value == (FIRST if name == "start" else LAST):
        return Bound(_own_events(times, paths, labels, name), shown(value))
    if isinstance(value, str) and kind_of(value.strip()) == "text":
        raise HawkesError(
            f"{name} is {shown(value)}; it must be one finite number, or a date such as '2015-01-31', or one of "
            f"those for each path, or a column's name, or {FIRST if name == 'start' else LAST!r}."
        )
    if (by_label := _by_label(value, labels)) is not None:
        if missing := [label for label in labels if str(label) not in by_label]:
            raise HawkesError(f"{name} has no value for the path {shown(missing[0])}; it needs one for each path.")
        value = [by_label[str(label)] for label in labels]
    if not _is_several(value):
        return Bound(_read_one(value, name, day_first), shown(value))
    column = as_column(value, name)
    if len(column) in (1, len(labels)):
        return Bound(clocks.read_times(column, day_first, compact=False), shown(value))
    if len(column) == len(paths) > 0 and np.bincount(paths, minlength=len(labels)).all():
        return from_column(column, name, paths, day_first)
    raise HawkesError(
        f"{name} has {len(column):,} values for {len(labels):,} path{'s' * (len(labels) != 1)}; give one, or "
        "one for each path in the order of their labels, or a dictionary from each path's label to its value."
    )


def _read_one(value: object, name: str, day_first: bool | None) -> Times:
    if isinstance(value, str) and kind_of(value.strip()) == "number":  # It may have a comma, as the file's do.
        return numerals.numbers(as_column([value], name))
    return dates.read_one(value, name, day_first)


def from_column(column: Column, name: str, paths: np.ndarray, day_first: bool | None) -> Bound:
    """Each row repeats its path's value."""
    times, firsts = clocks.read_times(column, day_first, compact=False), np.unique(paths, return_index=True)[1]
    same = np.all([key == key[firsts][paths] for key in instants.keys_of(times)], 0)
    if not same.all():
        row = int(np.argmin(same))
        raise column.refusal(
            row,
            f"a path has one {name}, and {column.where(firsts[paths[row]])} gives it another. Mend it, or say "
            "which column tells the paths apart.",
        )
    return Bound(instants.part(times, firsts), column.label)


def paths_of(
    paths: np.ndarray, labels: Labels, given: Mapping[str, object], numbered: bool
) -> tuple[np.ndarray, Labels]:
    """Each row's path and each path's label, once the windows have shown which empty paths there are.

    Where the labels are `numbered`, the empty ones were only inferred from the numbers that no row has.
    """
    mappings = [found for value in given.values() if (found := _by_label(value, labels)) is not None]
    sizes = {len(value) for value in given.values() if isinstance(value, Sized) and _is_several(value)} - {1}
    own = any(isinstance(value, str) and value in (FIRST, LAST) for value in given.values())
    if numbered and len(paths) and (sizes or own) and (mappings or len(labels) not in sizes):
        seen, among_seen = np.unique(paths, return_inverse=True)
        if mappings or own or sizes & {len(seen), len(paths)}:
            paths, labels = among_seen, [labels[k] for k in seen]
        elif labels[0] == 0:
            labels = range(max(len(labels), *sizes))
    for by_label in mappings:
        known = set(map(str, labels))
        labels = [*labels, *(label for label in by_label if label not in known)]
    return paths, labels


def _is_several(value: object) -> bool:
    return (
        isinstance(value, Sized)
        and not isinstance(value, str | bytes | Bound)
        and getattr(value, "shape", 1) != ()
    )


def _by_label(value: object, labels: Labels) -> dict[str, object] | None:
    """A dictionary, or a Series of pandas whose index holds the paths' labels."""
    if isinstance(value, Mapping):
        return {str(label).strip(): one for label, one in value.items()}
    if not (hasattr(value, "iloc") and hasattr(value, "items") and hasattr(value, "index")):
        return None
    index = value.index
    # Numbers without a name may be those of the rows.
    labelled = index.name is not None or index.dtype.kind not in "iu" or sorted(index) == list(labels)
    return _by_label(dict(value.items()), labels) if labelled and index.is_unique else None


def _own_events(times: Times, paths: np.ndarray, labels: Labels, name: str) -> Times:
    sizes = np.bincount(paths, minlength=len(labels))
    if not sizes.all():
        raise HawkesError(
            f"the path {shown(labels[int(np.argmin(sizes))])} has no event to be its {name}. Give times."
        )
    order = np.lexsort((*instants.keys_of(times), paths))
    return instants.part(times, order[np.cumsum(sizes) - (sizes if name == "start" else 1)])
