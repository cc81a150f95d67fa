"""The likelihood of times and types under a linear model, and its gradient, by the quicker of two ways."""

import copy
import functools
from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import kept
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.pytrees import lenient
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.inference.fitting.bins import Bins, bins_of
from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.kernels import ExponentialMixture, Kernel, Mixture, PowerLaw
from jaxhawkes.likelihood.compiling import by_size
from jaxhawkes.likelihood.functions import background, expected_immigrants, window_likelihood
from jaxhawkes.likelihood.inputs import Given, Windows, padded_length
from jaxhawkes.likelihood.on_host import HostSweep, Ingredients
from jaxhawkes.likelihood.power_terms import N_TERMS, Nodes, fewest_nodes, is_known_covered, terms_on
from jaxhawkes.likelihood.terms import exponential_terms, has_shared_decays, parts_of
from jaxhawkes.marks import Marks
from jaxhawkes.model import Hawkes, is_valid

Tree = TypeVar("Tree")

_MOST_TYPES_ON_THE_HOST = 64
"""There an event costs d² operations, and in the compiled sweep d."""
_MOST_EVENTS_BESIDE_AN_ACCELERATOR = 2**15


class Likelihood(Protocol):
    def __call__(self, model: Hawkes, moving: tuple[bool, ...]) -> tuple[float, Hawkes]:
        """The log-likelihood given the marks, which is not finite for an invalid model, and its gradient.

        `moving` says for each leaf whether its derivative is needed.
        """


class _Padded(NamedTuple):
    """`Ingredients` in the sizes of a compiled program, and the mean number of immigrants."""

    masses: Numbers
    decays: Numbers
    impacts: Numbers | None
    backgrounds: Numbers
    """By type, unless there is a profile."""
    immigrants: Numbers


class TemporalLikelihood:
    """For models that are shaped like `model`. Compiled programs serve at least `length` events."""

    def __init__(self, data: Data, model: Hawkes, length: int = 0) -> None:
        self._data, self._rough, self._sweep = data, False, None
        self._law, self._length = model.marks, length
        few = len(data.times) <= _MOST_EVENTS_BESIDE_AN_ACCELERATOR or jax.default_backend() == "cpu"
        if few and model.n_types <= _MOST_TYPES_ON_THE_HOST and has_shared_decays(model.kernel):
            self._sweep = HostSweep(data.times, data.types, data.paths, data.windows)

    @functools.cached_property
    def _arguments(self) -> tuple[Given, Windows, Bins | None]:
        data, length = self._data, self._length
        return jax.device_put((*data.padded(length), coarse_bins(self._law, data, length)))

    def rough(self) -> Self:
        """With a power law to about three digits, which is enough to find the way."""
        other = copy.copy(self)
        other._rough = True
        return other

    def __call__(self, model: Hawkes, moving: tuple[bool, ...]) -> tuple[float, Hawkes]:
        if self._sweep is None or (nodes := self._nodes(model)) is None:
            covered = is_known_covered(model.kernel, self._data.end)
            total, gradient = _value_and_gradient(model, *self._arguments, moving, covered)
            return float(total), gradient
        padded, moves = self._padded(model, nodes), jax.tree.unflatten(jax.tree.structure(model), moving)
        in_decays = any(jax.tree.leaves(moves.kernel)) and not getattr(model.kernel, "is_untapered", False)
        with np.errstate(all="ignore"):
            value, slopes = self._sweep.log_likelihood(
                self._factors(model, padded, nodes), in_decays, any(jax.tree.leaves(moves.marks))
            )
        if model.profile is None:
            slopes = slopes._replace(backgrounds=np.bincount(self._data.types, slopes.backgrounds, model.n_types))
        weights = _Padded(
            _filled(slopes.masses, padded.masses),
            _filled(slopes.decays, padded.decays),
            None if padded.impacts is None else _filled(slopes.impacts, padded.impacts),
            _filled(slopes.backgrounds, padded.backgrounds),
            -np.ones(()),
        )
        return value - float(padded.immigrants), _of_the_model(model, *self._needed(model), nodes, weights)[1]

    def value(self, model: Hawkes) -> float:
        if self._sweep is None or self._nodes(model) is None:
            return float(_value(model, *self._arguments, is_known_covered(model.kernel, self._data.end)))
        return self(model, (False,) * len(jax.tree.leaves(model)))[0]

    def compensators(self, model: Hawkes, shares: np.ndarray | float) -> tuple[np.ndarray, np.ndarray] | None:
        """`HostSweep.compensators`, with the impacts times `shares`, if the host serves this model."""
        if self._sweep is None or (nodes := self._nodes(model)) is None:
            return None
        factors = self._factors(model, self._padded(model, nodes), nodes)
        return self._sweep.compensators(factors._replace(impacts=factors.impacts * shares))

    def impacts(self, model: Hawkes) -> np.ndarray:
        n, (given, _, bins) = len(self._data.times), self._arguments
        return np.ones(n) if model.marks is None else np.asarray(_known_impacts(model.marks, given, bins))[:n]

    def _nodes(self, model: Hawkes) -> Nodes | None:
        if not isinstance(model.kernel, PowerLaw):
            return Nodes(np.zeros(()), np.zeros(()), np.zeros((), int))
        return fewest_nodes(model.kernel, self._data.end, self._rough)

    def _needed(self, model: Hawkes) -> tuple[Given | None, Windows, Bins | None]:
        """Without marks or a profile, one program serves any number of events."""
        if model.profile is not None:
            return self._arguments
        given, _, bins = (None, None, None) if model.marks is None else self._arguments
        return given, Windows(np.zeros(1), np.full(1, self._data.exposure), np.zeros(1)), bins

    def _padded(self, model: Hawkes, nodes: Nodes) -> _Padded:
        length, d = padded_length(max(len(self._data.times), self._length)), model.n_types
        k, impacts = _n_terms(model.kernel), None if model.marks is None else np.zeros(length)
        backgrounds = np.zeros(d if model.profile is None else length)
        nothing = _Padded(np.zeros((d, d, k)), np.zeros(k), impacts, backgrounds, np.zeros(()))
        return jax.device_get(_of_the_model(model, *self._needed(model), nodes, nothing)[0])

    def _factors(self, model: Hawkes, padded: _Padded, nodes: Nodes) -> Ingredients:
        types, terms = self._data.types, slice(int(nodes.n_terms) or None)
        return Ingredients(
            np.asarray(padded.masses[..., terms]),
            np.asarray(padded.decays[terms]),
            np.ones(len(types)) if padded.impacts is None else np.asarray(padded.impacts[: len(types)]),
            np.asarray(padded.backgrounds[types if model.profile is None else slice(len(types))]),
        )


def only_moving(tree: Tree, moving: tuple[bool, ...]) -> Tree:
    """`tree` with no derivative in its other leaves, which saves compiling and computing them."""
    leaves, structure = jax.tree.flatten(tree)
    held = [x if moves else jax.lax.stop_gradient(x) for x, moves in zip(leaves, moving, strict=True)]
    return jax.tree.unflatten(structure, held)


def coarse_bins(law: Marks | None, data: Data, length: int = 0) -> Bins | None:
    """The marks' bins, if an event's impact is the mean over its bin."""
    if law is None or data.marks is None or not data.mark_step:
        return None
    bins = bins_of(law, data.types, data.marks, data.mark_step, length)
    return None if bins.rows is None else bins


def _filled(values: np.ndarray, like: Numbers) -> np.ndarray:
    filled = np.zeros(like.shape)
    filled[..., : values.shape[-1]] = values
    return filled


def _impacts(law: Marks, given: Given, bins: Bins | None) -> Array:
    assert given.marks is not None
    return law.impacts_of(given.types, given.marks) if bins is None else bins.mean_impacts(law)


_known_impacts = kept(lenient(_impacts), compiler_options=for_the_engine)


def _n_terms(kernel: Kernel) -> int:
    if isinstance(kernel, Mixture):
        return sum(map(_n_terms, kernel.kernels))
    if isinstance(kernel, ExponentialMixture):
        return kernel.decays.size
    return N_TERMS if isinstance(kernel, PowerLaw) else 1


def _terms(model: Hawkes, nodes: Nodes) -> tuple[Array, Array]:
    (part,) = parts_of(model)
    masses, decays = terms_on(part, nodes) if isinstance(part.kernel, PowerLaw) else exponential_terms(part)
    return jnp.broadcast_to(masses, (*model.branching.shape, decays.size)), decays.ravel()


@kept(compiler_options=for_the_engine)
@lenient
def _of_the_model(
    model: Hawkes, given: Given | None, windows: Windows, bins: Bins | None, nodes: Nodes, weights: _Padded
) -> tuple[_Padded, Hawkes]:
    """The model's factors, and the gradient of their sum with these weights. One program serves both."""

    def factors(model: Hawkes) -> _Padded:
        impacts, backgrounds = None, model.baseline
        if given is not None and model.marks is not None:
            impacts = _impacts(model.marks, given, bins)
        if given is not None and model.profile is not None:
            times = jnp.where(given.times < jnp.inf, given.times, 0) + windows.of(given.paths).phases
            backgrounds = background(model, given.types, times)
        immigrants = jnp.where(is_valid(model), expected_immigrants(model, windows).sum(), jnp.nan)
        return _Padded(*_terms(model, nodes), impacts, backgrounds, immigrants)

    values, backwards = jax.vjp(factors, model)
    return values, backwards(weights)[0]


def _traced_value(model: Hawkes, given: Given, windows: Windows, bins: Bins | None, covered: bool) -> Array:
    if model.marks is not None:  # Outside the loops over blocks, the law is compiled and differentiated once.
        given = given._replace(marks=None, impacts=_impacts(model.marks, given, bins))
    value, valid = window_likelihood(model, given, windows, covered)
    return jnp.where(valid, value, jnp.nan)


_value = by_size(4)(_traced_value)


@by_size(4, 5)
def _value_and_gradient(
    model: Hawkes, given: Given, windows: Windows, bins: Bins | None, moving: tuple[bool, ...], covered: bool
) -> tuple[Array, Hawkes]:
    def value(model: Hawkes) -> Array:
        return _traced_value(only_moving(model, moving), given, windows, bins, covered)

    return jax.value_and_grad(value)(model)
