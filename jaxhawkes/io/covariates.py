"""A table of covariates: a column of times, and values that hold until the next row."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxhawkes.clock import Clock, instants, units
from jaxhawkes.core.text import listing
from jaxhawkes.errors import HawkesError, quote, warn_caller
from jaxhawkes.io import counts, numerals, roles
from jaxhawkes.io.columns import MISSING, Column, Table
from jaxhawkes.io.tables import open_table
from jaxhawkes.io.times import join_parts, read_times

_MOST_LEVELS = 50
_LONG_GAP = 5.5
"""In steps. A weekend with two holidays is 5 days."""
_RULE = "a covariate needs a value in every row within the events' window. Fill it in, or delete that row."


class CovariateRows(NamedTuple):
    edges: np.ndarray
    values: np.ndarray
    """Row k holds from `edges[k]` to `edges[k + 1]`."""
    names: tuple[str, ...]


def read_covariates(
    source: object, clock: Clock, start: float, end: float, names: Sequence[str] | None = None
) -> CovariateRows:
    """The rows of a frame, a dictionary or a file from `start` on, which must reach `end` on the `clock`.

    Text becomes an indicator for each of its values but the first. `names` picks the columns of a model. Without
    them they are to be fitted, so none may be constant or follow from the others.

    >>> read_covariates({"time": [10, 12, 14], "rain": [0, 3, 1]}, Clock(10.0, 2.0), 0, 3).edges.tolist()
    [0.0, 1.0, 2.0, 3.0]
    """
    with open_table(source, "covariates") as (table, _):
        of_time = roles.find_roles(table, dict.fromkeys(roles.ROLES, False) | {"time": None})["time"]
        time = join_parts(list(map(table.column, of_time)))
        if not len(time):
            raise HawkesError("it has no rows; it needs one for each time at which the values change.")
        times = _on_clock(read_times(time), clock)
        order = np.argsort(times, kind="stable")
        if len(again := np.flatnonzero(np.diff(times[order]) == 0)):
            raise time.refusal(
                order[again[0] + 1], "an earlier row has that time too. Keep one row for each time."
            )
        edges = _edges(times[order], clock, start, end)
        first = np.searchsorted(edges, start, "right") - 1
        edges, order = edges[first:], order[first:]
        needed = order[: max(np.searchsorted(edges, end), 1)]
        columns = dict(_columns(table, of_time, needed, names))
        if lacking := [name for name in names or () if name not in columns]:
            raise HawkesError(f"it lacks the model's {listing(list(map(quote, lacking)))}. Add the same columns.")
        if not columns:
            raise HawkesError("it has no column of values beside the time. Add one.")
        found = tuple(names or columns)
        values = np.stack([columns[name][order] for name in found], 1)
        if names is None:
            _check_independent(values[: len(needed)], found)
    # Later rows serve a forecast as far as they are whole.
    n = np.argmax(np.append(np.isnan(values).any(1), True))
    return CovariateRows(edges[: n + 1], values[:n], found)


def _on_clock(times: instants.Times, clock: Clock) -> np.ndarray:
    """Numbers are on the clock of the events' file. Beside dates they are Unix times, or the events' own."""
    if not isinstance(times, np.ndarray):
        return clock.times_of(times, f"its time is a {'date' if times.dated else 'time of day'}")
    if not isinstance(clock.origin, np.datetime64):
        return times if clock.origin is None else (times - clock.origin) / units.length_of(clock.unit)
    if per_second := instants.unix_scale(times):
        return _on_clock(instants.from_unix(times, per_second)._replace(zone=0), clock)
    return times


def _edges(times: np.ndarray, clock: Clock, start: float, end: float) -> np.ndarray:
    """The last of evenly spaced rows lasts one step. In a list of changes it lasts for as long as is needed."""
    gaps = np.diff(times)
    step = float(np.median(gaps)) if len(gaps) else 0.0
    even = len(gaps) > 1 and counts.are_even(gaps)
    edges = np.append(times, times[-1] + step).astype(np.float64)
    if edges[0] > start + 1e-9 * (end - start):
        raise HawkesError(
            f"its first row is at {clock.in_words(edges[0])}, and values are needed from {clock.in_words(start)}. "
            "Add an earlier row, or let the events start later."
        )
    if even and edges[-1] + counts.EVEN * step < end:
        raise HawkesError(
            f"its rows end at {clock.in_words(edges[-1])}, and values are needed until {clock.in_words(end)}. "
            "Add rows up to then."
        )
    long = np.flatnonzero((gaps > _LONG_GAP * step) & (times[1:] > start) & (times[:-1] < end))
    if even and len(long):
        before, after = (clock.in_words(time) for time in times[long[0] :][:2])
        warn_caller(
            f"The covariates have no row between {before} and {after}, so the earlier values hold till then."
        )
    edges[0], edges[-1] = min(edges[0], start), max(edges[-1], end, np.nextafter(times[-1], np.inf))
    return edges


def _columns(
    table: Table, of_time: Sequence[int], needed: np.ndarray, names: Sequence[str] | None
) -> Iterator[tuple[str, np.ndarray]]:
    """Each covariate's name and its values, which are NaN where a row that is not `needed` has none."""
    for i, name in enumerate(table.header or map(str, range(table.width))):
        own = [wanted for wanted in names or () if name == wanted or wanted.startswith(f"{name}=")]
        if i in of_time or name in ("", "Unnamed: 0") or not (names is None or own):
            continue
        if (table.header or []).count(name) > 1:
            raise HawkesError(f"two columns are named {quote(name)}. Give each covariate its own name.")
        column, kind = table.column(i), roles.kind_of_column(table.sample[i])
        cells = np.array(column.as_text().tolist(), object)
        given = np.array([cell.lower() not in MISSING for cell in cells])
        column.require(given | ~np.isin(np.arange(len(cells)), needed), _RULE)
        if kind == "number":
            yield name, _numbers(column, given)
        elif name in own:
            raise column.refusal(needed[0], "the model has numbers for it. Give those.")
        else:
            yield from _indicators(column, cells, needed, [wanted.removeprefix(f"{name}=") for wanted in own])


def _indicators(
    column: Column, cells: np.ndarray, needed: np.ndarray, fitted: list[str]
) -> Iterator[tuple[str, np.ndarray]]:
    """For each text but the first in sorted order, or for those that were `fitted`."""
    levels = sorted(set(cells[needed]))
    if len(levels) > _MOST_LEVELS:
        raise HawkesError(f"{column.label} has {len(levels):,} different texts. Give numbers, or leave it out.")
    if fitted:
        levels = [*(level for level in levels[:1] if level < min(fitted)), *fitted]
    known = np.isin(cells, levels)
    if not known[needed].all():
        raise column.refusal(needed[np.argmin(known[needed])], "the fit has not seen that value. Give one it has.")
    for level in fitted or levels[1:] or levels:
        yield f"{column.name or column.label}={level}", np.where(known, cells == level, np.nan)


def _numbers(column: Column, given: np.ndarray) -> np.ndarray:
    rows, values = np.flatnonzero(given), np.full(len(given), np.nan)
    cells = column.cells
    cells = cells[rows] if isinstance(cells, np.ndarray) else cells.without(np.flatnonzero(~given))
    present = dataclasses.replace(column, cells=cells, where=lambda k: column.where(rows[k]))
    values[rows] = numerals.numbers(present)
    return values


def _check_independent(values: np.ndarray, names: Sequence[str]) -> None:
    """Such a column's coefficient could not be told from the baseline, or from the others."""
    if constant := [name for name, spread in zip(names, np.ptp(values, axis=0), strict=True) if not spread]:
        raise HawkesError(
            f"{quote(constant[0])} is constant over the events' window, as the baseline is. Leave it out."
        )
    standard = (values - values.mean(0)) / values.std(0) / len(values) ** 0.5
    # Each entry is the share of a column that the earlier ones leave unexplained. Files keep about seven digits.
    left = np.append(np.abs(np.diagonal(np.linalg.qr(standard, "r"))), np.zeros(len(names)))[: len(names)]
    if (left < 1e-6).any():
        k = int(np.argmax(left < 1e-6))
        weights = np.linalg.lstsq(standard[:, :k], standard[:, k])[0]
        others = listing([quote(name) for name, weight in zip(names, weights, strict=False) if abs(weight) > 1e-4])
        raise HawkesError(f"{quote(names[k])} is collinear with {others} over the events' window. Leave one out.")
