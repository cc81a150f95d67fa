"""Pictures of one path under a model."""

from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxhawkes import likelihood
from jaxhawkes.core.pytrees import as_duration, float_dtype
from jaxhawkes.core.shapes import Nested
from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.inference.mark_ranges import widened
from jaxhawkes.inference.matching import match
from jaxhawkes.likelihood.inputs import Types, check_events, checked_marks, is_failed_path
from jaxhawkes.marks import ParetoMarks
from jaxhawkes.model import Hawkes
from jaxhawkes.plot.axes import axes_or_new, label_time
from jaxhawkes.plot.checks import draw_points, draw_residuals
from jaxhawkes.plot.labels import MOST_TYPES, add_legend, of_types

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID_POINTS = 1000
_MOST_PEAKS = 2000
_MOST_TICKS = 2000
_MOST_DOTS_IN_A_ROW = 150
_TALLEST_PEAK = 50
"""In usual intensities. Beyond it, and with many events, the scale is logarithmic."""


def events(
    model: Hawkes,
    times: "Nested | Events",
    types: Types = None,
    horizon: float | None = None,
    *,
    marks: "Nested | None" = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The intensity λ_j(t) of each type on `[0, horizon]`, above a row of ticks for its events.

    `times` may be an `Events`, whose last path is then drawn over its own dates. Events before 0 excite but are
    not drawn. Without `horizon`, the picture ends just after the last event. A dot on a tick grows with the
    event's mark; many marks get a panel of points instead. A dashed line is the baseline under a profile. With
    more than ten types it shows their total intensity.
    """
    if not isinstance(times, Events):
        return _draw_path(*_known_events(model, times, types, marks), horizon, 1.0, ax)
    with jax.enable_x64(True):
        matched = match(model, times[-1:])
        own, model = matched.on_given_clock(), widened(matched.model, matched.events)
        model = model._replace(
            profile=model.profile and model.profile.shifted_to(np.asarray(matched.events.origin))
        )
        known = _known_events(model, own.times, own.types, own.marks)
        ax = _draw_path(*known, own.horizon if horizon is None else horizon, matched.scale, ax)
    label_time(ax, own, matched.unit)
    return ax


def _draw_path(
    model: Hawkes,
    times: np.ndarray,
    types: np.ndarray,
    marks: np.ndarray | None,
    horizon: float | None,
    scale: float,
    ax: "Axes | None",
) -> "Axes":
    """One unit of the times is `scale` of the model's."""
    if horizon is None:
        horizon = 1.02 * times[times < np.inf].max(initial=0) or 1.0
    as_duration("horizon", horizon)
    horizon = float(horizon)
    inside = (times >= 0) & (times <= horizon)
    at = _times_that_show_jumps(times[inside], horizon)
    rates = (
        np.asarray(likelihood.intensity(model, (times * scale).astype(at.dtype), types, at * scale, marks=marks))
        * scale
    )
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
        row = top * min(0.06, 0.5 / model.n_types)
        for j in range(model.n_types):
            ticks = _distinct_ticks(times[inside & (types == j)], horizon)
            ax.vlines(ticks, -(j + 1.1) * row, -(j + 0.3) * row, color="0.2" if pooled else f"C{j}", linewidth=0.8)
        ax.axhline(0, color="0.6", linewidth=0.6)
        ax.set_yticks([tick for tick in ax.yaxis.get_major_locator().tick_values(0, top) if 0 <= tick <= top])
        ax.set(ylim=(-(model.n_types + 0.4) * row, top), ylabel="events by type, and intensity")
    ax.set(xlim=(0, horizon or 1.0), xlabel="time")
    labels = [f"all {model.n_types} types"] if pooled else of_types(model.names, model.n_types)
    if model.profile is not None:
        baselines = np.asarray(model.baseline) * np.asarray(model.profile.value(at * scale)) * scale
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


def residuals(
    model: Hawkes,
    times: Nested,
    types: Types,
    *,
    marks: "Nested | None" = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Each type's residuals against the quantiles of Exp(1). Under the model they follow the diagonal.

    With more than ten types it pools them.
    """
    model, times, types, marks = _known_events(model, times, types, marks)
    with jax.debug_nans(False):  # An event before 0 has NaN for its residual.
        values = np.asarray(likelihood.residuals(model, times, types, marks=marks))
    ax = axes_or_new(ax)
    draw_residuals(ax, values, types, model.names, model.n_types)
    return ax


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
    draw_points(panel, times, marks, types, model.n_types)
    panel.set(ylabel="mark", yscale="symlog" if isinstance(model.marks, ParetoMarks) else "linear")
    panel.tick_params(axis="x", bottom=False, labelbottom=False)


def _known_events(
    model: Hawkes, times: Nested, types: Types, marks: "Nested | None"
) -> tuple[Hawkes, np.ndarray, np.ndarray, np.ndarray | None]:
    """Also the model without its places, which gives the intensity over the whole plane."""
    model = model._replace(space=None) if isinstance(model, Hawkes) else model
    times, types = check_events(model, times, types)
    marks = checked_marks(model, times, types, marks)
    times = np.asarray(times, np.float64)
    if is_failed_path(times):
        raise HawkesError("times are all NaN, as in a Path that is not ok; its status gives the remedy.")
    return model, times, np.asarray(types).astype(int), None if marks is None else np.asarray(marks)


def _times_that_show_jumps(times: np.ndarray, horizon: float) -> np.ndarray:
    """A grid, and both sides of each event; of very many events, an evenly spread selection."""
    times = np.sort(times)[:: max(1, -(-len(times) // _MOST_PEAKS))].astype(float_dtype())
    grid = np.linspace(0, horizon, _GRID_POINTS, dtype=times.dtype)
    return np.unique(np.concatenate([grid, times, np.nextafter(times, np.inf)]))


def _distinct_ticks(times: np.ndarray, horizon: float) -> np.ndarray:
    """One event from each stretch that is too narrow to show two."""
    if len(times) <= _MOST_TICKS:
        return times
    return times[np.unique((times / (horizon or 1.0) * _MOST_TICKS).astype(int), return_index=True)[1]]
