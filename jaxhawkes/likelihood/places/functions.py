"""`intensity` and `log_likelihood` of events with places, over the whole plane. Both can be traced."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.core.pytrees import as_duration, float_dtype, is_concrete, standard_promotion
from jaxhawkes.core.shapes import ByEvent, Nested, Numbers, Points, Scalar
from jaxhawkes.errors import HawkesError
from jaxhawkes.likelihood.blocks import anywhere_in_batch, varying_like
from jaxhawkes.likelihood.inputs import (
    Given,
    Types,
    Windows,
    as_numbers,
    checked_inputs,
    nan_unless,
    observe,
    warn_if_outside,
)
from jaxhawkes.likelihood.places.pairs import Excitation, Located, for_pairs_of_events
from jaxhawkes.likelihood.places.region import children
from jaxhawkes.likelihood.scheduled.schedule import stops_of
from jaxhawkes.model import Hawkes, check_model

_EVENTS_AT_ONCE = 128


def intensity(
    model: Hawkes, times: Nested, types: Types, at: Nested, marks: Nested | None, places: Nested
) -> Array:
    """λ_j(t, x, y) for each row (t, x, y) of `at`, with j on a last axis."""
    queries = as_numbers("at", at)
    if queries.shape[-1:] != (3,):
        raise HawkesError(f"at has shape {queries.shape}; with places, its last axis must hold a time, x and y.")
    flat = queries.reshape(-1, 3)
    _check_places(model, "at", flat[:, 1:], flat[:, 0])
    points = _checked_places(model, times, places)
    model, given, moments = checked_inputs(model, times, types, marks, flat[:, 0], any_origin=True)[:3]
    with jax.debug_nans(False):  # NaN is the answer for padding.
        rows = _intensity(
            model, given, _padded(points, len(given.times)), moments, _padded(flat[:, 1:], len(moments))
        )
        whole = np.asarray(rows) if is_concrete(rows) else rows  # On the device, each new length would compile.
        return jnp.asarray(whole[: len(flat)].reshape(*queries.shape[:-1], model.n_types))


def log_likelihood(
    model: Hawkes, times: Nested, types: Types, horizon: Nested, marks: Nested | None, places: Nested
) -> Scalar:
    end, points = as_duration("horizon", horizon), _checked_places(model, times, places)
    model, given = checked_inputs(model, times, types, marks, horizon=end)[:2]
    warn_if_outside(times, end)
    zero = np.zeros(1, end.dtype)
    edges = stops_of(model.branching_factors, Windows(zero, end[None], zero), len(given.times))
    return _log_likelihood(model, given, _padded(points, len(given.times)), end, [stops.times for stops in edges])


def _checked_places(model: Hawkes, times: Nested, places: Nested) -> Numbers:
    points, moments = as_numbers("places", places), as_numbers("times", times)
    points = points.reshape(0, 2) if points.shape == (0,) else points
    if points.shape != (*moments.shape, 2):
        raise HawkesError(
            f"places has shape {points.shape}; it must be {(*moments.shape, 2)}, a row for each event."
        )
    _check_places(model, "places", points, moments)
    return points


def _check_places(model: Hawkes, name: str, places: Numbers, times: Numbers) -> None:
    check_model(model, "intensity")
    if model.space is None:
        raise HawkesError("places is given, but the model has none; leave it out, or give Hawkes(..., space=).")
    if is_concrete(places, times) and len(
        missing := np.argwhere(np.isfinite(times) & ~np.isfinite(places).all(-1))
    ):
        row = tuple(missing[0].tolist())
        raise HawkesError(
            f"{name}{list(row)} has the place {places[row].tolist()}; a place must be finite. Leave that row out."
        )


def _padded(places: Numbers, length: int) -> Numbers:
    padding = (0, length - len(places)), (0, 0)
    return (
        np.pad(places.astype(float_dtype()), padding)
        if isinstance(places, np.ndarray)
        else jnp.pad(places, padding)
    )


@cached_jit(compiler_options=for_pairs_of_events)
@standard_promotion
def _intensity(model: Hawkes, given: Given, places: Points, at: Array, at_places: Points) -> Array:
    events, impacts, valid = _located(model, given, places)
    known, d = jnp.isfinite(at) & jnp.isfinite(at_places).all(1), model.n_types
    x, y = jnp.where(known[:, None], at_places, 0).T
    times, x, y = (jnp.repeat(column, d) for column in (jnp.where(known, at, jnp.inf), x, y))
    rates = _rates(model, events, impacts, Located(times, jnp.tile(jnp.arange(d), len(at)), x, y))
    return nan_unless(valid, jnp.where(known[:, None], rates.reshape(-1, d), jnp.nan))


@cached_jit(compiler_options=for_pairs_of_events)
@standard_promotion
def _log_likelihood(model: Hawkes, given: Given, places: Points, horizon: Scalar, edges: list[Array]) -> Scalar:
    events, impacts, valid = _located(model, given, places)
    counted = (events.times >= 0) & (events.times <= horizon)
    rates = _rates(model, events, impacts, events._replace(times=jnp.where(counted, events.times, jnp.inf)))
    windows = Windows(jnp.zeros(1, rates.dtype), horizon[None], jnp.zeros(1, rates.dtype))
    cuts = jnp.sort(jnp.concatenate([*windows[:2], *edges]).clip(0, horizon))[:, None]
    born = children(model, events, windows, None if model.branching_profile is None else cuts)
    expected = model.immigrants.total(*windows).sum() + (impacts * born).sum()
    value = jnp.log(jnp.where(counted, rates, 1)).sum() - expected
    return nan_unless(valid & (horizon >= 0) & (horizon < jnp.inf), value)


def _located(model: Hawkes, given: Given, places: Points) -> tuple[Located, ByEvent, Scalar]:
    """The events made safe and padded to whole blocks, their impacts, and whether they and the model are valid."""
    observed, valid = observe(model, given)
    present = observed.times < jnp.inf
    known = present & jnp.isfinite(places).all(1)
    # Padding borrows a real event's mark, as any other could put a NaN into the gradient.
    marks = None if given.marks is None else jnp.where(present, given.marks, given.marks[present.argmax()])
    if marks is not None:
        marks = jnp.where(present.any(), marks, 0)
    x, y = jnp.where(known[:, None], places, 0).T
    events = _in_whole_blocks(Located(observed.times, observed.types, x, y, marks))
    return events, jnp.pad(observed.impacts, (0, len(events.times) - len(x))), valid & (known == present).all()


def _in_whole_blocks(events: Located) -> Located:
    padding = 0, -len(events.times) % _EVENTS_AT_ONCE
    padded = jax.tree.map(lambda field: jnp.pad(field, padding, "edge"), events)
    return padded._replace(times=jnp.pad(events.times, padding, constant_values=jnp.inf))


def _rates(model: Hawkes, events: Located, impacts: ByEvent, queries: Located) -> Array:
    """Tiles are computed again for the gradient, so that memory stays bounded there too."""
    assert model.space is not None
    if not len(queries.times):
        return jnp.zeros(0, impacts.dtype)
    excitation = Excitation.of(model)
    columns, rows = jax.tree.map(
        lambda field: field.reshape(-1, _EVENTS_AT_ONCE), ((events, impacts), _in_whole_blocks(queries))
    )
    zeros = varying_like(jnp.zeros(_EVENTS_AT_ONCE, impacts.dtype), model, events, queries)

    @jax.checkpoint
    def row_of_tiles(row: Located) -> Array:
        latest = jnp.where(row.times < jnp.inf, row.times, -jnp.inf).max()

        @jax.checkpoint
        def tile(column: tuple[Located, Array]) -> Array:
            needed = anywhere_in_batch(column[0].times.min() < latest)
            return jax.lax.cond(
                needed, lambda: zeros + excitation.between(*column, row.rows(np.s_[:, None])).sum(1), lambda: zeros
            )

        return jax.lax.map(tile, columns).sum(0)

    met = jax.lax.map(row_of_tiles, rows).ravel()[: len(queries.times)]
    density = model.space.density(jnp.stack([queries.x, queries.y], 1))
    cells = queries.types, jnp.where(queries.times < jnp.inf, queries.times, 0)
    return model.immigrants.rate(*cells) * density + model.branching_factors.rate(*cells) * met
