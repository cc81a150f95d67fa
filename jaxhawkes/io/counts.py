"""Tables of counts, in which a row stands for the events of one step of time."""

import numpy as np

from jaxhawkes.errors import HawkesError, warn_caller
from jaxhawkes.io import numerals
from jaxhawkes.io.columns import Column

MAX_EVENTS = 10**8
SLACK = 1e-3
"""The share of a step by which a row's time may be off, as when its digits were rounded."""
_MOST_UNEVEN = 1.15
"""Months have 28 to 31 days, and a day with a change of the clocks has 23 or 25 hours."""
_RULE = "a count must be a whole number from 0. Mend it, or delete that row."


def read(columns: list[Column]) -> np.ndarray:
    """A row's counts follow one another."""
    values = [numerals.numbers(column, _RULE) for column in columns]
    for column, counts in zip(columns, values, strict=True):
        column.require((counts >= 0) & (counts == np.floor(counts)), _RULE)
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


def step_of(times: np.ndarray, paths: np.ndarray, counts: np.ndarray, unit: float | str) -> float | None:
    """The spacing of the rows, or None if they keep to none."""
    order = np.lexsort((times, paths))
    gaps = np.diff(times[order])[np.diff(paths[order]) == 0]
    gaps = gaps[gaps > 0]
    if not len(gaps):
        raise HawkesError(
            "the counts all have one time, so the length of their step is not known. Add a row for the next step, "
            "with a count of 0."
        )
    least, greatest = gaps.min(), gaps.max()
    if 1 + SLACK < greatest / least <= _MOST_UNEVEN:
        warn_caller(
            f"The steps of the counts are from {least:g} to {greatest:g} long, in a unit of {unit}. Each event is "
            f"taken to lie within {least:g} of its row's time."
        )
        return float(least)
    # Where rows with no events are left out, even the closest two may be several steps apart.
    for parts in range(1, 13 if counts.all() else 2):
        steps = np.rint(gaps / (least / parts))
        step = float(f"{gaps.sum() / steps.sum():.15g}")
        if (np.abs(gaps / step - steps) <= SLACK).all():
            if not counts.all() and steps.max() > 1:
                warn_caller(
                    f"{steps.sum() - len(steps):,.0f} steps have no row, though others have a count of 0. They "
                    "are taken as steps without events. If they were not observed, make each stretch a path."
                )
            return step
    warn_caller(
        "The rows of counts are not evenly spaced, so their times are taken as exact. If they stand for steps, "
        "give each step one length."
    )
    return None


def check_whole_steps(times: np.ndarray, ends: np.ndarray, step: float) -> None:
    """Nothing says which of a row's events lie on each side of a start or an end within its step."""
    for name, before in (("start", -times), ("end", ends - times)):
        if (cut := (before > SLACK * step) & (before < (1 - SLACK) * step)).any():
            raise HawkesError(
                f"{name} lies {before[np.argmax(cut)] / step:.3g} of the way through a step of the counts. Give "
                "the time at which a step begins; a row covers the step that follows its time."
            )
