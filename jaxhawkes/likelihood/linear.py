"""The likelihood of times and types under a linear model: on the host where that is quicker, or else compiled."""

import contextlib
import copy
import functools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.options import for_the_engine, hints_work
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.kernels import Gamma, PowerLaw
from jaxhawkes.likelihood import loops, sums
from jaxhawkes.likelihood.blocks import runs_on_cpu
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.host_pairs import HostPairs
from jaxhawkes.likelihood.inputs import Given, Windows, observe, padded, padded_length
from jaxhawkes.likelihood.interface import Likelihood, Moving, join_paths, only_moving, rows_by_type
from jaxhawkes.likelihood.loops import Ingredients
from jaxhawkes.likelihood.mark_bins import Bins, with_impacts
from jaxhawkes.likelihood.on_host import HostSweep
from jaxhawkes.likelihood.power_terms import N_TERMS, Nodes, fewest_nodes, is_known_covered, terms_on
from jaxhawkes.likelihood.programs import by_size, path_residuals, window_likelihood
from jaxhawkes.likelihood.scheduled.likelihood import ScheduledLikelihood
from jaxhawkes.likelihood.stretches import stretches_of
from jaxhawkes.likelihood.terms import exponential_terms, is_exponential, parts_of
from jaxhawkes.model import Hawkes, is_valid
from jaxhawkes.profiles.baseline import Baseline

_MOST_EVENTS_BESIDE_AN_ACCELERATOR = 2**15
MOST_TYPES_FOR_PAIRS = 64
_MOST_PADDING = 16
"""Paths share a program with those that are up to this many times as long."""
_EVENTS_AT_ONCE = 2**13
_TERMS_AT_ONCE = 32
"""A power law's terms are taken in multiples of this, each of which is a program."""
_FEW_EVENTS = 2**12
"""Times the types. With fewer, all terms cost a search less than one more program does."""
_NO_NODES = Nodes(np.zeros(()), np.zeros(()), np.zeros((), int))


class LinearLikelihood(Likelihood):
    def __init__(self, model: Hawkes, data: Data, length: int = 0) -> None:
        super().__init__(model, data, length := padded_length(max(len(data.times), length)))
        self._is_rough, self._moving, self._n_terms = False, Moving(), 0
        self._sweep: HostSweep | HostPairs | None = None
        kernel, factors = model.kernel, model.branching_factors
        if factors.has_steps and (cpu := _cpu_for(len(data.times))):
            self._stretches = stretches_of(factors, data.windows)
            if type(kernel) is Gamma:
                self._sweep = HostPairs(data, self._stretches) if model.n_types <= MOST_TYPES_FOR_PAIRS else None
            elif (is_exponential(kernel) or type(kernel) is PowerLaw) and hints_work():
                is_served = loops.serves(_terms.eval_shape(model, _NO_NODES)[1])
                self._sweep = HostSweep(data, self._stretches, length, cpu) if is_served else None

    @functools.cached_property
    def _arguments(self) -> tuple[Given, Windows, Bins | None]:
        return jax.device_put(self.data.padded(self._shape.marks, self._length))

    @functools.cached_property
    def _middles(self) -> np.ndarray | None:
        """Where a branching profile is read for each stretch."""
        if self._shape.branching_profile is None:
            return None
        begins, ends, paths = self._stretches
        return padded((begins + ends) / 2 + self.data.windows.phases[paths], padded_length(len(paths)), 0)

    @functools.cached_property
    def _scheduled(self) -> ScheduledLikelihood:
        """The compiled way for a branching profile."""
        return ScheduledLikelihood(self._shape, self.data, self._length)

    def rough(self) -> Likelihood:
        """With a power law to about three digits."""
        other = copy.copy(self)
        other._is_rough, other._n_terms = True, 0
        return other

    def value_and_grad(self, model: Hawkes, moving: Moving) -> tuple[float, Hawkes]:
        if self._sweep is None or (nodes := self._nodes(model)) is None:
            if model.branching_profile is not None:
                return self._scheduled.value_and_grad(model, moving)
            self._moving = moving
            total, gradient = _value_and_grad(model, *self._arguments, moving, self._is_covered(model))
            return float(total), gradient
        (parts, immigrants), moves = (
            self._ingredients(model, nodes),
            jax.tree.unflatten(jax.tree.structure(model), moving),
        )
        value, slopes = self._sweep.log_likelihood(
            self._narrowed(parts, nodes), any(jax.tree.leaves(moves.kernel))
        )
        weights = Ingredients(*map(_filled, slopes, parts)), -np.ones(())
        return float(value - immigrants), _of_the_model(model, *self._needed(model), nodes, weights)[1]

    def _value(self, model: Hawkes) -> float:
        if self._sweep is not None and self._nodes(model) is not None:
            return self.value_and_grad(model, (False,) * len(jax.tree.leaves(model)))[0]
        if model.branching_profile is not None:
            return self._scheduled.value(model)
        if self._moving:  # That program is compiled already.
            return self.value_and_grad(model, self._moving)[0]
        return float(_value(model, *self._arguments, self._is_covered(model)))

    def _immigrant_chances(self, model: Hawkes) -> np.ndarray:
        n = len(self.data.times)
        if self._sweep is None or (nodes := self._nodes(model)) is None:
            if model.branching_profile is not None:
                return self._scheduled.immigrant_chances(model)
            return np.asarray(_chances(model, *self._arguments, self._is_covered(model)))[:n]
        parts = self._narrowed(self._ingredients(model, nodes)[0], nodes)
        if parts.baseline is not None:
            parts = parts._replace(
                backgrounds=padded(parts.baseline[self.data.types], self._length, 0), baseline=None
            )
        return parts.backgrounds[:n] * self._sweep.log_likelihood(parts, False)[1].backgrounds[:n]

    def _residuals(self, model: Hawkes, shares: np.ndarray | float = 1.0) -> np.ndarray:
        """`shares` are the parts of each event's children that can be seen."""
        data = self.data
        if self._sweep is None or (nodes := self._nodes(model)) is None:
            if model.branching_profile is not None:
                return self._scheduled.residuals_with(model, shares)
            known = None if model.marks is None else _with_impacts(model.marks, *self._arguments[::2]).impacts
            impacts = np.ones(len(data.times)) if known is None else np.asarray(known)[: len(data.times)]
            return join_paths(*_path_by_path(model, data, impacts * shares), data)
        parts = self._narrowed(self._ingredients(model, nodes)[0], nodes)
        impacts = padded(np.broadcast_to(shares, len(data.times)), self._length, 0)
        impacts *= 1 if parts.impacts is None else parts.impacts
        at_events, at_ends = self._sweep.compensators(parts._replace(impacts=impacts))
        (begins, ends, phases), types, paths = data.windows, np.arange(model.n_types), data.paths
        if parts.steps is not None:
            at_events, at_ends = self._with_steps(at_events, at_ends, parts.steps[: len(at_ends)])
        at_events += _immigrants(model, data.types, (begins + phases)[paths], data.times + phases[paths])
        at_ends += _immigrants(model, types, (begins + phases)[:, None], (ends + phases)[:, None])
        return join_paths(*_differences(at_events, at_ends, data), data)

    def _with_steps(self, at_events: np.ndarray, areas: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, ...]:
        """A sweep's `compensators` under a branching profile, the second by path."""
        stretches, data = self._stretches, self.data
        cells = stretches.holding(data.times, data.paths), data.types
        within = steps[cells] * (at_events - stretches.totals_before(areas)[cells])
        return stretches.totals_before(steps * areas)[cells] + within, np.add.reduceat(
            steps * areas, stretches.firsts
        )

    def _is_covered(self, model: Hawkes) -> bool:
        return is_known_covered(model.kernel, self.data.end)

    def _nodes(self, model: Hawkes) -> Nodes | None:
        if not isinstance(model.kernel, PowerLaw):
            return _NO_NODES
        return fewest_nodes(model.kernel, self.data.end, self._is_rough)

    def _needed(self, model: Hawkes) -> tuple[Given | None, Windows, Bins | None, np.ndarray | None]:
        """Without marks or a profile, one program serves any number of events."""
        if model.varies:
            return *self._arguments, self._middles
        given, _, bins = (None, None, None) if model.marks is None else self._arguments
        return given, Windows(np.zeros(1), np.full(1, self.data.exposure), np.zeros(1)), bins, None

    def _ingredients(self, model: Hawkes, nodes: Nodes) -> tuple[Ingredients, np.ndarray]:
        """Padded; and the mean number of immigrants."""
        by_event, (masses, decays) = np.zeros(self._length), _terms.eval_shape(model, nodes)
        nothing = Ingredients(
            np.zeros(masses.shape),
            np.zeros(decays.shape),
            impacts=None if model.marks is None else by_event,
            backgrounds=by_event if model.varies else None,
            gains=None if self._middles is None else by_event,
            steps=None if self._middles is None else np.zeros((len(self._middles), model.n_types)),
            baseline=None if model.varies else np.zeros(model.n_types),
        )
        return jax.device_get(_of_the_model(model, *self._needed(model), nodes, (nothing, np.zeros(())))[0])

    def _narrowed(self, parts: Ingredients, nodes: Nodes) -> Ingredients:
        """Without the terms that a power law does not need. They never get fewer, so that few programs serve."""
        if not nodes.n_terms:
            return parts
        is_few = self._length * len(parts.masses) <= _FEW_EVENTS
        self._n_terms = (
            N_TERMS if is_few else max(self._n_terms, int(nodes.n_terms + -nodes.n_terms % _TERMS_AT_ONCE))
        )
        return parts._replace(masses=parts.masses[..., : self._n_terms], decays=parts.decays[..., : self._n_terms])


def _cpu_for(n_events: int) -> jax.Device | None:
    """A CPU, unless an accelerator is the default and has enough to do, or is the only platform."""
    if n_events > _MOST_EVENTS_BESIDE_AN_ACCELERATOR and not runs_on_cpu():
        return None
    with contextlib.suppress(RuntimeError):
        return jax.local_devices(backend="cpu")[0]
    return None


# What the sweep on the host needs of a model, and makes of its own results.


def _filled(values: np.ndarray | None, like: np.ndarray | None) -> np.ndarray | None:
    if values is None or like is None or values.shape == like.shape:
        return None if like is None else values
    filled = np.zeros(like.shape)
    filled[tuple(map(slice, values.shape))] = values
    return filled


@jax.jit
@standard_promotion
def _terms(model: Hawkes, nodes: Nodes) -> tuple[Array, Array]:
    (part,) = parts_of(model)
    if isinstance(part.kernel, Gamma):
        width = 1 if part.kernel.shape.size == part.kernel.rate.size == 1 else model.n_types
        laws = [jnp.broadcast_to(x, (width, width)) for x in (part.kernel.shape, part.kernel.rate)]
        return part.branching[..., None], jnp.stack(laws).ravel()
    return terms_on(part, nodes) if isinstance(part.kernel, PowerLaw) else exponential_terms(part)


@cached_jit(compiler_options=for_the_engine)
@standard_promotion
def _of_the_model(
    model: Hawkes,
    given: Given | None,
    windows: Windows,
    bins: Bins | None,
    middles: Array | None,
    nodes: Nodes,
    weights: tuple[Ingredients, Array],
) -> tuple[tuple[Ingredients, Array], Hawkes]:
    """The model's `_ingredients`, and the gradient of their sum with these weights. One program serves both."""

    def ingredients(model: Hawkes) -> tuple[Ingredients, Array]:
        parts = Ingredients(*_terms(model, nodes))._replace(baseline=model.baseline)
        if given is not None:
            parts = parts._replace(impacts=with_impacts(model.marks, given, bins).impacts)
            if model.varies:
                parts = parts._replace(backgrounds=windows.rates_at(model, given), baseline=None)
            if middles is not None:
                parts = parts._replace(
                    gains=windows.gains_at(model, given), steps=model.branching_factors.rates(middles)
                )
        return parts, jnp.where(is_valid(model), model.immigrants.total(*windows).sum(), jnp.nan)

    values, backwards = jax.vjp(ingredients, model)
    return values, backwards(weights)[0]


def _immigrants(model: Hawkes, types: np.ndarray, starts: Numbers, ends: Numbers) -> np.ndarray:
    if model.immigrants.is_constant:
        return np.asarray(model.immigrants.integral(types, starts, ends))
    types, starts, ends = np.broadcast_arrays(types, starts, ends)
    columns = (padded(x.ravel(), padded_length(x.size), 0) for x in (types, starts, ends))
    return np.asarray(_integral(model.immigrants, *columns))[: types.size].reshape(types.shape)


def _differences(at_events: np.ndarray, at_ends: np.ndarray, data: Data) -> tuple[np.ndarray, np.ndarray]:
    """The arguments of `join_paths`, from each event's own compensator and each `[path, type]`'s at the end."""
    rows = rows_by_type(data)
    cells = data.paths[rows].astype(np.int64) * at_ends.shape[1] + data.types[rows]
    first, last = np.diff(cells, prepend=-1) != 0, np.diff(cells, append=-1) != 0
    residuals, left = np.full(len(at_events), np.nan), at_ends.flatten()
    residuals[rows] = np.where(first, at_events[rows], np.diff(at_events[rows], prepend=0))
    left[cells[last]] -= at_events[rows[last]]
    return np.maximum(residuals, 0), np.maximum(left, 0).reshape(at_ends.shape)


_integral = cached_jit(Baseline.integral, compiler_options=for_the_engine)
_with_impacts = cached_jit(standard_promotion(with_impacts), compiler_options=for_the_engine)


# The compiled way, for any kernel.


def _traced_value(model: Hawkes, given: Given, windows: Windows, bins: Bins | None, covered: bool) -> Array:
    value, valid = window_likelihood(model, with_impacts(model.marks, given, bins), windows, covered)
    return jnp.where(valid, value, jnp.nan)


_value = by_size(4)(_traced_value)


@by_size(4, 5)
def _value_and_grad(
    model: Hawkes, given: Given, windows: Windows, bins: Bins | None, moving: Moving, covered: bool
) -> tuple[Array, Hawkes]:
    return jax.value_and_grad(lambda x: _traced_value(only_moving(x, moving), given, windows, bins, covered))(
        model
    )


@by_size(4)
def _chances(model: Hawkes, given: Given, windows: Windows, bins: Bins | None, covered: bool) -> Array:
    events, _ = observe(model, with_impacts(model.marks, given, bins))
    rates = windows.rates_at(model, events)
    return rates / (rates + sums.met_and_children(model, events, windows, covered)[0])


def _path_by_path(model: Hawkes, data: Data, impacts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The arguments of `join_paths`. An event of each type at a path's end reads what is left."""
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
    rows = jax.tree.map(lambda field: field.reshape(len(zeros), -1), given)
    # A power of two that divides the number of rows, as a remainder would be compiled apart.
    at_once = min(len(zeros) & -len(zeros), 1 << max(_EVENTS_AT_ONCE // rows.times.shape[1], 1).bit_length() - 1)
    return jax.lax.map(
        lambda row: path_residuals(model.shifted_to(row[1]), row[0], covered),
        (rows, zeros),
        batch_size=at_once if at_once > 1 else None,
    )
