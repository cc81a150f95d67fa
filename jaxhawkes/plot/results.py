"""The pictures of a check, a forecast and a backtest."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxhawkes.events import Events
from jaxhawkes.inference import wording
from jaxhawkes.inference.backtesting import Backtest
from jaxhawkes.inference.checking import Check
from jaxhawkes.inference.forecast_result import Forecast
from jaxhawkes.model import Hawkes
from jaxhawkes.plot import axes, checks, fans, labels, links, maps

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FAN_STEPS, _MOST_FANS = 50, 4
_HEAVY = 8
"""Counts get a logarithmic axis if the greatest is this many times the usual one."""


def draw_together(figure: "Figure", results: Sequence[Check | Forecast | Backtest]) -> None:
    """One above the other, on a figure that takes the size which they need."""
    widths, heights = zip(*map(_size, results), strict=True)
    figure.set_size_inches(max(widths), sum(heights))
    parts = figure.subfigures(len(results), height_ratios=heights, squeeze=False)[:, 0]
    for result, part in zip(results, parts, strict=True):
        result.plot(part)


def draw_maps(
    figure: "Figure", model: Hawkes, events: Events, chances: np.ndarray | None, forecast: Forecast | None
) -> None:
    """The events, by their chance of being immigrants if that is known; the background; and any forecast."""
    assert model.space is not None
    figure.set_size_inches(5.5 * (n := 2 + (forecast is not None)), 5)
    panels = figure.subplots(1, n)
    maps.event_map(events, region=np.asarray(model.space.region), chances=chances, ax=panels[0])
    maps.background_map(model, ax=panels[1])
    if forecast is not None:
        forecast.plot_map(ax=panels[2])


def draw_check(check: Check, residuals: np.ndarray, figure: "Figure | None") -> "Figure":
    """`residuals` belong to `check.events`."""
    model, events, n = check.model, check.events, _panels_of_check(check.model)
    figure = axes.figure_or_new(figure, *_size(check))
    grid = figure.add_gridspec(-(-n // 2), 2)
    panels = iter([figure.add_subplot(grid[k]) for k in range(n)])
    checks.draw_counts_so_far(next(panels), events, residuals)
    checks.draw_residuals(next(panels), residuals, events.types, events.names, events.n_types)
    if model.marks is not None:
        checks.draw_marks_in_time(next(panels), events, model.marks)
        checks.draw_law_of_marks(next(panels), events, model.marks)
    if model.n_types > 1:
        links.branching(model, ax=next(panels))
    return figure


def draw_forecast(
    forecast: Forecast, count: Callable[[int, bool], np.ndarray], figure: "Figure | None"
) -> "Figure":
    """`count(steps, pooled)` gives `[path, step, type]`."""
    model, past, horizon, n_fans = forecast.model, forecast.past, forecast.horizon, _n_fans(forecast.model)
    figure = axes.figure_or_new(figure, *_size(forecast))
    steps = count(_FAN_STEPS, n_fans != model.n_types)
    names = labels.of_types(model.names, n_fans) if n_fans == model.n_types else [f"all {model.n_types} types"]
    panels = figure.subplots(n_fans, sharex=True, squeeze=False)[:, 0]
    for j, ax in enumerate(panels):
        ago = past.times[past.types % n_fans == j] - past.horizon
        fans.draw_fan(ax, ago, min(past.horizon, 2 * horizon), steps[:, :, j], horizon, f"C{j}")
        if model.n_types > 1 or model.names:
            ax.set_title(names[j], fontsize=10, parse_math=False, usetex=False)
    axes.add_dates(panels[0], past, past.horizon, "top")
    now = wording.moment(past, past.horizon).removeprefix("time ")
    panels[-1].set_xlabel(f"time since {now}{axes.in_brackets(forecast.unit)}", parse_math=False, usetex=False)
    return figure


def draw_backtest(backtest: Backtest, figure: "Figure | None") -> "Figure":
    """Of all types together."""
    total, figure = backtest.total(), axes.figure_or_new(figure, *_size(backtest))
    left, right = figure.subplots(1, 2, width_ratios=[3.5, 1])
    _draw_windows(left, total)
    edges = np.linspace(0, 1, 6 if len(total.starts) < 100 else 11)
    right.hist(total.ranks[:, 0], edges.tolist(), color="C0", alpha=0.6, edgecolor="white")
    right.axhline(len(total.starts) / (len(edges) - 1), color="0.15", linestyle="--", linewidth=1)
    right.set(xlabel="rank of the count seen\n(level if the forecasts are right)", ylabel="windows", xlim=(0, 1))
    right.locator_params(axis="y", integer=True)
    return figure


def _draw_windows(ax: "Axes", total: Backtest) -> None:
    starts = total.starts + (np.cumsum(total.events.ends) - total.events.ends)[total.paths]
    x = np.column_stack([starts, starts + total.horizon]).ravel()
    points, seen = total.quantiles()[:, :, 0], total.seen[:, 0]
    lowest, low, median, high, highest = np.repeat(points, 2, 1)
    wide = ax.fill_between(x, lowest, highest, color="C0", alpha=0.18, linewidth=0)
    narrow = ax.fill_between(x, low, high, color="C0", alpha=0.35, linewidth=0)
    (middle,) = ax.plot(x, median, color="C0", linewidth=1)
    held, size = (points[0] <= seen) & (seen <= points[-1]), 4 if len(seen) < 300 else 2
    dots = [
        ax.plot((starts + total.horizon / 2)[own], seen[own], marker, color=color, markersize=size, clip_on=False)[
            0
        ]
        for own, marker, color in [(held, "o", "0.15"), (~held, "D", "C3")]
    ]
    top = max(seen.max(), highest.max())
    if heavy := top > _HEAVY * (np.median(points[2]) + 1):
        axes.use_log_counts(ax, "y")
    else:
        ax.locator_params(axis="y", integer=True)
    bottom = min(seen.min(), lowest.min()) / 1.3 * heavy
    ax.set(xlim=(x[0], x[-1]), ylim=(bottom, (1.3 if heavy else 1.05) * top + 0.5))
    ax.set_ylabel(f"events in {wording.length(total.horizon, total.unit)}", parse_math=False, usetex=False)
    axes.label_time(ax, total.events, total.unit)
    names = ["seen", "seen, outside 95%", "median", "50% of paths", "95% of paths"]
    labels.add_legend(ax, [*dots, middle, narrow, wide], names)


def _size(result: Check | Forecast | Backtest) -> tuple[float, float]:
    if isinstance(result, Check):
        return 12, 3.8 * -(-_panels_of_check(result.model) // 2)
    return (9, 1.8 + 2.2 * _n_fans(result.model)) if isinstance(result, Forecast) else (12, 4)


def _panels_of_check(model: Hawkes) -> int:
    return 2 + 2 * (model.marks is not None) + (model.n_types > 1)


def _n_fans(model: Hawkes) -> int:
    return model.n_types if model.n_types <= _MOST_FANS else 1
