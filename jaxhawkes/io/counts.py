"""Tables of counts, in which a row stands for the events of one step of time."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxhawkes.clock import units
from jaxhawkes.errors import HawkesError, warn_caller
from jaxhawkes.io import numerals
from jaxhawkes.io.columns import Column

MAX_EVENTS = 5 * 10**8
SLACK = 1e-3
"""The share of a step by which a row's time may be off, as when its digits were rounded."""
_MOST_UNEVEN = 1.15
"""Months have 28 to 31 days."""
EVEN = 0.12
"""The share by which a step may differ from the usual one, as months do."""
_CALENDAR = ((365.2425, 1.1), (91.310625, 2.4), (30.436875, 3), (7, 0.042), (1, 0.042))
"""The mean days of a year, quarter, month, week and day, and by how many a gap may be off, as by summer time."""
_FEWEST_WITH_GAPS = 8
"""So many gaps of days are all whole months with a chance of 3e-6."""
_RULE = "a count must be a whole number from 0. Mend it, or delete that row."
_NEGATIVE = (
    "a count must be a whole number from 0. If it corrects earlier counts, take it off the rows that it corrects, "
    "or spread it over the last few, and write 0 here."
)


def read(columns: list[Column]) -> np.ndarray:
    """A row's counts follow one another."""
    values = [numerals.numbers(_without_groups(column), _RULE) for column in columns]
    for column, counts in zip(columns, values, strict=True):
        column.require(counts >= 0, _NEGATIVE)
        column.require(counts == np.floor(counts), _RULE)
    if (total := sum(counts.sum(dtype=np.float64) for counts in values)) > MAX_EVENTS:
        raise HawkesError(
            f"the counts of {columns[0].label} add up to {total:,.0f} events, and the limit is {MAX_EVENTS:,}. "
            "Check that the column counts events, or read a part of the table."
        )
    for column, counts in zip(columns, values, strict=True):
        if len(counts) >= 20 and (np.diff(counts) >= 0).all() and len(np.unique(counts)) >= 10:
            warn_caller(
                f"The counts of {column.label} never fall. If they are running totals, give their increases."
            )
    return np.stack(values, 1).astype(np.int64).ravel()


def _without_groups(column: Column) -> Column:
    """Counts are whole, so 1,247 and 1.247 are both 1247. Only if every count ends in .000 are those decimals."""
    text = column.cells
    if isinstance(text, np.ndarray) or not text.may_hold(".,"):
        return column
    grouped = text.matches(r"^[1-9][0-9]{0,2}(?:[.,][0-9]{2})*(?:[.,][0-9]{3})+$")
    if (grouped != text.matches("[.,]")).any() or text.matches("^[0-9]+[.,]000$").all():
        return column
    return dataclasses.replace(column, cells=text.replace(".", "").replace(",", ""))


def are_even(gaps: np.ndarray) -> bool:
    """Whether most gaps between rows are alike. Weekends may be missing."""
    return len(gaps) > 0 and bool((np.abs(gaps / np.median(gaps) - 1) < EVEN).mean() >= 0.6)


def step_of(
    times: np.ndarray, paths: np.ndarray, counts: np.ndarray, unit: float | str
) -> tuple[float | None, float]:
    """The mean spacing of the rows, or None if they keep to none; and the share by which a step may differ."""
    order = np.lexsort((times, paths))
    gaps = np.diff(times[order])[np.diff(paths[order]) == 0]
    gaps = gaps[gaps > 0]
    if not len(gaps):
        raise HawkesError(
            "the counts all have one time, so the length of their step is not known. Add a row for the next step, "
            "with a count of 0."
        )
    for step, slack in _likely_steps(gaps, unit, sparse=bool(counts.all())):
        steps = np.rint(gaps / step)
        if steps.min() > 0 and (np.abs(gaps / step - steps) <= slack).all():
            if not counts.all() and steps.max() > 1:
                warn_caller(
                    f"{steps.sum() - len(steps):,.0f} steps have no row, though others have a count of 0. They "
                    "are taken as steps without events. If they were not observed, make each stretch a path."
                )
            return step, slack
    warn_caller(
        "The rows of counts are not evenly spaced, so their times are taken as exact. If they stand for steps, "
        "give each step one length."
    )
    return None, SLACK


def _likely_steps(gaps: np.ndarray, unit: float | str, sparse: bool) -> Iterator[tuple[float, float]]:
    """Each with the share of it by which a gap may be off."""

    def part_of_least(parts: int) -> float:
        return float(f"{gaps.sum() / np.rint(gaps / (gaps.min() / parts)).sum():.15g}")

    yield part_of_least(1), SLACK
    if units.is_duration(unit):
        for days, off in _CALENDAR:
            step = days * 86_400 / units.length_of(unit)
            if len(gaps) >= _FEWEST_WITH_GAPS or gaps.max() < 1.5 * step:
                yield step, off / days
    if gaps.max() / gaps.min() <= _MOST_UNEVEN:
        yield part_of_least(1), _MOST_UNEVEN - 1
    # Where rows with no events are left out, even the closest two may be several steps apart.
    yield from ((part_of_least(parts), SLACK) for parts in range(2, 13 if sparse else 2))


def check_whole_steps(times: np.ndarray, ends: np.ndarray, step: float, slack: float) -> None:
    """Nothing says which of a row's events lie on each side of a start or an end within its step."""
    for name, before in (("start", -times), ("end", ends - times)):
        if (cut := (before > SLACK * step) & (before < (1 - slack) * step)).any():
            raise HawkesError(
                f"{name} lies {before[np.argmax(cut)] / step:.3g} of the way through a step of the counts. Give "
                "the time at which a step begins; a row covers the step that follows its time."
            )
