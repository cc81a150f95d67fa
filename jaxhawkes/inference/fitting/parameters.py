"""A model's free parameters as one vector."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxhawkes.core.shapes import Numbers
from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.inference.fitting.codings import Coding, built_in_coding
from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.inference.fitting.labels import flat, is_listed, leaf_names
from jaxhawkes.model import Hawkes
from jaxhawkes.profiles import Periodic

SHARED = -1
"""The target of a parameter that acts on every type's intensity."""

_SUPPORT = ("edges", "lower", "upper", "values", "shift", "reference")
_NORMALISED = ("weights", "impacts")
_OF_THE_LAW_OF_MARKS = ("marks.beta", "marks.tail", "marks.shape", "marks.rate", "marks.weights")


class Gauge(NamedTuple):
    """Scaling these entries together changes no likelihood, so the search holds `shares @ x[members]` at 1."""

    members: np.ndarray
    shares: np.ndarray
    opposite: np.ndarray
    """The entries that would shrink as the members grow."""


class Parameters:
    """The map between vectors x and models that are shaped like `model`, whose leaves are float64 arrays."""

    def __init__(
        self, model: Hawkes, data: Data, fixed: Sequence[str], codings: Mapping[str, Coding | None] | None = None
    ) -> None:
        """`codings` replace those of the leaves that they name, and None holds a leaf."""
        pairs, self._structure = jax.tree.flatten_with_path(model)
        self._shapes = [leaf.shape for _, leaf in pairs]
        names, codings = leaf_names(model), codings or {}
        held = held_leaves(names, fixed)
        targets, used = (jax.tree.leaves(tree) for tree in _targets_and_use(model))
        leaves, free, columns = [], [], []
        for (path, leaf), name, hold, use in zip(pairs, names, held, used, strict=True):
            field, owner = name.rpartition(".")[2], _owner(model, path)
            built_in = owner is model or type(owner).__module__.startswith("jaxhawkes.")
            hold = hold or not is_listed(name) or codings.get(name, ()) is None or (built_in and field in _SUPPORT)
            coding = codings.get(name) or Coding(np.where(leaf, abs(leaf), 1))
            if built_in and not hold and name not in codings:
                coding = built_in_coding(name, owner, leaf, data)
            movable = use & np.isfinite(leaf) & (not hold)
            movable &= np.where(coding.logarithmic, leaf > coding.offset, True)
            if built_in and field in ("baseline", "branching", "factors", *_NORMALISED):
                movable &= leaf != 0
            if built_in and _is_normalised(name):
                movable &= movable.sum(-1, keepdims=True) > 1
                if field == "weights":
                    leaf = leaf / np.where(movable, leaf.sum(-1, keepdims=True), 1)
            leaves.append(leaf)
            free.append(movable)
            columns.append([np.broadcast_to(column, leaf.shape) for column in coding])

        self._values, self.free = flat(leaves), flat(free)
        self._unit, low, high, logarithmic, self._offset = (flat(x)[self.free] for x in zip(*columns, strict=True))
        self.is_linear = ~logarithmic
        self.moving = tuple(bool(mask.any()) for mask in free)
        """For each leaf, whether it has a free entry."""
        self.names = np.repeat(names, [leaf.size for leaf in leaves])[self.free]
        self.targets = flat(targets)[self.free]
        self.start = self._encode(self._values[self.free])
        self.low, self.high = np.minimum(self._encode(low), self.start), np.maximum(self._encode(high), self.start)
        self.gauges = self._gauges(model, names, data)

    @property
    def n_effective(self) -> int:
        """The number of parameters on which the likelihood of the times and types depends."""
        of_the_law = np.isin(self.names, _OF_THE_LAW_OF_MARKS)
        return int((~of_the_law).sum()) - sum(not of_the_law[gauge.members[0]] for gauge in self.gauges)

    def model(self, x: np.ndarray) -> Hawkes:
        return self.spread(self._offset + self.slopes(x) * np.where(self.is_linear, x, 1), self._values)

    def vector(self, model: Hawkes) -> np.ndarray:
        return np.clip(self._encode(self.gather(model)), self.low, self.high)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Each value's derivative in its entry of x."""
        with np.errstate(over="ignore"):
            return self._unit * np.exp(np.where(self.is_linear, 0, x))

    def gather(self, tree: Hawkes) -> np.ndarray:
        """The entries of the free parameters, from a tree that is shaped like the model."""
        return flat(tree)[self.free]

    def spread(self, entries: np.ndarray, elsewhere: float | np.ndarray) -> Hawkes:
        """A tree that is shaped like the model, with `entries` in the places of the free parameters."""
        values = np.array(np.broadcast_to(elsewhere, self.free.shape), entries.dtype)
        values[self.free] = entries
        pieces = np.split(values, np.cumsum([int(np.prod(shape)) for shape in self._shapes])[:-1])
        return jax.tree.unflatten(self._structure, map(np.reshape, pieces, self._shapes))

    def _encode(self, values: np.ndarray) -> np.ndarray:
        scaled = (values - self._offset) / self._unit
        with np.errstate(divide="ignore"):
            return np.where(self.is_linear, scaled, np.log(np.maximum(scaled, 0)))

    def _gauges(self, model: Hawkes, names: list[str], data: Data) -> list[Gauge]:
        places = self.spread(np.arange(len(self.start)), -1)
        gauges = []
        for name, leaf in zip(names, jax.tree.leaves(places), strict=True):
            is_profile = name == "profile.factors" and _fills_window(model, data)
            if not is_profile and not (_is_normalised(name) and leaf.ndim):
                continue
            rows = leaf.reshape(-1, leaf.shape[-1])
            for number, row in enumerate(rows):
                shares, opposite = np.ones(len(row)), np.zeros(0, int)
                if is_profile:
                    own = slice(None) if len(rows) == 1 else slice(number, number + 1)
                    shares, opposite = _durations(model), np.asarray(places.baseline)[own][model.baseline[own] > 0]
                members, shares = row[row >= 0], shares[row >= 0]
                if len(members) and (opposite >= 0).all():
                    gauges.append(Gauge(members, shares / (shares @ self.start[members]), opposite))
        return gauges


def _is_normalised(name: str) -> bool:
    return name.endswith(_NORMALISED) and name != "inhibition.weights"


def _targets_and_use(model: Hawkes) -> tuple[Hawkes, Hawkes]:
    """For each entry, the one type whose intensity it acts on, or `SHARED`, and whether it acts at all."""
    types = np.arange(model.n_types)

    def target(leaf: Numbers, tail: tuple[int, ...]) -> np.ndarray:
        own = leaf.ndim > len(tail) and leaf.shape[-1 - len(tail)] > 1
        return np.broadcast_to(types.reshape(-1, *(1,) * len(tail)) if own else SHARED, leaf.shape)

    def acts(leaf: Numbers, tail: tuple[int, ...], active: np.ndarray) -> np.ndarray:
        shape = (1,) * (active.ndim + len(tail) - leaf.ndim) + leaf.shape
        active = np.asarray(active.any(tuple(k for k in range(active.ndim) if shape[k] == 1), keepdims=True))
        return np.broadcast_to(active.reshape(active.shape + (1,) * len(tail)), shape).reshape(leaf.shape)

    targets = jax.tree.map(lambda leaf: np.full(leaf.shape, SHARED), model)
    targets = targets._replace(baseline=types, branching=target(model.branching, ()))
    used = jax.tree.map(lambda leaf: np.ones(leaf.shape, bool), model)
    targets = targets._replace(kernel=model.kernel.map_pairs(target))
    active = np.asarray(model.branching) != 0
    if (inhibition := model.inhibition) is not None:
        own, inhibits = inhibition.kernel, np.asarray(inhibition.weights) > 0
        active |= inhibits & (own is None)
        of_targets = inhibition._replace(
            weights=target(inhibition.weights, ()), kernel=own and own.map_pairs(target)
        )
        in_use = inhibition._replace(
            weights=inhibits, kernel=own and own.map_pairs(partial(acts, active=inhibits))
        )
        targets, used = targets._replace(inhibition=of_targets), used._replace(inhibition=in_use)
    used = used._replace(kernel=model.kernel.map_pairs(partial(acts, active=active)))
    if model.space is not None:
        spread = model.space.spread
        targets = targets._replace(space=targets.space._replace(spread=spread.map_pairs(target)))
        used = used._replace(space=used.space._replace(spread=spread.map_pairs(partial(acts, active=active))))
    if model.profile is not None:
        targets = targets._replace(
            profile=targets.profile._replace(factors=model.profile.map_types(target).factors)
        )
        used = used._replace(profile=model.profile.map_types(partial(acts, active=np.asarray(model.baseline) > 0)))
        used = used._replace(profile=used.profile._replace(edges=np.zeros(model.profile.edges.shape, bool)))
    return targets, used


def held_leaves(names: list[str], fixed: Sequence[str]) -> list[bool]:
    """A word of `fixed` is a leaf's whole name, such as `kernel.decay`, or one of its parts."""
    aliases = [(name, name.removeprefix("space."), *name.split(".")) for name in names]
    for word in fixed:
        if not any(word in known for known in aliases):
            raise HawkesError(f"fixed holds {shown(word)}; this model's parameters are {', '.join(names)}.")
    return [any(word in known for word in fixed) for known in aliases]


def _owner(model: Hawkes, path: jax.tree_util.KeyPath) -> object:
    owner: object = model
    for key in path[:-1]:
        owner = owner[key.idx] if isinstance(owner, Sequence) else getattr(owner, key.name)
    return owner


def _fills_window(model: Hawkes, data: Data) -> bool:
    """Whether the factors apply at all times, so that the baseline can make up for their scale."""
    profile = model.profile
    assert profile is not None
    begins, ends, phases = data.windows
    covered = profile.edges[0] <= (begins + phases).min() and profile.edges[-1] >= (ends + phases).max()
    return isinstance(profile, Periodic) or bool(covered)


def _durations(model: Hawkes) -> np.ndarray:
    """Each factor's part in the profile's integral."""
    assert model.profile is not None
    widths = np.diff(model.profile.edges)
    return np.convolve(widths, [0.5, 0.5]) if model.profile.has_lines else widths
