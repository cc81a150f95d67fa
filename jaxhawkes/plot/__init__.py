"""Pictures of paths, counts, the cost of tilting and the fit of a model.

Each function draws on `ax`, or on a new figure, and returns the Axes. They need matplotlib, which is imported
only when one of them is called.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxhawkes import tilting
from jaxhawkes.backend.cache.programs import kept
from jaxhawkes.core.pytrees import float_dtype
from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.events import Events
from jaxhawkes.model import Hawkes
from jaxhawkes.plot.axes import axes_or_new, use_log_counts
from jaxhawkes.plot.labels import MOST_TYPES, add_legend, of_types
from jaxhawkes.plot.links import branching
from jaxhawkes.plot.maps import background_map, event_map, forecast_map
from jaxhawkes.plot.paths import events, residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "background_map",
    "branching",
    "complexity",
    "counts",
    "event_map",
    "events",
    "forecast_map",
    "residuals",
]

_MOST_BINS = 60
_HEAVY = 10
"""A tail is heavy if the counts span this many times the range of the lower nine tenths."""


def counts(counts: Events | ArrayLike, *, names: Sequence[str] | None = None, ax: "Axes | None" = None) -> "Axes":
    """The distribution over paths of each type's number of events.

    `counts` is an `Events`, or has shape `(n_paths, d)`. With more than ten types it shows their total. A heavy
    tail gets bins that widen, on a logarithmic axis.
    """
    if isinstance(counts, Events):
        names, counts = counts.names if names is None else names, counts.counts()
    table = _checked_counts(counts)
    n_paths, d = table.shape
    if names is not None and (isinstance(names, str) or len(names) != d):
        raise HawkesError(f"names is {shown(names)}; it must list {d} names, one for each type.")
    labels = of_types(names, d)
    if d > MOST_TYPES:
        table, labels = table.sum(1, keepdims=True), [f"all {d} types"]

    ax = axes_or_new(ax)
    steps = []
    # All types share their bins. These hold equally many whole numbers, as any others would draw a comb.
    low, high = (table.min(), table.max()) if n_paths else (0, 0)
    width = -(-(high - low + 1) // int(np.clip(np.sqrt(n_paths), 15, _MOST_BINS)))
    edges = low - 0.5 + width * np.arange((high - low) // width + 2)
    heavy = width > 1 and high - low > _HEAVY * (np.quantile(table, 0.9) - low + 1)
    if heavy:
        edges = np.unique(np.ceil(np.geomspace(low + 1, high + 2, _MOST_BINS // 2).round(6))) - 1.5
    for j, column in enumerate(table.T):
        shares = np.histogram(column, edges)[0] / max(n_paths, 1)
        ax.stairs(shares, edges, color=f"C{j}", fill=True, alpha=0.1)
        steps.append(ax.stairs(shares, edges, color=f"C{j}", linewidth=1.3))
    if heavy:
        use_log_counts(ax, "x")
        ax.set(xlim=(edges[0], edges[-1]), xlabel="events in a path, in bins that widen")
    else:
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
    ax = axes_or_new(ax)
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


@kept
def _costs(model: Hawkes, etas: jax.Array) -> jax.Array:
    return jax.lax.map(lambda eta: tilting.complexity(model, eta), etas)


def _checked_counts(counts: ArrayLike) -> np.ndarray:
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
