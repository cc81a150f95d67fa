"""Pictures of residuals that are known already."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxhawkes.events import Events
from jaxhawkes.plot.labels import MOST_TYPES, add_legend, of_types

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_QUANTILES = 400
_GRID_POINTS = 1000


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
    times = events.times + events.horizon * np.repeat(np.arange(len(events)), np.diff(events.offsets))
    grid = np.linspace(0, events.horizon * len(events), _GRID_POINTS)
    groups, labels = _groups(residuals, events.types, events.names, events.n_types)
    lines = []
    for j, group in enumerate(groups):
        so_far = np.searchsorted(times[group], grid, side="right")
        lines += ax.plot(grid, so_far, color=f"C{j}", linewidth=1.5)
        expected = ax.plot(grid, np.append(0, np.cumsum(residuals[group]))[so_far], "k--", linewidth=0.8)
    unit = f" (unit: {events.unit})" if isinstance(events.unit, str) else ""
    ax.set_xlabel(f"time{unit}{', with the paths end to end' * (len(events) > 1)}", parse_math=False)
    ax.set(ylabel="events so far", xlim=(0, grid[-1]), ylim=(0, None))
    ax.locator_params(axis="x", nbins=5)
    add_legend(ax, [*lines, *expected], [*labels, "the model"])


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
