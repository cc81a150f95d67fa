"""The likelihood of times and types under a linear model: on the host where that is quicker, or else compiled."""

import copy
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.kernels import ExponentialMixture, Gamma, Kernel, Mixture, PowerLaw
from jaxhawkes.likelihood import sums
from jaxhawkes.likelihood.blocks import runs_on_cpu
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.functions import by_size, path_residuals, window_likelihood
from jaxhawkes.likelihood.host_pairs import HostPairs
from jaxhawkes.likelihood.inhibited.scheduled import ScheduledLikelihood
from jaxhawkes.likelihood.inputs import Given, Windows, observe, padded, padded_length
from jaxhawkes.likelihood.interface import Likelihood, Moving, join_paths, only_moving, rows_by_type
from jaxhawkes.likelihood.mark_bins import Bins, with_impacts
from jaxhawkes.likelihood.on_host import HostSweep, Ingredients
from jaxhawkes.likelihood.power_terms import N_TERMS, Nodes, fewest_nodes, is_known_covered, terms_on
from jaxhawkes.likelihood.stretches import stretches_of
from jaxhawkes.likelihood.terms import exponential_terms, has_shared_decays, parts_of
from jaxhawkes.model import Hawkes, is_valid
from jaxhawkes.profiles.baseline import Baseline

_MOST_TYPES_ON_THE_HOST = 64
"""There an event costs d² operations, and in the compiled sweep d."""
_MOST_EVENTS_BESIDE_AN_ACCELERATOR = 2**15
_MOST_PADDING = 16
"""Paths share a program with those that are up to this many times as long."""
_EVENTS_AT_ONCE = 2**13


class _Padded(NamedTuple):
    """`Ingredients` in the sizes of a compiled program, and the mean number of immigrants."""

    masses: Numbers
    decays: Numbers
    impacts: Numbers | None
    backgrounds: Numbers
    """By type, unless there is a profile."""
    immigrants: Numbers
    gains: Numbers | None
    steps: Numbers | None


class LinearLikelihood(Likelihood):
    def __init__(self, model: Hawkes, data: Data, length: int = 0) -> None:
        super().__init__(model, data, length)
        self._is_rough, self._moving = False, Moving()
        self._sweep: HostSweep | HostPairs | None = None
        few = len(data.times) <= _MOST_EVENTS_BESIDE_AN_ACCELERATOR or runs_on_cpu()
        is_gamma, factors = type(model.kernel) is Gamma, model.branching_factors
        has_host_form = (is_gamma or has_shared_decays(model.kernel)) and factors.has_steps
        if few and model.n_types <= _MOST_TYPES_ON_THE_HOST and has_host_form:
            self._stretches = stretches_of(factors, data.windows)
            self._sweep = (HostPairs if is_gamma else HostSweep)(
                data.times, data.types, data.paths, self._stretches
            )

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
        other._is_rough = True
        return other

    def value_and_grad(self, model: Hawkes, moving: Moving) -> tuple[float, Hawkes]:
        if self._sweep is None or (nodes := self._nodes(model)) is None:
            if model.branching_profile is not None:
                return self._scheduled.value_and_grad(model, moving)
            self._moving = moving
            total, gradient = _value_and_grad(model, *self._arguments, moving, self._is_covered(model))
            return float(total), gradient
        parts, moves = self._padded(model, nodes), jax.tree.unflatten(jax.tree.structure(model), moving)
        in_decays = any(jax.tree.leaves(moves.kernel)) and not getattr(model.kernel, "is_untapered", False)
        value, slopes = self._sweep.log_likelihood(
            self._ingredients(model, parts, nodes), in_decays, any(jax.tree.leaves(moves.marks))
        )
        if model.immigrants.is_constant:
            slopes = slopes._replace(backgrounds=np.bincount(self.data.types, slopes.backgrounds, model.n_types))
        weights = _Padded(
            _filled(slopes.masses, parts.masses),
            _filled(slopes.decays, parts.decays),
            _filled(slopes.impacts, parts.impacts),
            _filled(slopes.backgrounds, parts.backgrounds),
            -np.ones(()),
            _filled(slopes.gains, parts.gains),
            _filled(slopes.steps, parts.steps, axis=0),
        )
        return value - float(parts.immigrants), _of_the_model(model, *self._needed(model), nodes, weights)[1]

    def _value(self, model: Hawkes) -> float:
        if self._sweep is not None and self._nodes(model) is not None:
            return self.value_and_grad(model, (False,) * len(jax.tree.leaves(model)))[0]
        if model.branching_profile is not None:
            return self._scheduled.value(model)
        if self._moving:  # That program is compiled already.
            return self.value_and_grad(model, self._moving)[0]
        return float(_value(model, *self._arguments, self._is_covered(model)))

    def _immigrant_chances(self, model: Hawkes) -> np.ndarray:
        if self._sweep is None or (nodes := self._nodes(model)) is None:
            if model.branching_profile is not None:
                return self._scheduled.immigrant_chances(model)
            return np.asarray(_chances(model, *self._arguments, self._is_covered(model)))[: len(self.data.times)]
        ingredients = self._ingredients(model, self._padded(model, nodes), nodes)
        return ingredients.backgrounds * self._sweep.log_likelihood(ingredients, False, False)[1].backgrounds

    def _residuals(self, model: Hawkes, shares: np.ndarray | float = 1.0) -> np.ndarray:
        """`shares` are the parts of each event's children that can be seen."""
        data = self.data
        if self._sweep is None or (nodes := self._nodes(model)) is None:
            if model.branching_profile is not None:
                return self._scheduled.residuals_with(model, shares)
            known = None if model.marks is None else _with_impacts(model.marks, *self._arguments[::2]).impacts
            impacts = np.ones(len(data.times)) if known is None else np.asarray(known)[: len(data.times)]
            return join_paths(*_path_by_path(model, data, impacts * shares), data)
        ingredients = self._ingredients(model, self._padded(model, nodes), nodes)
        at_events, at_ends = self._sweep.compensators(ingredients._replace(impacts=ingredients.impacts * shares))
        (begins, ends, phases), types, paths = data.windows, np.arange(model.n_types), data.paths
        if ingredients.steps is not None:
            at_events, at_ends = self._with_steps(at_events, at_ends, ingredients.steps)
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
            return Nodes(np.zeros(()), np.zeros(()), np.zeros((), int))
        return fewest_nodes(model.kernel, self.data.end, self._is_rough)

    def _needed(self, model: Hawkes) -> tuple[Given | None, Windows, Bins | None, np.ndarray | None]:
        """Without marks or a profile, one program serves any number of events."""
        if not model.immigrants.is_constant or model.branching_profile is not None:
            return *self._arguments, self._middles
        given, _, bins = (None, None, None) if model.marks is None else self._arguments
        return given, Windows(np.zeros(1), np.full(1, self.data.exposure), np.zeros(1)), bins, None

    def _padded(self, model: Hawkes, nodes: Nodes) -> _Padded:
        length, d = padded_length(max(len(self.data.times), self._length)), model.n_types
        k, impacts = _n_terms(model.kernel), None if model.marks is None else np.zeros(length)
        backgrounds = np.zeros(d if model.immigrants.is_constant else length)
        decays = np.zeros(2 * _gamma_width(model) ** 2 if isinstance(model.kernel, Gamma) else k)
        varying = (None, None) if self._middles is None else (np.zeros(length), np.zeros((len(self._middles), d)))
        nothing = _Padded(np.zeros((d, d, k)), decays, impacts, backgrounds, np.zeros(()), *varying)
        return jax.device_get(_of_the_model(model, *self._needed(model), nodes, nothing)[0])

    def _ingredients(self, model: Hawkes, parts: _Padded, nodes: Nodes) -> Ingredients:
        types, terms = self.data.types, slice(int(nodes.n_terms) or None)
        return Ingredients(
            np.asarray(parts.masses[..., terms]),
            np.asarray(parts.decays[terms]),
            np.ones(len(types)) if parts.impacts is None else np.asarray(parts.impacts[: len(types)]),
            np.asarray(parts.backgrounds[types if model.immigrants.is_constant else slice(len(types))]),
            None if parts.gains is None else np.asarray(parts.gains[: len(types)]),
            None if parts.steps is None else np.asarray(parts.steps[: len(self._stretches.ends)]),
        )


# What the sweep on the host needs of a model, and makes of its own results.


def _filled(values: np.ndarray | None, like: Numbers | None, axis: int = -1) -> Any:
    if values is None or like is None:
        return None
    filled = np.zeros(like.shape)
    filled.swapaxes(0, axis)[: values.shape[axis]] = values.swapaxes(0, axis)
    return filled


def _n_terms(kernel: Kernel) -> int:
    if isinstance(kernel, Mixture):
        return sum(map(_n_terms, kernel.kernels))
    if isinstance(kernel, ExponentialMixture):
        return kernel.decays.size
    return N_TERMS if isinstance(kernel, PowerLaw) else 1


def _gamma_width(model: Hawkes) -> int:
    return 1 if all(np.size(leaf) == 1 for leaf in jax.tree.leaves(model.kernel)) else model.n_types


def _terms(model: Hawkes, nodes: Nodes) -> tuple[Array, Array]:
    (part,) = parts_of(model)
    if isinstance(part.kernel, Gamma):
        laws = (jnp.broadcast_to(x, (_gamma_width(model),) * 2) for x in (part.kernel.shape, part.kernel.rate))
        return part.branching[..., None], jnp.stack(list(laws)).ravel()
    masses, decays = terms_on(part, nodes) if isinstance(part.kernel, PowerLaw) else exponential_terms(part)
    return jnp.broadcast_to(masses, (*model.branching.shape, decays.size)), decays.ravel()


@cached_jit(compiler_options=for_the_engine)
@standard_promotion
def _of_the_model(
    model: Hawkes,
    given: Given | None,
    windows: Windows,
    bins: Bins | None,
    middles: Array | None,
    nodes: Nodes,
    weights: _Padded,
) -> tuple[_Padded, Hawkes]:
    """The model's ingredients, and the gradient of their sum with these weights. One program serves both."""

    def ingredients(model: Hawkes) -> _Padded:
        impacts = None if given is None else with_impacts(model.marks, given, bins).impacts
        varies = given is not None and not model.immigrants.is_constant
        backgrounds = windows.rates_at(model, given) if given is not None and varies else model.baseline
        immigrants = jnp.where(is_valid(model), model.immigrants.total(*windows).sum(), jnp.nan)
        gains = None if given is None or middles is None else windows.gains_at(model, given)
        steps = None if middles is None else model.branching_factors.rates(middles)
        return _Padded(*_terms(model, nodes), impacts, backgrounds, immigrants, gains, steps)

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
