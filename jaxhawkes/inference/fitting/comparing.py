"""`initial="auto"`: the family of kernel with the lowest AIC."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxhawkes.inference.fitting import starts, temporal
from jaxhawkes.inference.fitting.result import Compared
from jaxhawkes.inference.fitting.task import Found, Task

_GAMMA_REACH = 750
"""The delays, in mean delays, after which its density underflows."""
_MOST_PAIRS = 2e6


class Comparison(NamedTuple):
    family: str
    found: Found
    rows: tuple[Compared, ...]


def compare(task: Task, search: Callable[[Task], Found] = temporal.search) -> Comparison:
    """A search that has converged goes before any that has not."""
    found: dict[str, Found] = {}
    rows, notes = [], []
    for family in starts.KERNELS:
        if family == "gamma" and _pairs_in_reach(task, found["exponential"]) > _MOST_PAIRS:
            notes.append('The family "gamma" was not tried, as it is slow for so many events.')
            continue
        found[family] = own = search(task._replace(initial=family))
        value, n = own.objective.evaluate(own.model)[1], own.objective.parameters.n_effective
        rows.append(Compared(family, value, n, 2 * n - 2 * value, bool(own.minimum.converged)))
    best = min(rows, key=lambda row: (not row.converged, row.aic)).family
    chosen = found[best]._replace(notes=(*found[best].notes, *notes))
    return Comparison(best, chosen, tuple(sorted(rows, key=lambda row: row.aic)))


def _pairs_in_reach(task: Task, exponential: Found) -> float:
    data, reach = task.data, _GAMMA_REACH * temporal.mean_delay(exponential.model)
    return float((np.bincount(data.paths).astype(float) ** 2).sum()) * min(reach / data.end, 0.5)
