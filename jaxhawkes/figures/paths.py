"""The intensity of one path under a model, above its events."""

from typing import TYPE_CHECKING

import numpy as np

from jaxhawkes import likelihood
from jaxhawkes.core.pytrees import as_duration, float_dtype
from jaxhawkes.figures.axes import GRID_POINTS, MOST_ROWS, MOST_TYPES, add_legend, axes_or_new, curve_names
from jaxhawkes.figures.checks import draw_points
from jaxhawkes.model import Hawkes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PEAKS = 2000
_MOST_TICKS = 2000
_MOST_DOTS = 10_000
_MOST_BINS = 200
_MOST_DOTS_IN_A_ROW = 150
_TALLEST_PEAK = 50
"""In usual intensities. Beyond it, and with many events, the scale is logarithmic."""


def draw_path(
    model: Hawkes,
    times: np.ndarray,
    types: np.ndarray,
    marks: np.ndarray | None,
    horizon: float | None,
    scale: float,
    ax: "Axes | None",
) -> "Axes":
    """One unit of the times is `scale` of the model's."""
    horizon = _horizon_for(times, horizon)
    inside = (times >= 0) & (times <= horizon)
    at = _times_that_show_jumps(times[inside], horizon)
    in_model_unit = (times * scale).astype(at.dtype)
    rates = np.asarray(likelihood.intensity(model, in_model_unit, types, at * scale, marks=marks)) * scale
    pooled = model.n_types > MOST_TYPES
    curves = rates.sum(1, keepdims=True) if pooled else rates

    ax = axes_or_new(ax)
    lines = [ax.plot(at, curve, color=f"C{j}", linewidth=1)[0] for j, curve in enumerate(curves.T)]
    if (np.isinf(np.asarray(model.kernel.density(0.0))) & (np.asarray(model.branching) > 0)).any():
        # The peaks are infinite, and would set the scale by how closely `at` follows an event.
        curves = curves[~np.isin(at, np.nextafter(times[inside].astype(at.dtype), np.inf))]
    top = 1.05 * curves.max() or 1.0
    usual = float(np.median(curves.max(1)))
    if inside.sum() > _MOST_DOTS_IN_A_ROW and (marks is not None or top > _TALLEST_PEAK * usual > 0):
        _draw_crowd(ax, times[inside], types[inside], None if marks is None else marks[inside], model, curves)
        marks = None
    else:
        row = _draw_rows(ax, times[inside], types[inside], model.n_types, horizon, top)
    ax.set(xlim=(0, horizon or 1.0), xlabel="time")
    labels = curve_names(model.names, model.n_types)
    if not model.immigrants.is_constant:
        baselines = np.asarray(model.immigrants.rates(at * scale)) * scale
        for j, curve in enumerate(baselines.sum(1)[None] if pooled else baselines.T):
            ax.plot(at, curve, "--", color=f"C{j}", linewidth=0.8)
        lines += ax.plot([], [], "--", color="0.3", linewidth=0.8)
        labels.append("baseline")
    if marks is not None and inside.any():
        values = marks[inside]
        _draw_marks(ax, times[inside], -(types[inside] + 0.7) * row, values, None if pooled else types[inside])
        lines += ax.plot([], [], "o", color="0.3", alpha=0.5, markeredgewidth=0)
        labels.append(f"marks, {values.min():.3g} to {values.max():.3g}")
    add_legend(ax, lines, labels)
    return ax


def draw_network(
    times: np.ndarray, types: np.ndarray, n_types: int, horizon: float | None, ax: "Axes | None"
) -> "Axes":
    """The counted rate in place of the intensity, which would take a number for each time and type."""
    horizon = _horizon_for(times, horizon)
    inside = (times >= 0) & (times <= horizon)
    n_bins = int(np.clip(np.sqrt(inside.sum()), 1, _MOST_BINS))
    counts, edges = np.histogram(times[inside], n_bins, (0, horizon or 1.0))
    ax, rates = axes_or_new(ax), counts / np.diff(edges)
    steps, top = ax.stairs(rates, edges, baseline=None, color="C0"), 1.05 * rates.max() or 1.0
    _draw_rows(ax, times[inside], types[inside], n_types, horizon, top)
    ax.set(xlim=(0, edges[-1]), xlabel="time", ylabel="events by type, and their rate")
    add_legend(ax, [steps], curve_names(None, n_types))
    return ax


def _horizon_for(times: np.ndarray, horizon: float | None) -> float:
    if horizon is None:
        horizon = 1.02 * times[times < np.inf].max(initial=0) or 1.0
    as_duration("horizon", horizon)
    return float(horizon)


def _draw_rows(
    ax: "Axes", times: np.ndarray, types: np.ndarray, n_types: int, horizon: float, top: float
) -> float:
    """A row of ticks for each type, below a curve that reaches `top`. Returns the height of a row."""
    row = top * min(0.06, 0.5 / n_types)
    if n_types > MOST_ROWS:
        drawn = slice(None, None, 1 + len(times) // _MOST_DOTS)
        ax.plot(times[drawn], -(types[drawn] + 0.7) * row, ".", color="0.2", markersize=2, mew=0, rasterized=True)
    else:
        for j in range(n_types):
            ticks, color = _distinct_ticks(times[types == j], horizon), "0.2" if n_types > MOST_TYPES else f"C{j}"
            ax.vlines(ticks, -(j + 1.1) * row, -(j + 0.3) * row, color=color, linewidth=0.8)
    ax.axhline(0, color="0.6", linewidth=0.6)
    ax.set_yticks([tick for tick in ax.yaxis.get_major_locator().tick_values(0, top) if 0 <= tick <= top])
    ax.set(ylim=(-(n_types + 0.4) * row, top), ylabel="events by type, and intensity")
    return row


def _draw_marks(ax: "Axes", x: np.ndarray, y: np.ndarray, marks: np.ndarray, types: np.ndarray | None) -> None:
    """Dots whose width follows the mark; of very many, the greatest."""
    sizes = (3 + 11 * (marks - marks.min()) / (np.ptp(marks) or 1)) ** 2
    drawn = np.argsort(marks)[-_MOST_TICKS:]
    colors = "0.2" if types is None else [f"C{j}" for j in types[drawn]]
    ax.scatter(x[drawn], y[drawn], sizes[drawn], colors, alpha=0.5, linewidths=0, clip_on=False)


def _draw_crowd(
    ax: "Axes", times: np.ndarray, types: np.ndarray, marks: np.ndarray | None, model: Hawkes, curves: np.ndarray
) -> None:
    """So many ticks would be a solid band. The intensity gets the upper half, and the marks' points the lower."""
    top = curves.max()
    for line in ax.lines[-curves.shape[1] :]:
        line.set_linewidth(0.3)
    bottom = max(curves[curves > 0].min(initial=top), top / 1e8) / 1.5
    ax.set(yscale="log", ylim=(bottom if marks is None else bottom * bottom / top, 1.5 * top))
    ax.set_ylabel("intensity", loc="center" if marks is None else "top")
    if marks is None:
        return
    ax.set_yticks([tick for tick in ax.get_yticks() if bottom <= tick <= top])
    ax.minorticks_off()
    panel = ax.inset_axes((0, 0, 1, 0.46), sharex=ax)
    draw_points(panel, times, marks, types, model)
    panel.tick_params(axis="x", bottom=False, labelbottom=False)


def _times_that_show_jumps(times: np.ndarray, horizon: float) -> np.ndarray:
    """A grid, and both sides of each event; of very many events, an evenly spread selection."""
    times = np.sort(times)[:: max(1, -(-len(times) // _MOST_PEAKS))].astype(float_dtype())
    grid = np.linspace(0, horizon, GRID_POINTS, dtype=times.dtype)
    return np.unique(np.concatenate([grid, times, np.nextafter(times, np.inf)]))


def _distinct_ticks(times: np.ndarray, horizon: float) -> np.ndarray:
    """One event from each stretch that is too narrow to show two."""
    if len(times) <= _MOST_TICKS:
        return times
    return times[np.unique((times / (horizon or 1.0) * _MOST_TICKS).astype(int), return_index=True)[1]]
