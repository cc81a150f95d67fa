"""A model's free parameters as one vector, whose entries are of order 1 in any unit of time.

A parameter in which the intensity is linear stays linear, so that it can reach 0 exactly. Any other positive one
is held as its logarithm.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.kernels import PowerLaw
from jaxhawkes.marks import ParetoMarks
from jaxhawkes.model import Hawkes
from jaxhawkes.profiles import Periodic

SHARED = -1
"""The target of a parameter that acts on every type's intensity."""

_SUPPORT = ("edges", "lower", "upper", "values")
_NORMALISED = ("weights", "impacts")
_OF_THE_LAW_OF_MARKS = ("marks.beta", "marks.tail", "marks.shape", "marks.rate", "marks.weights")
_MOST_DECADES = 12
"""Between the shortest scale of a kernel and the window. A power law has its quick sum over so many."""


class _Coding(NamedTuple):
    """value = offset + unit · x, or offset + unit · exp(x), and the bounds of the value."""

    unit: Any = 1.0
    low: Any = -np.inf
    high: Any = np.inf
    logarithmic: Any = False
    offset: Any = 0.0


class Gauge(NamedTuple):
    """Scaling these entries together changes no likelihood, so the search holds `shares @ x[members]` at 1."""

    members: np.ndarray
    shares: np.ndarray
    opposite: np.ndarray
    """The entries that would shrink as the members grow."""


class Parameters:
    """The map between vectors x and models that are shaped like `model`, whose leaves are float64 arrays."""

    def __init__(self, model: Hawkes, data: Data, fixed: Sequence[str]) -> None:
        pairs, self._structure = jax.tree.flatten_with_path(model)
        self._shapes = [leaf.shape for _, leaf in pairs]
        names = [jax.tree_util.keystr(path)[1:] for path, _ in pairs]
        held = _held(names, fixed)
        targets, used = (jax.tree.leaves(tree) for tree in _targets_and_use(model))
        leaves, free, codings = [], [], []
        for (path, leaf), name, hold, use in zip(pairs, names, held, used, strict=True):
            field, owner = name.rpartition(".")[2], _owner(model, path)
            built_in = owner is model or type(owner).__module__.startswith("jaxhawkes.")
            coding = _coding(name, field, owner, leaf, data) if built_in else _Coding(np.where(leaf, abs(leaf), 1))
            movable = use & np.isfinite(leaf) & (not hold and not (built_in and field in _SUPPORT))
            movable &= np.where(coding.logarithmic, leaf > coding.offset, True)
            if built_in and field in ("baseline", "branching", "factors", *_NORMALISED):
                movable &= leaf != 0
            if built_in and field in _NORMALISED:
                movable &= movable.sum(-1, keepdims=True) > 1
                if field == "weights":
                    leaf = leaf / np.where(movable, leaf.sum(-1, keepdims=True), 1)
            leaves.append(leaf)
            free.append(movable)
            codings.append([np.broadcast_to(column, leaf.shape) for column in coding])

        self.factors_at, self.free = _flat(leaves), _flat(free)
        self._coding = _Coding(*(_flat(column)[self.free] for column in zip(*codings, strict=True)))
        self.moving = tuple(bool(mask.any()) for mask in free)
        """For each leaf, whether it has a free entry."""
        self.names = np.repeat(names, [leaf.size for leaf in leaves])[self.free]
        self.targets = _flat(targets)[self.free]
        self.start = self._encode(self.factors_at[self.free])
        self.low = np.minimum(self._encode(self._coding.low), self.start)
        self.high = np.maximum(self._encode(self._coding.high), self.start)
        self.is_linear = ~self._coding.logarithmic
        self.gauges = self._gauges(model, names, data)

    @property
    def n_effective(self) -> int:
        """The number of parameters on which the likelihood of the times and types depends."""
        of_the_law = np.isin(self.names, _OF_THE_LAW_OF_MARKS)
        return int((~of_the_law).sum()) - sum(not of_the_law[gauge.members[0]] for gauge in self.gauges)

    def model(self, x: np.ndarray) -> Hawkes:
        return self.spread(self._coding.offset + self.slopes(x) * np.where(self.is_linear, x, 1), self.factors_at)

    def vector(self, model: Hawkes) -> np.ndarray:
        return np.clip(self._encode(self.gather(model)), self.low, self.high)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Each value's derivative in its entry of x."""
        with np.errstate(over="ignore"):
            return self._coding.unit * np.exp(np.where(self.is_linear, 0, x))

    def gather(self, tree: Hawkes) -> np.ndarray:
        """The entries of the free parameters, from a tree that is shaped like the model."""
        return _flat(jax.tree.leaves(tree))[self.free]

    def spread(self, entries: np.ndarray, elsewhere: Any) -> Hawkes:
        """A tree that is shaped like the model, with `entries` in the places of the free parameters."""
        values = np.array(np.broadcast_to(elsewhere, self.free.shape), entries.dtype)
        values[self.free] = entries
        pieces = np.split(values, np.cumsum([int(np.prod(shape)) for shape in self._shapes])[:-1])
        return jax.tree.unflatten(self._structure, map(np.reshape, pieces, self._shapes))

    def _encode(self, values: np.ndarray) -> np.ndarray:
        scaled = (values - self._coding.offset) / self._coding.unit
        with np.errstate(divide="ignore"):
            return np.where(self._coding.logarithmic, np.log(np.maximum(scaled, 0)), scaled)

    def _gauges(self, model: Hawkes, names: list[str], data: Data) -> list[Gauge]:
        places = self.spread(np.arange(len(self.start)), -1)
        gauges = []
        for name, leaf in zip(names, jax.tree.leaves(places), strict=True):
            is_profile = name == "profile.factors" and _fills_window(model, data)
            if not is_profile and not (name.endswith(_NORMALISED) and leaf.ndim):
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


def _coding(name: str, field: str, owner: Any, leaf: np.ndarray, data: Data) -> _Coding:
    counts, shortest = np.maximum(data.counts, 1), max(data.gaps[0] / 100, data.end / 10**_MOST_DECADES)
    longest = 1000 * data.end
    if field == "baseline":
        return _Coding(counts * data.rates.sum() / counts.sum(), low=0)
    if field == "branching":
        return _Coding(np.minimum(counts / np.maximum(data.sources, 1)[:, None], 1), low=0)
    if field in ("factors", "impacts"):
        return _Coding(leaf.max(), low=0)
    if field == "weights":
        return _Coding(low=np.where(leaf < 0, -np.inf, 0))
    if name.startswith("marks"):
        assert data.marks is not None
        spread = np.std(np.log(data.marks) if isinstance(owner, ParetoMarks) else data.marks) or 1
        if field == "intercept":
            return _Coding(spread, low=0, high=1e4 * spread)
        return _Coding(low=0, logarithmic=True) if field in ("shape", "rate") else _Coding(1 / spread)
    if field in ("decay", "decays", "rate"):
        return _Coding(1 / data.gaps[2], 1 / longest, 1 / shortest, logarithmic=True)
    if field in ("scale", "taper"):
        return _Coding(data.gaps[2], shortest, longest, logarithmic=True)
    if field == "shape":
        return _Coding(low=0.01, high=1000, logarithmic=True)
    if isinstance(owner, PowerLaw):
        # Pairs share one sum of exponentials, which cannot serve a steep law beside a flat one.
        steepest = 100 if leaf.size == 1 else 10
        if owner.is_untapered or np.isinf(owner.taper).any():
            return _Coding(low=1.001, high=steepest, logarithmic=True, offset=1)
        return _Coding(low=np.where(leaf > 0, 0.01, -steepest), high=steepest, logarithmic=leaf > 0)
    return _Coding(1 / data.gaps[2] if field == "slope" else 1)


def _targets_and_use(model: Hawkes) -> tuple[Hawkes, Hawkes]:
    """For each entry, the one type whose intensity it acts on, or `SHARED`, and whether it acts at all."""
    types = np.arange(model.n_types)

    def target(leaf: Any, tail: tuple[int, ...]) -> np.ndarray:
        own = leaf.ndim > len(tail) and leaf.shape[-1 - len(tail)] > 1
        return np.broadcast_to(types.reshape(-1, *(1,) * len(tail)) if own else SHARED, leaf.shape)

    def acts(leaf: Any, tail: tuple[int, ...], active: Any) -> np.ndarray:
        shape = (1,) * (active.ndim + len(tail) - leaf.ndim) + leaf.shape
        active = active.any(tuple(axis for axis in range(active.ndim) if shape[axis] == 1), keepdims=True)
        return np.broadcast_to(active.reshape(active.shape + (1,) * len(tail)), shape).reshape(leaf.shape)

    targets = jax.tree.map(lambda leaf: np.full(leaf.shape, SHARED), model)
    targets = targets._replace(baseline=types, branching=target(model.branching, ()))
    used = jax.tree.map(lambda leaf: np.ones(leaf.shape, bool), model)
    targets = targets._replace(kernel=model.kernel.map_pairs(target))
    used = used._replace(kernel=model.kernel.map_pairs(partial(acts, active=np.asarray(model.branching) > 0)))
    if model.profile is not None:
        targets = targets._replace(
            profile=targets.profile._replace(factors=model.profile.map_types(target).factors)
        )
        used = used._replace(profile=model.profile.map_types(partial(acts, active=np.asarray(model.baseline) > 0)))
        used = used._replace(profile=used.profile._replace(edges=np.zeros(model.profile.edges.shape, bool)))
    return targets, used


def _held(names: list[str], fixed: Sequence[str]) -> list[bool]:
    """A word of `fixed` is a leaf's whole name, such as `kernel.decay`, or its first or last part."""
    aliases = [(name, name.partition(".")[0], name.rpartition(".")[2]) for name in names]
    for word in fixed:
        if not any(word in known for known in aliases):
            raise HawkesError(f"fixed holds {shown(word)}; this model's parameters are {', '.join(names)}.")
    return [any(word in known for word in fixed) for known in aliases]


def _owner(model: Hawkes, path: tuple[Any, ...]) -> Any:
    owner: Any = model
    for key in path[:-1]:
        owner = getattr(owner, key.name) if hasattr(key, "name") else owner[key.idx]
    return owner


def _fills_window(model: Hawkes, data: Data) -> bool:
    """Whether the factors apply at all times, so that the baseline can make up for their scale."""
    profile = model.profile
    assert profile is not None
    return isinstance(profile, Periodic) or bool(profile.edges[0] <= data.begin and profile.edges[-1] >= data.end)


def _durations(model: Hawkes) -> np.ndarray:
    """Each factor's part in the profile's integral."""
    assert model.profile is not None
    widths = np.diff(model.profile.edges)
    return np.convolve(widths, [0.5, 0.5]) if model.profile.has_lines else widths


def _flat(leaves: Sequence[Any]) -> np.ndarray:
    return np.concatenate([np.ravel(leaf) for leaf in leaves])
