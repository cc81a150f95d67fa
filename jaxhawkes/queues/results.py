"""What the samplers of a queue return."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxhawkes.clock import units
from jaxhawkes.core.status import Status
from jaxhawkes.core.text import plural, table, type_labels
from jaxhawkes.errors import HawkesError, quote

_LEVELS = (0.5, 0.9, 0.99)


class Queue(NamedTuple):
    """One draw, in arrays of length `capacity`. Unless `ok`, every float is NaN and every type and count -1."""

    workload: Array
    """The service that is still owed at time 0."""
    customers: Array
    """How many of each type wait or are served at time 0."""
    times: Array
    """The arrivals, ascending and padded with `+inf`. Those of the busy period at 0 have negative times."""
    types: Array
    """Padded with -1."""
    services: Array
    waits: Array
    """Until service begins. These two are padded with 0."""
    size: Array
    ok: Array
    status: Status


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Queues:
    """Independent draws, with the fields of a `Queue` in NumPy and without padding.

    `workload` and `customers` have a row for each draw. The arrivals of draw i are `offsets[i]:offsets[i + 1]`.
    Only those from time 0 on are typical customers: an earlier one is there because its busy period lasted.
    """

    workload: np.ndarray
    customers: np.ndarray
    times: np.ndarray
    types: np.ndarray
    services: np.ndarray
    waits: np.ndarray
    offsets: np.ndarray
    load: float
    """The mean work that arrives in unit time."""
    servers: float
    horizon: float
    names: tuple[str, ...] | None
    unit: str | float | None

    def __len__(self) -> int:
        return len(self.workload)

    def mean_wait(self, type: int | None = None) -> tuple[float, float]:
        """The mean wait of a customer, or of one of this type; and its standard error."""
        paths, waits = self._in_window(type)
        return _mean(paths, waits, len(self))

    def wait_quantile(self, level: float, type: int | None = None) -> tuple[float, float]:
        """The wait that this share of the customers do not exceed, and its standard error by Woodruff's method."""
        paths, waits = self._in_window(type)
        if not len(waits):
            return math.nan, math.nan
        value = np.quantile(waits, level)
        error = _mean(paths, waits <= value, len(self))[1]
        if math.isnan(error):
            return float(value), math.nan
        low, high = np.quantile(waits, np.clip([level - error, level + error], 0, 1))
        return float(value), float(high - low) / 2

    def _in_window(self, type: int | None) -> tuple[np.ndarray, np.ndarray]:
        if type not in (None, *range(self.customers.shape[1])):
            raise HawkesError(
                f"type is {quote(type)}; it must be a number from 0 to {self.customers.shape[1] - 1}."
            )
        chosen = (self.times >= 0) if type is None else (self.times >= 0) & (self.types == type)
        return np.repeat(np.arange(len(self)), np.diff(self.offsets))[chosen], self.waits[chosen]

    def __repr__(self) -> str:
        def at_zero(values: np.ndarray) -> str:
            return _with_error(*_mean(np.arange(len(self)), values, len(self)))

        def row(label: str, type: int | None) -> list[str]:
            cells = [label, at_zero(self.customers.sum(1) if type is None else self.customers[:, type])]
            if has_waits:
                waits = [self.mean_wait(type), *(self.wait_quantile(level, type) for level in _LEVELS)]
                cells += [_with_error(*wait) for wait in waits]
            return cells

        has_waits, n_types = self.servers == 1 and self.horizon > 0, self.customers.shape[1]
        header = ["type", "customers"] + [
            "mean wait",
            *(f"{level:.0%} wait up to" for level in _LEVELS),
        ] * has_waits
        labels = type_labels(self.names, n_types) if n_types > 1 else []
        unit = "" if self.unit in (None, 1) else f" Unit of time: {units.in_words(self.unit)}."
        return (
            f"{'One server' if self.servers == 1 else 'Infinitely many servers'} at a load of {self.load:.4g}: "
            f"{plural(len(self), 'exact draw')} of the steady state on [0, {self.horizon:.4g}].{unit}\n"
            f"The system is empty for a share of {at_zero(self.customers.sum(1) == 0)}, and its mean workload is "
            f"{at_zero(self.workload)}.\n\n{table(header, [*map(row, labels, range(n_types)), row('all', None)])}"
        )


def _mean(paths: np.ndarray, values: np.ndarray, n_paths: int) -> tuple[float, float]:
    """The mean and its standard error, for values that are independent only from path to path."""
    if not len(values):
        return math.nan, math.nan
    mean = values.mean(dtype=np.float64)
    if paths[0] == paths[-1]:
        return float(mean), math.nan
    squares = np.square(np.bincount(paths, values - mean)).sum()
    return float(mean), math.sqrt(squares * n_paths / (n_paths - 1)) / len(values)


def _with_error(value: float, error: float) -> str:
    if not error > 0:
        return "-" if math.isnan(value) else f"{value:.4g}"
    digits = max(1 - math.floor(math.log10(error)), 0)
    return f"{value:,.{digits}f} ± {error:,.{digits}f}"
