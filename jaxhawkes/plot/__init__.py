"""Pictures of paths, counts, the cost of tilting and the fit of a model.

Each function draws on `ax`, or on a new figure, and returns the Axes. They need matplotlib, which is imported
only when one of them is called.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxhawkes import likelihood, tilting
from jaxhawkes.backend.cache.programs import kept
from jaxhawkes.core.pytrees import as_duration, float_dtype
from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.likelihood.inputs import check_events, checked_marks, is_failed_path
from jaxhawkes.model import Hawkes
from jaxhawkes.plot.checks import draw_residuals
from jaxhawkes.plot.labels import MOST_TYPES, add_legend, of_types

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["complexity", "counts", "events", "residuals"]

_GRID_POINTS = 1000
_MOST_PEAKS = 2000
_MOST_TICKS = 2000
_MOST_BINS = 60


def events(
    model: Hawkes, times: Any, types: Any, horizon: Any = None, *, marks: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """The intensity λ_j(t) of each type on `[0, horizon]`, above a row of ticks for its events.

    Events before 0 excite but are not drawn. Without `horizon`, the picture ends just after the last event.
    A dot on a tick grows with the event's mark, and a dashed line is the baseline under a profile. With more than
    ten types it shows their total intensity.
    """
    times, types, marked = _known_events(model, times, types, marks)
    if horizon is None:
        horizon = 1.02 * times[times < np.inf].max(initial=0) or 1.0
    as_duration("horizon", horizon)
    horizon = float(horizon)
    inside = (times >= 0) & (times <= horizon)
    at = _times_that_show_jumps(times[inside], horizon)
    rates = np.asarray(likelihood.intensity(model, times.astype(at.dtype), types, at, **marked))
    pooled = model.n_types > MOST_TYPES
    curves = rates.sum(1, keepdims=True) if pooled else rates

    ax = _axes(ax)
    lines = [ax.plot(at, curve, color=f"C{j}", linewidth=1)[0] for j, curve in enumerate(curves.T)]
    if (np.isinf(np.asarray(model.kernel.density(0.0))) & (np.asarray(model.branching) > 0)).any():
        # The peaks are infinite, and would set the scale by how closely `at` follows an event.
        curves = curves[~np.isin(at, np.nextafter(times[inside].astype(at.dtype), np.inf))]
    top = 1.05 * curves.max() or 1.0
    row = top * min(0.06, 0.5 / model.n_types)
    for j in range(model.n_types):
        ticks = _distinct_ticks(times[inside & (types == j)], horizon)
        ax.vlines(ticks, -(j + 1.1) * row, -(j + 0.3) * row, color="0.2" if pooled else f"C{j}", linewidth=0.8)
    ax.axhline(0, color="0.6", linewidth=0.6)
    ax.set_yticks([tick for tick in ax.yaxis.get_major_locator().tick_values(0, top) if 0 <= tick <= top])
    ax.set(xlim=(0, horizon or 1.0), ylim=(-(model.n_types + 0.4) * row, top), xlabel="time")
    ax.set_ylabel("events by type, and intensity")
    labels = [f"all {model.n_types} types"] if pooled else of_types(model.names, model.n_types)
    if model.profile is not None:
        baselines = np.asarray(model.baseline) * np.asarray(model.profile.value(at))
        for j, curve in enumerate(baselines.sum(1)[None] if pooled else baselines.T):
            ax.plot(at, curve, "--", color=f"C{j}", linewidth=0.8)
        lines += ax.plot([], [], "--", color="0.3", linewidth=0.8)
        labels.append("baseline")
    if marked and inside.any():
        values = marked["marks"][inside]
        _draw_marks(ax, times[inside], -(types[inside] + 0.7) * row, values, None if pooled else types[inside])
        lines += ax.plot([], [], "o", color="0.3", alpha=0.5, markeredgewidth=0)
        labels.append(f"marks, {values.min():.3g} to {values.max():.3g}")
    add_legend(ax, lines, labels)
    return ax


def counts(counts: Any, *, names: Sequence[str] | None = None, ax: "Axes | None" = None) -> "Axes":
    """The distribution over paths of each type's number of events.

    `counts` is an `Events`, or has shape `(n_paths, d)`. With more than ten types it shows their total.
    """
    if callable(getattr(counts, "counts", None)):
        counts, names = counts.counts(), counts.names if names is None else names
    table = _checked_counts(counts)
    n_paths, d = table.shape
    if names is not None and (isinstance(names, str) or len(names) != d):
        raise HawkesError(f"names is {shown(names)}; it must list {d} names, one for each type.")
    labels = of_types(names, d)
    if d > MOST_TYPES:
        table, labels = table.sum(1, keepdims=True), [f"all {d} types"]

    ax = _axes(ax)
    steps = []
    # All types share their bins. These hold equally many whole numbers, as any others would draw a comb.
    low, high = (table.min(), table.max()) if n_paths else (0, 0)
    width = -(-(high - low + 1) // int(np.clip(np.sqrt(n_paths), 15, _MOST_BINS)))
    edges = low - 0.5 + width * np.arange((high - low) // width + 2)
    for j, column in enumerate(table.T):
        shares = np.bincount((column - low) // width, minlength=len(edges) - 1) / max(n_paths, 1)
        ax.stairs(shares, edges, color=f"C{j}", fill=True, alpha=0.1)
        steps.append(ax.stairs(shares, edges, color=f"C{j}", linewidth=1.3))
    ax.locator_params(axis="x", integer=True, min_n_ticks=1, nbins=7)
    ax.set_xlabel("events in a path" + (f", in bins of {width:,}" if width > 1 else ""))
    ax.set_ylabel(f"share of {n_paths:,} path{'s' * (n_paths != 1)}")
    ax.set_ylim(bottom=0)
    add_legend(ax, steps, labels)
    return ax


def complexity(model: Hawkes, *, ax: "Axes | None" = None) -> "Axes":
    """X(η), the mean work of `Tilted(eta)` when all types share η, with the point that `tune` finds.

    `tune` gives each type an η of its own, so its cost can lie below the curve; a bar then spans those η.
    """
    tuned = tilting.tune(model)
    cost = float(tuned.cost)
    proposing = (np.asarray(model.baseline) > 0) & np.asarray(model.branching).any(1)
    ax = _axes(ax)
    ax.set(xlabel="η", ylabel="X(η), mean draws for a path")
    if not proposing.any():
        ax.axhline(0)
        ax.text(0.5, 0.6, "No immigrant has offspring, so X(η) = 0.", ha="center", transform=ax.transAxes)
        return ax

    best = np.asarray(tuned.eta)[proposing]
    limit = float(np.asarray(tilting.max_tilt(model))[proposing].min())
    end = min(limit, 4 * best.max())
    # Cosine spacing crowds the points at both ends, where X climbs steeply.
    etas = (end * (1 - np.cos(np.linspace(0, np.pi, 122)[1:-1])) / 2).astype(float_dtype())
    costs = np.asarray(_costs(model, etas))
    top = 30 * max(cost, np.nanmin(costs))
    low, high = f"{best.min():.3g}", f"{best.max():.3g}"
    handles = [
        *ax.plot(etas, np.where(np.isfinite(costs), costs, np.nan), color="C0"),
        *ax.plot([best.min(), best.max()], [cost, cost], "o-", color="C3", markersize=5),
    ]
    labels = [
        "one η for all types",
        f"tuned: X = {cost:,.5g}\nη = {low if low == high else f'{low} to {high}'}",
    ]
    if end == limit:
        handles.append(ax.axvline(limit, color="0.4", linestyle="--", linewidth=1))
        labels.append(f"θ0 = {limit:.3g}")
    ax.set(yscale="log", xlim=(0, 1.04 * end), ylim=(cost / 1.5, top))
    ax.locator_params(axis="x", nbins=6)
    ax.locator_params(axis="y", subs=(1, 2, 5) if top < 1000 * cost else (1,))
    ax.yaxis.set_major_formatter("{x:,g}")
    ax.minorticks_off()
    add_legend(ax, handles, labels)
    return ax


def residuals(model: Hawkes, times: Any, types: Any, *, marks: Any = None, ax: "Axes | None" = None) -> "Axes":
    """Each type's residuals against the quantiles of Exp(1). Under the model they follow the diagonal.

    With more than ten types it pools them.
    """
    times, types, marked = _known_events(model, times, types, marks)
    with jax.debug_nans(False):  # An event before 0 has NaN for its residual.
        values = np.asarray(likelihood.residuals(model, times, types, **marked))
    ax = _axes(ax)
    draw_residuals(ax, values, types, model.names, model.n_types)
    return ax


@kept
def _costs(model: Hawkes, etas: jax.Array) -> jax.Array:
    return jax.lax.map(lambda eta: tilting.complexity(model, eta), etas)


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib, which comes with the plot extra: pip install "jaxhawkes[plot]".'
        ) from error
    return pyplot.subplots(figsize=(8, 4), layout="constrained")[1]


def _draw_marks(ax: "Axes", x: np.ndarray, y: np.ndarray, marks: np.ndarray, types: np.ndarray | None) -> None:
    """Dots whose width follows the mark; of very many, the greatest."""
    sizes = (3 + 11 * (marks - marks.min()) / (np.ptp(marks) or 1)) ** 2
    drawn = np.argsort(marks)[-_MOST_TICKS:]
    colors = "0.2" if types is None else [f"C{j}" for j in types[drawn]]
    ax.scatter(x[drawn], y[drawn], sizes[drawn], colors, alpha=0.5, linewidths=0, clip_on=False)


def _known_events(
    model: Hawkes, times: Any, types: Any, marks: Any
) -> tuple[np.ndarray, np.ndarray, dict[str, Any]]:
    """The last result holds the keyword `marks`, if the model has them."""
    times, types = check_events(model, times, types)
    marks = checked_marks(model, times, types, marks)
    times = np.asarray(times, np.float64)
    if is_failed_path(times):
        raise HawkesError("times are all NaN, as in a Path that is not ok; its status gives the remedy.")
    return times, np.asarray(types).astype(int), {} if marks is None else {"marks": np.asarray(marks)}


def _checked_counts(counts: Any) -> np.ndarray:
    try:
        table = np.asarray(counts)
    except ValueError:
        raise HawkesError("counts is ragged; it must have one row of d numbers for each path.") from None
    if table.ndim != 2 or table.shape[1] == 0 or table.dtype.kind not in "iuf":
        raise HawkesError(
            f"counts has shape {table.shape} and type {table.dtype}; "
            "it must be an Events, or numbers of shape (n_paths, d)."
        )
    bad = ~(np.isfinite(table) & (table >= 0) & (table == table.round()))
    if bad.any():
        i, j = np.argwhere(bad)[0]
        raise HawkesError(f"counts[{i}, {j}] is {table[i, j]:g}; it must be a whole number, not negative.")
    return table.astype(np.int64)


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
