"""Pictures of paths, counts, the cost of tilting and the fit of a model.

Each function draws on `ax`, or on a new figure, and returns the Axes. They need matplotlib, which is imported
only when one of them is called.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxhawkes import likelihood, tilting
from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.core.labels import as_types
from jaxhawkes.core.pytrees import as_real, float_dtype
from jaxhawkes.core.shapes import Nested
from jaxhawkes.core.text import plural
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.events import Events
from jaxhawkes.figures.axes import (
    MOST_ROWS,
    MOST_TYPES,
    add_legend,
    axes_or_new,
    curve_names,
    label_time,
    use_log_counts,
)
from jaxhawkes.figures.checks import draw_residuals
from jaxhawkes.figures.links import branching
from jaxhawkes.figures.maps import background_map, event_map, forecast_map
from jaxhawkes.figures.paths import draw_network, draw_path
from jaxhawkes.inference.marks import with_room_for_records
from jaxhawkes.inference.matching import match
from jaxhawkes.likelihood.inputs import Types, check_events, checked_marks, is_failed_path
from jaxhawkes.model import Hawkes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from jaxhawkes.inference.backtesting import Backtest
    from jaxhawkes.inference.checking import Check
    from jaxhawkes.inference.fitting import Fit
    from jaxhawkes.inference.forecasting import Forecast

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
    more than ten types it shows their total intensity, and for a `Sparse` of over 200 their counted rate.
    """
    if isinstance(model, Hawkes) and model.is_sparse:
        if model.n_types > MOST_ROWS:
            return _network_events(model, times, types, horizon, ax)
        model = model.to_dense()
    if not isinstance(times, Events):
        return draw_path(*_known_events(model, times, types, marks), horizon, 1.0, ax)
    with jax.enable_x64(True):
        matched = match(model, times[-1:])
        own, model = matched.on_given_clock(), with_room_for_records(matched.model, matched.events)
        model = model.shifted_to(np.asarray(matched.events.origin))
        known = _known_events(model, own.times, own.types, own.marks)
        ax = draw_path(*known, own.horizon if horizon is None else horizon, matched.scale, ax)
    label_time(ax, own.clock, unit=matched.unit)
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


def counts(counts: Events | ArrayLike, *, names: Sequence[str] | None = None, ax: "Axes | None" = None) -> "Axes":
    """The distribution over paths of each type's number of events.

    `counts` is an `Events`, or has shape `(n_paths, d)`. With more than ten types it shows their total. A heavy
    tail gets bins that widen, on a logarithmic axis.
    """
    if isinstance(counts, Events):
        names, d = counts.names if names is None else names, counts.n_types
        table = counts.counts() if d <= MOST_TYPES else np.diff(counts.offsets)[:, None]
    else:
        d = (table := _checked_counts(counts)).shape[1]
    if names is not None and (isinstance(names, str) or len(names) != d):
        raise HawkesError(f"names is {quote(names)}; it must list {d} names, one for each type.")
    table, n_paths = table.sum(1, keepdims=True) if d > MOST_TYPES else table, len(table)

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
        ax.locator_params(axis="x", integer=True, min_n_ticks=1, nbins=7 if high < 10_000 else 4)
        ax.set_xlabel("events in a path" + (f", in bins of {width:,}" if width > 1 else ""))
    ax.set_ylabel(f"share of {plural(n_paths, 'path')}")
    ax.set_ylim(bottom=0)
    add_legend(ax, steps, curve_names(names, d))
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


def draw_together(figure: "Figure", results: "Sequence[Fit | Check | Forecast | Backtest]") -> None:
    """One above the other, on a figure that takes the size which they need."""
    widths, heights = zip(*(result.figure_size for result in results), strict=True)
    figure.set_size_inches(max(widths), sum(heights))
    parts = figure.subfigures(len(results), height_ratios=heights, squeeze=False)[:, 0]
    for result, part in zip(results, parts, strict=True):
        result.plot(part)


def draw_maps(
    figure: "Figure", model: Hawkes, events: Events, chances: np.ndarray | None, forecast: "Forecast | None"
) -> None:
    """The events, by their chance of being immigrants if that is known; the background; and any forecast."""
    assert model.space is not None
    figure.set_size_inches(5.5 * (n := 2 + (forecast is not None)), 5)
    panels = figure.subplots(1, n)
    event_map(events, region=np.asarray(model.space.region), chances=chances, ax=panels[0])
    background_map(model, ax=panels[1])
    if forecast is not None:
        forecast.plot_map(ax=panels[2])


def _network_events(
    model: Hawkes, times: "Nested | Events", types: Types, horizon: float | None, ax: "Axes | None"
) -> "Axes":
    if not isinstance(times, Events):
        known = np.asarray(as_real("times", times), np.float64)
        numbers = np.asarray(as_types(types, known.size, model.names, model.n_types))
        if known.ndim != 1 or numbers.shape != known.shape:
            raise HawkesError(f"times and types have shapes {known.shape} and {numbers.shape}; both must be (n,).")
        _refuse_failed(known)
        return draw_network(known, numbers, model.n_types, horizon, ax)
    own = times[-1:]
    ax = draw_network(own.times, own.types, own.n_types, own.horizon if horizon is None else horizon, ax)
    label_time(ax, own.clock)
    return ax


@cached_jit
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


def _known_events(
    model: Hawkes, times: Nested, types: Types, marks: "Nested | None"
) -> tuple[Hawkes, np.ndarray, np.ndarray, np.ndarray | None]:
    """Also the model without its places, which gives the intensity over the whole plane."""
    model = model._replace(space=None) if isinstance(model, Hawkes) else model
    times, types = check_events(model, times, types)
    marks = checked_marks(model, times, types, marks)
    times = np.asarray(times, np.float64)
    _refuse_failed(times)
    return model, times, np.asarray(types).astype(int), None if marks is None else np.asarray(marks)


def _refuse_failed(times: np.ndarray) -> None:
    if is_failed_path(times):
        raise HawkesError("times are all NaN, as in a Path that is not ok; its status gives the remedy.")
