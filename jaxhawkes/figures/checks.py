"""The panels of a check: the counts, the residuals, the marks and the links."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxhawkes.events import Events
from jaxhawkes.figures import axes
from jaxhawkes.figures.links import branching
from jaxhawkes.marks import Marks, ParetoMarks
from jaxhawkes.model import Hawkes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_QUANTILES = 400
_MOST_POINTS = 20_000


def draw_check(
    figure: "Figure", model: Hawkes, events: Events, residuals: np.ndarray, mark_step: float, by_step: bool
) -> None:
    """With `by_step`, a residual is its step's mean over its count."""
    grid = figure.add_gridspec(count_rows(model), 2)
    _draw_counts_so_far(figure.add_subplot(grid[0]), events, residuals)
    if by_step:
        _draw_ratios(figure.add_subplot(grid[1]), events, residuals)
    else:
        draw_residuals(figure.add_subplot(grid[1]), residuals, events.types, events.names, events.n_types)
    if model.marks is not None and events.marks is not None:
        ax, times = figure.add_subplot(grid[2]), axes.end_to_end(events, events.times, events.paths)
        draw_points(ax, times, events.marks, events.types, model)
        ax.set_xlim(0, events.ends.sum())
        axes.label_time(ax, events.clock, len(events))
        _draw_law_of_marks(figure.add_subplot(grid[3]), events, model.marks, mark_step)
    if model.n_types > 1:
        branching(model, ax=figure.add_subplot(grid[-1, 0]))


def count_rows(model: Hawkes) -> int:
    return 1 + (model.marks is not None) + (model.n_types > 1)


def draw_residuals(
    ax: "Axes", residuals: np.ndarray, types: np.ndarray, names: Sequence[str] | None, n_types: int
) -> None:
    groups, labels = _groups(residuals, types, n_types), axes.curve_names(names, n_types)
    points = [
        ax.plot(*quantile_pairs(residuals[group]), ".", color=f"C{j}", markersize=4)[0]
        for j, group in enumerate(groups)
    ]
    diagonal = ax.axline((0, 0), (1, 1), color="0.4", linewidth=1, zorder=1)
    ax.set(xlabel="quantile of Exp(1)", ylabel="residual", xlim=(0, None), ylim=(0, None))
    axes.add_legend(ax, [*points, diagonal], [*labels, "perfect fit"])


def draw_points(ax: "Axes", x: np.ndarray, marks: np.ndarray, types: np.ndarray, model: Hawkes) -> None:
    """A dot for each event, which is large only for the rare great marks. Of very many, the small are thinned."""
    order = np.argsort(marks, kind="stable")
    rarity = -np.log1p(-np.arange(len(order)) / max(len(order), 1))
    drawn = (np.arange(len(order)) % (len(order) // _MOST_POINTS + 1) == 0) | (np.arange(len(order))[::-1] < 2000)
    sizes = (1.3 if len(order) > 1000 else 2.5) + 6 * (rarity / (rarity.max(initial=0) or 1)) ** 2
    rows = order[drawn]
    colors = "0.2" if model.n_types > axes.MOST_TYPES else [f"C{j}" for j in types[rows]]
    ax.scatter(
        x[rows], marks[rows], sizes[drawn] ** 2, colors, alpha=0.6, linewidths=0, rasterized=len(rows) > 2000
    )
    ax.set(ylabel="mark", yscale=_scale_of(model.marks))


def _draw_counts_so_far(ax: "Axes", events: Events, residuals: np.ndarray) -> None:
    """Each type's count beside the sum of its residuals, which is the model's compensator at its last event.

    Several paths are laid end to end.
    """
    times = axes.end_to_end(events, events.times, events.paths)
    grid = np.linspace(0, events.ends.sum(), axes.GRID_POINTS)
    lines = []
    for j, group in enumerate(_groups(residuals, events.types, events.n_types)):
        so_far = np.searchsorted(times[group], grid, side="right")
        lines += ax.plot(grid, so_far, color=f"C{j}", linewidth=1.5)
        expected = ax.plot(grid, np.append(0, np.cumsum(residuals[group]))[so_far], "k--", linewidth=0.8)
    ax.set(ylabel="events so far", xlim=(0, grid[-1]), ylim=(0, None))
    axes.label_time(ax, events.clock, len(events))
    axes.add_legend(ax, [*lines, *expected], [*axes.curve_names(events.names, events.n_types), "the model"])


def _draw_ratios(ax: "Axes", events: Events, residuals: np.ndarray) -> None:
    rows = np.unique(np.nan_to_num(residuals), return_index=True)[1]  # The events of a step share theirs.
    rows = rows[residuals[rows] > 0]
    ax.plot(axes.end_to_end(events, events.times[rows], events.paths[rows]), 1 / residuals[rows], ".", color="C0")
    ax.axhline(1, color="0.4", linewidth=1)
    ax.set(ylabel="count over the model's mean", xlim=(0, events.ends.sum()), ylim=(0, None))
    axes.label_time(ax, events.clock, len(events))


def _draw_law_of_marks(ax: "Axes", events: Events, law: Marks, step: float) -> None:
    """The events beyond each mark. A catalogue that misses small events bends away from the law on the left."""
    assert events.marks is not None
    values, counts = np.unique(events.marks, return_counts=True)
    beyond = np.cumsum(counts[::-1])[::-1]
    drawn = (
        np.unique((np.log(beyond) * 40).astype(int), return_index=True)[1] if len(values) > 200 else slice(None)
    )
    handles, names = ax.plot(values[drawn], beyond[drawn], ".", color="C0"), ["seen"]
    if law.defines_method("cdf") and len(values):
        at = values[drawn] - step / 2
        shares = np.broadcast_to(1 - np.asarray(law.cdf(at[:, None])), (len(at), events.n_types))
        handles += ax.plot(
            values[drawn], shares @ np.bincount(events.types, minlength=events.n_types), "k--", linewidth=0.8
        )
        names.append("the model")
    ax.set(xscale=_scale_of(law), yscale="log", ylim=(0.5, None))
    ax.set(xlabel="mark", ylabel="events with that mark or more")
    axes.add_legend(ax, handles, names)


def quantile_pairs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles of Exp(1) and of `values`. Crowded ones are thinned, which leaves the whole tail."""
    expected = -np.log1p(-(np.arange(len(values)) + 0.5) / len(values))
    if len(values) <= _MOST_QUANTILES:
        return expected, np.sort(values)
    kept = np.unique((expected / expected[-1] * _MOST_QUANTILES).astype(int), return_index=True)[1]
    return expected[kept], np.sort(values)[kept]


def _scale_of(law: Marks | None) -> str:
    return "symlog" if isinstance(law, ParetoMarks) else "linear"


def _groups(residuals: np.ndarray, types: np.ndarray, n_types: int) -> list[np.ndarray]:
    counted = ~np.isnan(residuals)
    return [counted] if n_types > axes.MOST_TYPES else [counted & (types == j) for j in range(n_types)]
