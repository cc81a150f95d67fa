"""Pictures of paths, counts, the cost of tilting and the fit of a model.

Each function draws on `ax`, or on a new figure, and returns the Axes. They need matplotlib, which is imported
only when one of them is called.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxhawkes import diagnostics, tilting
from jaxhawkes.core.pytrees import as_duration, float_dtype
from jaxhawkes.diagnostics.inputs import check_events, is_failed_path
from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["complexity", "counts", "events", "residuals"]

_MOST_TYPES = 10
"""Beyond this many, colours cannot tell types apart, so a picture pools them."""
_LONGEST_LABEL = 24
_GRID_POINTS = 1000
_MOST_PEAKS = 2000
_MOST_MARKS = 2000
_MOST_BINS = 60
_MOST_QUANTILES = 400


def events(model: Hawkes, times: Any, types: Any, horizon: Any = None, *, ax: "Axes | None" = None) -> "Axes":
    """The intensity λ_j(t) of each type on `[0, horizon]`, above a row of marks for its events.

    Events before 0 excite but are not drawn. Without `horizon`, the picture ends just after the last event.
    With more than ten types it shows their total intensity.
    """
    times, types = _known_events(model, times, types)
    if horizon is None:
        horizon = 1.02 * times[times < np.inf].max(initial=0) or 1.0
    as_duration("horizon", horizon)
    horizon = float(horizon)
    shown = (times >= 0) & (times <= horizon)
    at = _times_that_show_jumps(times[shown], horizon)
    rates = np.asarray(diagnostics.intensity(model, times.astype(at.dtype), types, at))
    pooled = model.n_types > _MOST_TYPES
    curves = rates.sum(1, keepdims=True) if pooled else rates

    ax = _axes(ax)
    lines = [ax.plot(at, curve, color=f"C{j}", linewidth=1)[0] for j, curve in enumerate(curves.T)]
    if (np.isinf(np.asarray(model.kernel.density(0.0))) & (np.asarray(model.branching) > 0)).any():
        # The peaks are infinite, and would set the scale by how closely `at` follows an event.
        curves = curves[~np.isin(at, np.nextafter(times[shown].astype(at.dtype), np.inf))]
    top = 1.05 * curves.max() or 1.0
    row = top * min(0.06, 0.5 / model.n_types)
    for j in range(model.n_types):
        marks = _distinct_marks(times[shown & (types == j)], horizon)
        ax.vlines(marks, -(j + 1.1) * row, -(j + 0.3) * row, color="0.2" if pooled else f"C{j}", linewidth=0.8)
    ax.axhline(0, color="0.6", linewidth=0.6)
    ax.set_yticks([tick for tick in ax.yaxis.get_major_locator().tick_values(0, top) if 0 <= tick <= top])
    ax.set(xlim=(0, horizon or 1.0), ylim=(-(model.n_types + 0.4) * row, top), xlabel="time")
    ax.set_ylabel("events by type, and intensity")
    _legend(ax, lines, [f"all {model.n_types} types"] if pooled else _labels(model.names, model.n_types))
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
        raise HawkesError(f"names is {names!r:.80}; it must list {d} names, one for each type.")
    labels = _labels(names, d)
    if d > _MOST_TYPES:
        table, labels = table.sum(1, keepdims=True), [f"all {d} types"]

    ax = _axes(ax)
    steps = []
    for j, column in enumerate(table.T):
        # Bins hold equally many whole numbers, as any others would draw a comb.
        low, high = (column.min(), column.max()) if n_paths else (0, 0)
        width = -(-(high - low + 1) // int(np.clip(np.sqrt(n_paths), 15, _MOST_BINS)))
        shares = np.bincount((column - low) // width, minlength=1) / (max(n_paths, 1) * width)
        edges = low - 0.5 + width * np.arange(len(shares) + 1)
        ax.stairs(shares, edges, color=f"C{j}", fill=True, alpha=0.1)
        steps.append(ax.stairs(shares, edges, color=f"C{j}", linewidth=1.3))
    ax.locator_params(axis="x", integer=True, min_n_ticks=1, nbins=7)
    ax.set(xlabel="events in a path", ylabel=f"probability, from {n_paths:,} path{'s' * (n_paths != 1)}")
    ax.set_ylim(bottom=0)
    _legend(ax, steps, labels)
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
    _legend(ax, handles, labels)
    return ax


def residuals(model: Hawkes, times: Any, types: Any, *, ax: "Axes | None" = None) -> "Axes":
    """Each type's residuals against the quantiles of Exp(1). Under the model they follow the diagonal.

    With more than ten types it pools them.
    """
    times, types = _known_events(model, times, types)
    values = np.asarray(diagnostics.residuals(model, times, types))
    if model.n_types > _MOST_TYPES:
        groups, labels = [values], [f"all {model.n_types} types"]
    else:
        groups = [values[types == j] for j in range(model.n_types)]
        labels = _labels(model.names, model.n_types)

    ax = _axes(ax)
    points = [
        ax.plot(*_quantile_pairs(group[~np.isnan(group)]), ".", color=f"C{j}", markersize=4)[0]
        for j, group in enumerate(groups)
    ]
    diagonal = ax.axline((0, 0), (1, 1), color="0.4", linewidth=1, zorder=1)
    ax.set(xlabel="quantile of Exp(1)", ylabel="residual", xlim=(0, None), ylim=(0, None))
    _legend(ax, [*points, diagonal], [*labels, "perfect fit"])
    return ax


@jax.jit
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


def _labels(names: Sequence[str] | None, n_types: int) -> list[str]:
    if names is None:
        return [f"type {j}" for j in range(n_types)]
    # Long names often differ only at the end, so it is the middle that goes.
    half = _LONGEST_LABEL // 2
    return [name if len(name) <= _LONGEST_LABEL else f"{name[:half]}…{name[-half:]}" for name in map(str, names)]


def _legend(ax: "Axes", handles: Sequence[Any], labels: Sequence[str]) -> None:
    """A legend beside the Axes, whose labels are shown as they are."""
    # Labels are set afterwards: matplotlib drops one that starts with "_", and reads "$" as mathematics.
    legend = ax.legend(handles, ["-"] * len(labels), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False, usetex=False)


def _known_events(model: Hawkes, times: Any, types: Any) -> tuple[np.ndarray, np.ndarray]:
    check_events(model, times, types)
    times = np.asarray(times, np.float64)
    if is_failed_path(times):
        raise HawkesError("times are all NaN, as in a Path that is not ok; its status gives the remedy.")
    return times, np.asarray(types)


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


def _distinct_marks(times: np.ndarray, horizon: float) -> np.ndarray:
    """One event from each stretch that is too narrow to show two."""
    if len(times) <= _MOST_MARKS:
        return times
    return times[np.unique((times / (horizon or 1.0) * _MOST_MARKS).astype(int), return_index=True)[1]]


def _quantile_pairs(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The quantiles of Exp(1) and of `values`. Crowded ones are thinned, which leaves the whole tail."""
    expected = -np.log1p(-(np.arange(len(values)) + 0.5) / len(values))
    if len(values) <= _MOST_QUANTILES:
        return expected, np.sort(values)
    kept = np.unique((expected / expected[-1] * _MOST_QUANTILES).astype(int), return_index=True)[1]
    return expected[kept], np.sort(values)[kept]
