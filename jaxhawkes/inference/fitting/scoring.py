"""The likelihood and the residuals of a given model on all paths of some events, in float64."""

from collections.abc import Iterator

import jax
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import kept
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.pytrees import lenient
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.errors import HawkesError
from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.inference.fitting.likelihoods import TemporalLikelihood
from jaxhawkes.likelihood.compiling import by_size
from jaxhawkes.likelihood.functions import immigrants_between, path_residuals
from jaxhawkes.likelihood.inputs import Given, checked_marks, padded, padded_length
from jaxhawkes.likelihood.power_terms import is_known_covered
from jaxhawkes.model import Hawkes, check_model

_MOST_PADDING = 16
"""Paths share a program with those that are up to this many times as long."""
_EVENTS_AT_ONCE = 2**13


def log_likelihood_of(model: Hawkes, data: Data) -> float:
    """Of the times and types in the windows, given the marks and the earlier events."""
    with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
        model, data = checked_for_scoring(model, data)
        if model.inhibition is not None:
            return _with_inhibition(model, data)[0]
        return TemporalLikelihood(data, model).value(model)


def residuals_of(
    model: Hawkes, data: Data, *, joined: bool = True, shares: np.ndarray | None = None
) -> np.ndarray:
    """The residual of each event, or NaN before its window.

    A gap that fits into a path is shorter than most, so on their own short paths would reject the true model.
    If `joined`, the paths are laid end to end: the compensator after a type's last event in a path goes to its
    next event, in whichever path. The residuals are then independent and Exp(1) however short the paths are.
    `shares` are the parts of each event's children that can be seen.
    """
    with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
        residuals, left = _within_paths(*checked_for_scoring(model, data), 1.0 if shares is None else shares)
    return joined_up(residuals, left, data) if joined else residuals


def joined_up(residuals: np.ndarray, left: np.ndarray, data: Data) -> np.ndarray:
    """`left[path, type]` is the compensator from the type's last event in the window, or its begin, to its end."""
    residuals, before = residuals.copy(), np.cumsum(left, 0) - left
    rows = np.flatnonzero(data.counted)
    rows = rows[np.argsort(data.types[rows], kind="stable")]
    types = data.types[rows]
    totals = before[data.paths[rows], types]
    residuals[rows] += np.where(np.diff(types, prepend=-1) == 0, np.diff(totals, prepend=0), totals)
    return residuals


def in_float64(model: Hawkes) -> Hawkes:
    """With NumPy's arrays, and without the labels, each of which would compile again."""
    model = model._replace(names=None, unit=None, origin=None)
    return jax.tree.map(lambda leaf: np.array(leaf, np.float64), model)


def checked_for_scoring(model: Hawkes, data: Data) -> tuple[Hawkes, Data]:
    check_model(model)
    if model.n_types != len(data.counts):
        raise HawkesError(
            f"The model has {model.n_types} types and the events have {len(data.counts)}; they must agree."
        )
    model = in_float64(model)
    if model.marks is None:
        return model, data._replace(marks=None)
    checked_marks(model, data.times, data.types, data.marks)
    if not len(data.times):
        return model._replace(marks=None), data._replace(marks=None)
    return model, data


def _with_inhibition(model: Hawkes, data: Data) -> tuple[float, np.ndarray, np.ndarray]:
    from jaxhawkes.inference.inhibited.scoring import InhibitedLikelihood  # It builds on this package.

    return InhibitedLikelihood(model, data).scores(model)


def _within_paths(model: Hawkes, data: Data, shares: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
    """The residuals, and what is left of each path's compensator after each type's last event."""
    if model.inhibition is not None:
        return _with_inhibition(model, data)[1:]
    likelihood = TemporalLikelihood(data, model)
    if (excited := likelihood.compensators(model, shares)) is None:
        return _path_by_path(model, data, likelihood.impacts(model) * shares)
    (begins, ends, phases), types = data.windows, np.arange(model.n_types)
    starts, paths = begins + phases, data.paths
    at_events = excited[0] + _immigrants(model, data.types, starts[paths], data.times + phases[paths])
    at_ends = excited[1] + _immigrants(model, types, starts[:, None], (ends + phases)[:, None])
    return from_compensators(at_events, at_ends, data)


def from_compensators(at_events: np.ndarray, at_ends: np.ndarray, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """The arguments of `joined_up`, from each event's own compensator and each `[path, type]`'s at the end."""
    rows = np.flatnonzero(data.counted)
    rows = rows[np.argsort(data.types[rows], kind="stable")]
    cells = data.paths[rows].astype(np.int64) * at_ends.shape[1] + data.types[rows]
    first, last = np.diff(cells, prepend=-1) != 0, np.diff(cells, append=-1) != 0
    residuals, left = np.full(len(at_events), np.nan), at_ends.flatten()
    residuals[rows] = np.where(first, at_events[rows], np.diff(at_events[rows], prepend=0))
    left[cells[last]] -= at_events[rows[last]]
    return np.maximum(residuals, 0), np.maximum(left, 0).reshape(at_ends.shape)


def _immigrants(model: Hawkes, types: np.ndarray, starts: Numbers, ends: Numbers) -> np.ndarray:
    if model.profile is None:
        return np.asarray(model.baseline)[types] * np.subtract(ends, starts)
    types, starts, ends = np.broadcast_arrays(types, starts, ends)
    columns = (padded(x.ravel(), padded_length(x.size), 0) for x in (types, starts, ends))
    return np.asarray(_between(model, *columns))[: types.size].reshape(types.shape)


_between = kept(lenient(immigrants_between), compiler_options=for_the_engine)


def _path_by_path(model: Hawkes, data: Data, impacts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For any kernel. An event of each type at a path's end reads what is left."""
    d, (begins, ends, phases) = model.n_types, data.windows
    sizes = np.bincount(data.paths, minlength=data.n_paths)
    places = np.arange(len(data.paths)) - (np.cumsum(sizes) - sizes)[data.paths]
    covered = is_known_covered(model.kernel, data.end)
    residuals, left = np.full(len(data.times), np.nan), np.zeros((data.n_paths, d))
    for paths in _of_like_length(sizes + d):
        width = padded_length(sizes[paths].max() + d, 256 if data.n_paths == 1 else 8)
        shape = padded_length(len(paths), 1), width
        own = np.isin(data.paths, paths)
        cells = np.searchsorted(paths, data.paths[own]), places[own]
        last = np.arange(len(paths))[:, None], sizes[paths, None] + np.arange(d)
        times, types, weights = np.full(shape, np.inf), np.zeros(shape, np.int32), np.zeros(shape)
        times[cells], types[cells] = data.times[own] - begins[data.paths[own]], data.types[own]
        times[last], types[last], weights[cells] = (ends - begins)[paths, None], np.arange(d), impacts[own]
        given = Given(times.ravel(), types.ravel(), None, impacts=weights.ravel())
        zeros = np.resize((begins + phases)[paths], len(times))
        values = np.asarray(_rows_of_residuals(model._replace(marks=None), given, zeros, covered))
        residuals[own], left[paths] = values[cells], values[last]
    return residuals, left


def _of_like_length(sizes: np.ndarray) -> Iterator[np.ndarray]:
    """Groups of paths. Compiling for one more group costs more than padding a few paths does."""
    rest = np.arange(len(sizes))
    while len(rest):
        longest = sizes[rest].max()
        chosen = (sizes[rest] * _MOST_PADDING > longest) | (len(rest) * longest <= _EVENTS_AT_ONCE * _MOST_PADDING)
        yield rest[chosen]
        rest = rest[~chosen]


@by_size(3)
def _rows_of_residuals(model: Hawkes, given: Given, zeros: Array, covered: bool) -> Array:
    """`given` holds a row of events for each of `zeros`, the profile's time at its 0."""

    def of_path(row: tuple[Given, Array]) -> Array:
        profile = model.profile and model.profile.shifted_to(row[1])
        return path_residuals(model._replace(profile=profile), row[0], covered)

    rows = jax.tree.map(lambda field: field.reshape(len(zeros), -1), given)
    # A power of two that divides the number of rows, as a remainder would be compiled apart.
    at_once = min(len(zeros) & -len(zeros), 1 << max(_EVENTS_AT_ONCE // rows.times.shape[1], 1).bit_length() - 1)
    return jax.lax.map(of_path, (rows, zeros), batch_size=at_once if at_once > 1 else None)
