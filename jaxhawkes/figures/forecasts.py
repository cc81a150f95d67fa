"""The pictures of a forecast and of a backtest."""

from typing import TYPE_CHECKING

import numpy as np

from jaxhawkes.events import Events
from jaxhawkes.figures import axes

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
"""The quantiles that tables and pictures show."""
MOST_FANS = 4
_BANDS = ["median", "50% of paths", "95% of paths"]
_HEAVY = 8
"""Counts get a logarithmic axis if the greatest is this many times the usual one."""


def draw_forecast(
    figure: "Figure", past: Events, steps: np.ndarray, horizon: float, unit: float | str | None
) -> None:
    """`steps[path, step, fan]` are counts in equal steps of time, with a fan for each type or one for all."""
    names = axes.curve_names(past.names, past.n_types, MOST_FANS)
    panels = figure.subplots(len(names), sharex=True, squeeze=False)[:, 0]
    for j, ax in enumerate(panels):
        ago = past.times[past.types % len(names) == j] - past.horizon
        draw_fan(ax, ago, min(past.horizon, 2 * horizon), steps[:, :, j], horizon, f"C{j}")
        if past.n_types > 1 or past.names:
            ax.set_title(names[j], fontsize=10, parse_math=False, usetex=False)
    axes.add_dates(panels[0], past.clock, past.horizon, "top")
    now = past.clock.in_words(past.horizon).removeprefix("time ")
    panels[-1].set_xlabel(f"time since {now}{axes.in_brackets(unit)}", parse_math=False, usetex=False)


def draw_fan(ax: "Axes", past: np.ndarray, span: float, steps: np.ndarray, horizon: float, color: str) -> None:
    """The count over the last `span` before 0, and then the quantiles of the paths' counts `steps[path, step]`."""
    grid = np.linspace(-span, 0, axes.GRID_POINTS)
    so_far = np.searchsorted(past, grid, side="right") - np.searchsorted(past, -span)
    (seen,) = ax.plot(grid, so_far, color="0.15", linewidth=1.2, drawstyle="steps-post")
    counts = np.pad(steps.cumsum(1), ((0, 0), (1, 0))) + so_far[-1]
    points = np.quantile(counts, LEVELS, 0, method="inverted_cdf")
    bands = _draw_bands(ax, np.linspace(0, horizon, steps.shape[1] + 1), points, color, 1.5)
    ax.axvline(0, color="0.6", linewidth=0.6)
    ax.set(xlim=(-span, horizon), ylim=(0, 1.05 * points.max() + 0.5), ylabel="events so far")
    ax.locator_params(axis="y", integer=True)
    axes.add_legend(ax, [seen, *bands], ["observed", *_BANDS])


def draw_windows(ax: "Axes", starts: np.ndarray, horizon: float, points: np.ndarray, seen: np.ndarray) -> None:
    """Each window's quantiles `points[level, window]` under the count that was seen."""
    x, middles = np.column_stack([starts, starts + horizon]).ravel(), starts + horizon / 2
    bands = _draw_bands(ax, x, np.repeat(points, 2, 1), "C0", 1)
    held, size = (points[0] <= seen) & (seen <= points[-1]), 4 if len(seen) < 300 else 2
    dots = [
        ax.plot(middles[own], seen[own], marker, color=color, markersize=size, clip_on=False)[0]
        for own, marker, color in [(held, "o", "0.15"), (~held, "D", "C3")]
    ]
    top = max(seen.max(), points.max())
    if heavy := top > _HEAVY * (np.median(points[2]) + 1):
        axes.use_log_counts(ax, "y")
    else:
        ax.locator_params(axis="y", integer=True)
    bottom = min(seen.min(), points.min()) / 1.3 * heavy
    ax.set(xlim=(x[0], x[-1]), ylim=(bottom, (1.3 if heavy else 1.05) * top + 0.5))
    axes.add_legend(ax, [*dots, *bands], ["seen", "seen, outside 95%", *_BANDS])


def draw_ranks(ax: "Axes", ranks: np.ndarray) -> None:
    edges = np.linspace(0, 1, 6 if len(ranks) < 100 else 11)
    ax.hist(ranks, edges.tolist(), color="C0", alpha=0.6, edgecolor="white")
    ax.axhline(len(ranks) / (len(edges) - 1), color="0.15", linestyle="--", linewidth=1)
    ax.set(xlabel="rank of the count seen\n(level if the forecasts are right)", ylabel="windows", xlim=(0, 1))
    ax.locator_params(axis="y", integer=True)


def _draw_bands(ax: "Axes", x: np.ndarray, points: np.ndarray, color: str, linewidth: float) -> list["Artist"]:
    lowest, low, median, high, highest = points
    wide = ax.fill_between(x, lowest, highest, color=color, alpha=0.18, linewidth=0)
    narrow = ax.fill_between(x, low, high, color=color, alpha=0.35, linewidth=0)
    return [*ax.plot(x, median, color=color, linewidth=linewidth), narrow, wide]
