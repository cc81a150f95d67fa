"""The paths that continue one observed path, each under one of several models."""

import math
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxhawkes.core.columns import rows_of
from jaxhawkes.core.numbers import numbers_or_nan
from jaxhawkes.errors import HawkesError, quote, warn_caller
from jaxhawkes.events import Events
from jaxhawkes.inference import step_futures
from jaxhawkes.inference.draws import as_sparse, draw_models, pin_counts
from jaxhawkes.inference.fitting import Fit
from jaxhawkes.inference.marks import binned_step, least_mark, threshold_warning
from jaxhawkes.inference.matching import FitOrModel, Matched, match
from jaxhawkes.likelihood.data import checked_data
from jaxhawkes.model import Hawkes
from jaxhawkes.moments.rates import radius_of
from jaxhawkes.profiles import Covariates
from jaxhawkes.sampling.limits import as_limit, check_limits
from jaxhawkes.sampling.pieces import Piece
from jaxhawkes.sampling.request import as_key
from jaxhawkes.sampling.simulate import stream
from jaxhawkes.space.regions import contains
from jaxhawkes.starts import History

_MOST_COUNTS = 10**8
_LARGE_TABLE, _LARGE_COUNT = 50_000, 100
"""Events in all, and in a usual count. Their places within the steps then say nothing that the counts do not."""
_FEWEST_MODELS, _MOST_MODELS, _PATHS_FOR_A_MODEL = 20, 100, 10
_MOST_PRINTED, _BUSIEST = 30, 10
_LONG_PAST, _PAST_EVENTS_TO_PASS = 2**12, 2**19


class Futures(NamedTuple):
    """All that decides the paths, so that they can be drawn again if they are too large to keep."""

    key: Array
    models: list[Hawkes]
    """Each draws an equal run of neighbouring paths."""
    start: History
    horizon: float
    """In the unit of the paths, of which one is `scale` of the models'."""
    scale: float
    n_paths: int
    max_events: float
    mark_step: float | None = None
    """If the model's marks stand for bins, their width."""
    by_step: tuple[float, float] | None = None
    """If the counts are drawn step by step: a step's length in the paths' unit, and the fit's `noise`."""
    observed_marks: tuple[np.ndarray, np.ndarray] | None = None
    """From `observed_quantiles`, if they replace the law's marks."""

    def pieces(self) -> Iterator[Piece]:
        """The events as a catalogue would show them. They are drawn in float64, whatever JAX is set to."""
        if self.by_step is not None:
            check_limits(
                (counts := self.step_counts()).sum(), 0, as_limit("max_events", self.max_events), 1, False
            )
            yield from step_futures.pieces_of(
                generator_of(self.key).spawn(2)[1], counts, self.horizon, self.by_step[0]
            )
            return
        pieces = self._draw()
        while True:
            # Yielding inside the block would leave the setting on in the caller.
            with jax.enable_x64(True):
                piece = next(pieces, None)
            if piece is None:
                return
            yield self._as_seen(piece)

    def step_counts(self) -> np.ndarray:
        """`[path, step, type]`, if they are drawn `by_step`."""
        assert self.by_step is not None
        (step, noise), random, span = self.by_step, generator_of(self.key).spawn(1)[0], self.horizon * self.scale
        check_size(self.n_paths, self.models[0].n_types * math.ceil(self.horizon / step))
        with jax.enable_x64(True):
            return step_futures.draw_steps(
                random, self.models, self.start, span, step * self.scale, noise, self.n_paths
            )

    def _draw(self) -> Iterator[Piece]:
        firsts = np.linspace(0, self.n_paths, len(self.models) + 1).astype(int).tolist()
        span = self.horizon * self.scale
        run = partial(stream, self.key, start=self.start, max_events=self.max_events)
        try:
            if len(self.models) > 1:  # This refuses a run that is too large as a whole, and draws nothing.
                run(self.models[0], span, self.n_paths, first_path=1)
            for model, first, end in zip(self.models, firsts, firsts[1:], strict=False):
                yield from run(model, span, end - first, first_path=first)
        except HawkesError as error:
            # A limit advises lifting it, which for an unstable fit only buys an absurd forecast.
            if unstable := instability(self.models[0], self.start):
                error.args = (
                    f"{unstable}, so its forecast explodes. If it was fitted, heed the fit's warnings and fit "
                    f"again. {error}",
                )
            raise

    def _as_seen(self, piece: Piece) -> Piece:
        columns = dict(piece.columns)
        if self.scale != 1:
            columns["times"] = np.minimum(piece.times / self.scale, self.horizon)
        if self.observed_marks is not None:
            (edges, values), columns["marks"] = self.observed_marks, np.array(columns["marks"])
            for j in range(edges.shape[1]):
                own = piece.types == j
                columns["marks"][own] = values[np.searchsorted(edges[:, j], columns["marks"][own]), j]
        elif self.mark_step is not None:
            columns["marks"] = np.round(np.floor(columns["marks"] / self.mark_step + 0.5) * self.mark_step, 10)
        if (space := self.models[0].space) is None:
            return piece._replace(columns=columns)
        inside = contains(np.asarray(space.region), columns["places"])
        sizes = np.bincount(paths_of(piece)[inside] - piece.first_path, minlength=len(piece.sizes))
        return piece._replace(sizes=sizes, columns=rows_of(columns, inside))


def steps_for(matched: Matched) -> tuple[float, float] | None:
    """`Futures.by_step`, for a table of counts that has noise or is large."""
    model, steps = matched.model, matched.steps
    if steps is None or not (model.marks is None and model.space is None and model.inhibition is None):
        return None
    n, n_steps = len(matched.events.times), matched.events.ends.sum() / steps.width
    is_large = n > _LARGE_TABLE and n > _LARGE_COUNT * n_steps * model.n_types
    return (steps.width / matched.scale, matched.noise) if matched.noise or is_large else None


def paths_of(piece: Piece) -> np.ndarray:
    return np.repeat(piece.first_path + np.arange(len(piece.sizes)), piece.sizes)


def add_counts(totals: np.ndarray, piece: Piece) -> None:
    """To `totals[path, type]`."""
    own = totals[piece.first_path : piece.first_path + len(piece.sizes)]
    cells = np.repeat(totals.shape[1] * np.arange(len(own)), piece.sizes) + piece.types
    np.add.at(own.reshape(-1), cells, own.dtype.type(1))


def generator_of(key: Array) -> np.random.Generator:
    """For what is drawn on the host: the parameters, and the times of rounded events."""
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))).tolist())


def match_to_forecast(fit_or_model: FitOrModel, events: Events) -> Matched:
    """`match`, with the fit's error and the warnings that bear on a forecast."""
    matched = match(fit_or_model, events, with_error=True)
    if isinstance(fit_or_model, Fit) and not fit_or_model.converged:
        warn_caller("The fit has not converged, so neither its estimates nor this forecast can be trusted.")
    warn_caller(threshold_warning(matched.model, matched.events))
    return matched


def models_of(
    random: np.random.Generator, source: FitOrModel, matched: Matched, n_paths: int, span: float
) -> list[Hawkes]:
    """The model or, if it has an error, draws from that. `span` is the horizon, in the model's unit.

    Each draw costs a pass over the past. A long past leaves little error, whose share of
    a count's variance is about the horizon over the time observed. So fewer draws then serve a short horizon.
    """
    model, covariance, events = matched.model, matched.covariance, matched.events
    if steps_for(matched) is None:
        model, covariance = as_sparse(model, covariance)
    if covariance is None:
        return [model]
    affordable = _PAST_EVENTS_TO_PASS / max(len(events.times), 1) + n_paths * span / events.ends.sum()
    n = min(max(n_paths // _PATHS_FOR_A_MODEL, _FEWEST_MODELS), n_paths, _MOST_MODELS, int(max(affordable, 8)))
    data = source._data if isinstance(source, Fit) else checked_data(events, to_fit=False)
    models = draw_models(random, model, covariance, n, data)
    is_plain = model.inhibition is None and model.space is None and model.branching_profile is None
    is_rounded = isinstance(source, Fit) and source.resolution and np.any(source.stderr.baseline)
    if is_rounded and is_plain and not matched.noise:
        return pin_counts(random, model, models, data)
    return models


def with_covariates(models: list[Hawkes], matched: Matched, source: object, spans: np.ndarray) -> list[Hawkes]:
    """The models with covariates for `spans`, rows of a path, a start and an end in the models' unit.

    `source` is a table of them, if the models' own rows do not reach so far or are to be replaced.
    """
    names = [name for name in ("profile", "branching_profile") if isinstance(getattr(models[0], name), Covariates)]
    if source is not None and not names:
        raise HawkesError("covariates is given, but the model has none. Fit with `covariates`, or leave it out.")
    phases = np.broadcast_to(np.asarray(matched.events.origin), len(matched.events))
    times, scale = spans[:, 1:] + phases[spans[:, :1].astype(int)], matched.scale
    clock = matched.given.clock.of_path(0).shifted(-phases[0] / scale)
    for name in names:
        own = getattr(models[0], name)
        if source is not None:
            from jaxhawkes.io.covariates import read_covariates

            edges, values, _ = read_covariates(source, clock, times.min() / scale, times.max() / scale, own.names)
            profiles = (
                Covariates(edges * scale, values, getattr(one, name).coefficients, own.names) for one in models
            )
            models = [one._replace(**{name: profile}) for one, profile in zip(models, profiles, strict=True)]
        elif times.max() > (last := float(own.edges[-1])) + 1e-6 * abs(last):
            raise HawkesError(
                f"The model's covariates end at {clock.in_words(last / scale)}, and are needed until "
                f"{clock.in_words(times.max() / scale)}. Give their values until then as `covariates`."
            )
    return models


def memory_of(model: Hawkes, events: Events) -> float:
    """An age beyond which events have no effect that float64 can hold, if leaving those out saves time."""
    kernels = [model.kernel, *([model.inhibition.kernel] if model.inhibition and model.inhibition.kernel else [])]
    if len(events.times) < _LONG_PAST:
        return np.inf
    ages = np.geomspace(1e-6, 1, 64) * events.horizon
    try:
        over = np.all([(np.asarray(kernel.cdf(ages[:, None, None])) >= 1).all((1, 2)) for kernel in kernels], 0)
    except HawkesError:  # A user's kernel may only draw.
        return np.inf
    # Less than 1e-16 is left at that age. The factor allows for many events, great marks and the fit's error.
    return 4 * float(ages[over].min(initial=np.inf))


def history_of(events: Events, path: int, now: float, memory: float) -> History:
    """Of matched events, up to and including `now`."""
    past = rows_of(events.columns, slice(*events.offsets[path : path + 2]))
    past = rows_of(past, slice(*np.searchsorted(past["times"], [now - memory, now], side="right")))
    zero = float(np.broadcast_to(np.asarray(events.origin), len(events))[path])
    return History(past.pop("times") + zero, past.pop("types"), now + zero, **past)


def mark_step_of(source: FitOrModel, matched: Matched) -> float | None:
    """If the model's marks stand for bins, their width."""
    return binned_step(matched.model, matched.events, source._data.mark_step if isinstance(source, Fit) else 0.0)


def check_size(n_paths: int, counts_in_a_path: int) -> None:
    if n_paths * counts_in_a_path > _MOST_COUNTS:
        raise HawkesError(
            f"n_paths is {n_paths:,}; a forecast of this size takes {_MOST_COUNTS // counts_in_a_path:,}."
        )


def instability(model: Hawkes, start: History) -> str | None:
    """The start of a sentence, if the model's events can grow without end, as it stands at the start."""
    radius = radius_of(model.branching)
    if model.branching_profile is not None:
        with jax.enable_x64(True):
            now = np.asarray(start.origin, np.float64).sum()
            radius = radius_of(model.branching * np.asarray(model.branching_factors.rates(now)))
    return (
        f"The model is unstable (spectral radius {radius:.4g})" if radius >= 1 and not model.inhibition else None
    )


def which_events(model: Hawkes, mark_step: float | None) -> str:
    """What a count leaves out, with a space after it."""
    lower = least_mark(model)
    marks = "" if lower is None else f"from mark {lower + (mark_step or 0) / 2:.6g} "
    return marks + "inside the region " * (model.space is not None)


def types_to_print(means: np.ndarray) -> tuple[np.ndarray, str]:
    """All of a few types, or the busiest of many; and a sentence that says so, with a space before it."""
    if len(means) <= _MOST_PRINTED:
        return np.arange(len(means)), ""
    note = f" These are the {_BUSIEST} busiest of {len(means):,} types; `to_dict()` or `--table` has all."
    return np.argsort(-means, kind="stable")[:_BUSIEST], note


def error_note(has_error: bool) -> str:
    return "They carry the error of the fit." if has_error else "The parameters are taken as exact."


def quantiles_of(counts: np.ndarray, q: ArrayLike, axis: int = 0) -> np.ndarray:
    """Quantiles that are counts themselves."""
    levels = numbers_or_nan(q)
    if not ((levels >= 0) & (levels <= 1)).all():
        raise HawkesError(f"q is {quote(q)}; it must hold numbers from 0 to 1, such as [0.05, 0.5, 0.95].")
    return np.quantile(counts, levels, axis, method="inverted_cdf")
