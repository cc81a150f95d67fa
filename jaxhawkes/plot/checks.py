"""The panels of a check: residuals that are known already, and marks."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxhawkes.events import Events
from jaxhawkes.inference.fitting.bins import grid_step
from jaxhawkes.marks import Marks, ParetoMarks
from jaxhawkes.plot.axes import label_time
from jaxhawkes.plot.labels import MOST_TYPES, add_legend, of_types

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_QUANTILES = 400
_GRID_POINTS = 1000
_MOST_POINTS = 20_000


def draw_residuals(
    ax: "Axes", residuals: np.ndarray, types: np.ndarray, names: Sequence[str] | None, n_types: int
) -> None:
    groups, labels = _groups(residuals, types, names, n_types)
    points = [
        ax.plot(*quantile_pairs(residuals[group]), ".", color=f"C{j}", markersize=4)[0]
        for j, group in enumerate(groups)
    ]
    diagonal = ax.axline((0, 0), (1, 1), color="0.4", linewidth=1, zorder=1)
    ax.set(xlabel="quantile of Exp(1)", ylabel="residual", xlim=(0, None), ylim=(0, None))
    add_legend(ax, [*points, diagonal], [*labels, "perfect fit"])


def draw_counts_so_far(ax: "Axes", events: Events, residuals: np.ndarray) -> None:
    """Each type's count beside the sum of its residuals, which is the model's compensator at its last event.

    Several paths are laid end to end.
    """
    times, grid = _end_to_end(events), np.linspace(0, events.ends.sum(), _GRID_POINTS)
    groups, labels = _groups(residuals, events.types, events.names, events.n_types)
    lines = []
    for j, group in enumerate(groups):
        so_far = np.searchsorted(times[group], grid, side="right")
        lines += ax.plot(grid, so_far, color=f"C{j}", linewidth=1.5)
        expected = ax.plot(grid, np.append(0, np.cumsum(residuals[group]))[so_far], "k--", linewidth=0.8)
    ax.set(ylabel="events so far", xlim=(0, grid[-1]), ylim=(0, None))
    label_time(ax, events)
    add_legend(ax, [*lines, *expected], [*labels, "the model"])


def draw_marks_in_time(ax: "Axes", events: Events, law: Marks) -> None:
    assert events.marks is not None
    logarithmic = isinstance(law, ParetoMarks)
    draw_points(ax, _end_to_end(events), events.marks, events.types, events.n_types)
    ax.set(ylabel="mark", xlim=(0, events.ends.sum()), yscale="symlog" if logarithmic else "linear")
    label_time(ax, events)


def draw_points(ax: "Axes", x: np.ndarray, marks: np.ndarray, types: np.ndarray, n_types: int) -> None:
    """A dot for each event, which is large only for the rare great marks. Of very many, the small are thinned."""
    order = np.argsort(marks, kind="stable")
    rarity = -np.log1p(-np.arange(len(order)) / max(len(order), 1))
    drawn = (np.arange(len(order)) % (len(order) // _MOST_POINTS + 1) == 0) | (np.arange(len(order))[::-1] < 2000)
    sizes = (1.3 if len(order) > 1000 else 2.5) + 6 * (rarity / (rarity.max(initial=0) or 1)) ** 2
    rows = order[drawn]
    colors = "0.2" if n_types > MOST_TYPES else [f"C{j}" for j in types[rows]]
    ax.scatter(
        x[rows], marks[rows], sizes[drawn] ** 2, colors, alpha=0.6, linewidths=0, rasterized=len(rows) > 2000
    )


def draw_law_of_marks(ax: "Axes", events: Events, law: Marks) -> None:
    """The events beyond each mark. A catalogue that misses small events bends away from the law on the left."""
    assert events.marks is not None
    values, counts = np.unique(events.marks, return_counts=True)
    beyond = np.cumsum(counts[::-1])[::-1]
    drawn = (
        np.unique((np.log(beyond) * 40).astype(int), return_index=True)[1] if len(values) > 200 else slice(None)
    )
    handles, names = ax.plot(values[drawn], beyond[drawn], ".", color="C0"), ["seen"]
    if law.defines_method("cdf") and len(values):
        at = values[drawn] - grid_step(events.marks) / 2
        shares = np.broadcast_to(1 - np.asarray(law.cdf(at[:, None])), (len(at), events.n_types))
        handles += ax.plot(values[drawn], shares @ events.counts().sum(0), "k--", linewidth=0.8)
        names.append("the model")
    ax.set(xscale="symlog" if isinstance(law, ParetoMarks) else "linear", yscale="log", ylim=(0.5, None))
    ax.set(xlabel="mark", ylabel="events with that mark or more")
    add_legend(ax, handles, names)


def _end_to_end(events: Events) -> np.ndarray:
    return events.times + (np.cumsum(events.ends) - events.ends)[events.paths]


def quantile_pairs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles of Exp(1) and of `values`. Crowded ones are thinned, which leaves the whole tail."""
    expected = -np.log1p(-(np.arange(len(values)) + 0.5) / len(values))
    if len(values) <= _MOST_QUANTILES:
        return expected, np.sort(values)
    kept = np.unique((expected / expected[-1] * _MOST_QUANTILES).astype(int), return_index=True)[1]
    return expected[kept], np.sort(values)[kept]


def _groups(
    residuals: np.ndarray, types: np.ndarray, names: Sequence[str] | None, n_types: int
) -> tuple[list[np.ndarray], list[str]]:
    counted = ~np.isnan(residuals)
    if n_types > MOST_TYPES:
        return [counted], [f"all {n_types} types"]
    return [counted & (types == j) for j in range(n_types)], of_types(names, n_types)
