"""`forecast`: from a model and a past to many futures."""

import operator
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from jaxhawkes.core.pytrees import as_count
from jaxhawkes.core.text import counted
from jaxhawkes.errors import HawkesError, shown, warn_caller
from jaxhawkes.events import Events
from jaxhawkes.inference.fitting import Fit
from jaxhawkes.inference.fitting.verdict import radius
from jaxhawkes.inference.forecast_result import Forecast
from jaxhawkes.inference.futures import Futures, check_size, generator_of, history_of, models_of, paths_of
from jaxhawkes.inference.mark_ranges import binned_step, doubt_of_threshold
from jaxhawkes.inference.matching import FitOrModel, match
from jaxhawkes.model import Hawkes
from jaxhawkes.sampling.plan.limits import MAX_EVENTS
from jaxhawkes.sampling.run.pieces import Piece

_MOST_EVENTS_KEPT = 10**7


def forecast(
    key: Array,
    fit_or_model: FitOrModel,
    events: Events,
    horizon: object,
    n_paths: int = 10_000,
    *,
    path: int = -1,
    max_events: float = MAX_EVENTS,
) -> Forecast:
    """Paths that continue one path of `events` from the end of its window, for `horizon` more.

    `horizon` is a number in the events' unit, or words such as "7 days". From a `Fit`, or from the name of a file
    that a fit was saved to, the parameters are drawn too, so the paths carry the fit's error. The events are first
    brought onto the model's types, unit, clock, projection and least mark. The work is done in float64.

    >>> import jaxhawkes as jh
    >>> events = jh.as_events([1.0, 8.5, 9.0], start=0, end=10)
    >>> ahead = forecast(jax.random.key(0), jh.Hawkes(1.0, 0.5, jh.Exponential(2.0)), events, 5.0)
    >>> ahead.counts().shape, ahead.quantiles([0.05, 0.95]).shape
    ((10000, 1), (2, 1))
    """
    random, n_paths = generator_of(key), as_count("n_paths", n_paths, least=1)
    with jax.enable_x64(True):
        matched = match(fit_or_model, events, with_error=True)
        path, span, model = _number(path, len(events)), matched.span(horizon), matched.model
        check_size(n_paths, model.n_types)
        if isinstance(fit_or_model, Fit) and not fit_or_model.converged:
            warn_caller("The fit has not converged, so neither its estimates nor this forecast can be trusted.")
        warn_caller(doubt_of_threshold(model, matched.events))
        own = matched.events[path : path + 1]
        futures = Futures(
            key,
            models_of(random, matched, n_paths),
            history_of(own, 0, own.horizon),
            span,
            matched.scale,
            n_paths,
            max_events,
            binned_step(model, matched.events),
        )
    totals, kept, n_events = np.zeros((n_paths, model.n_types), np.int64), [], 0
    greatest = np.full(n_paths, -np.inf)
    for piece in _pieces(futures, model):
        paths, n_events = paths_of(piece), n_events + len(piece.times)
        np.add.at(totals.reshape(-1), paths * model.n_types + piece.types, 1)
        if piece.marks is not None:
            np.maximum.at(greatest, paths, piece.marks)
        kept += [piece] if n_events <= _MOST_EVENTS_KEPT else []
    return Forecast(
        model=model,
        past=matched.on_given_clock()[path : path + 1],
        horizon=span,
        unit=matched.unit,
        path=path if len(events) > 1 else None,
        has_error=matched.covariance is not None,
        _futures=futures,
        _totals=totals,
        _greatest=greatest,
        _kept=kept if n_events <= _MOST_EVENTS_KEPT else None,
    )


def _pieces(futures: Futures, model: Hawkes) -> Iterator[Piece]:
    """A limit advises lifting it, which for an unstable fit only buys an absurd forecast."""
    try:
        yield from futures.pieces()
    except HawkesError as error:
        if model.inhibition is None and radius(model) >= 1:
            error.args = (
                f"The model is unstable (spectral radius {radius(model):.4g}), so its forecast explodes. If it "
                f"was fitted, heed the fit's warnings and fit again. {error}",
            )
        raise


def _number(path: int, n_paths: int) -> int:
    try:
        return range(n_paths)[operator.index(path)]
    except (IndexError, TypeError):
        raise HawkesError(
            f"The events have {counted(n_paths, 'path')}, so there is no path {shown(path)}; they count from 0."
        ) from None
