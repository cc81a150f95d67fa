"""A model's free parameters as one vector."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhawkes.core.codings import Coding, Lengths, Scales
from jaxhawkes.core.parameters import Parametric, flat, shaped_like
from jaxhawkes.errors import HawkesError
from jaxhawkes.inference.fitting.labels import Leaf, check_names, leaves_of
from jaxhawkes.likelihood.data import Data
from jaxhawkes.model import Hawkes

SHARED = -1
"""The target of a parameter that acts on every type's intensity."""
LINKS = ("branching", "inhibition.weights")
_MOST_GROUPS = 2048
"""Of tied values. The curvature takes a gradient for each."""


class Gauge(NamedTuple):
    """Scaling these entries together changes no likelihood, so the search holds `shares @ x[members]` at 1."""

    members: np.ndarray
    shares: np.ndarray
    opposite: np.ndarray
    """The entries that would shrink as the members grow."""


class Parameters:
    """The map between vectors x and models that are shaped like `model`, whose leaves are float64 arrays.

    With `signed`, the branching may be negative. `changes` replace fields of the named leaves' codings. Values
    whose `ties` are equal share one entry of x.
    """

    def __init__(
        self,
        model: Hawkes,
        data: Data,
        fixed: Sequence[str],
        lengths: Lengths | None = None,
        signed: bool = False,
        longest: float = np.inf,
        changes: Mapping[str, Mapping[str, Any]] | None = None,
        ties: Mapping[str, np.ndarray] | None = None,
    ) -> None:
        leaves, (begins, ends, phases) = leaves_of(model), data.windows
        check_names(leaves, fixed)
        check_names(leaves, ties or (), "tied")
        span = float((begins + phases).min()), float((ends + phases).max())
        scales = Scales(data.gaps, data.end, span, data.marks, lengths, longest)
        values, free, codings = [], [], []
        for leaf in leaves:
            coding = None if any(map(leaf.answers_to, fixed)) else _coding(leaf, data, scales, signed)
            movable = _acts(leaf, model) & np.isfinite(value := leaf.value) & (coding is not None)
            coding = (coding or Coding())._replace(**(changes or {}).get(leaf.name, {}))
            movable &= np.where(coding.logarithmic, value > coding.offset, (value != 0) | (not coding.is_amount))
            if coding.shares is not None and not leaf.is_of_a_profile:
                movable &= movable.sum(-1, keepdims=True) > 1
                if leaf.name.endswith("weights"):
                    value = value / np.where(movable, value.sum(-1, keepdims=True), 1)
            values.append(value)
            free.append(movable)
            codings.append(coding)

        self._shape, self._values, self.free = model, flat(values), flat(free)
        self._positions, ends = np.flatnonzero(self.free), np.cumsum([mask.sum() for mask in free])
        groups = [
            _groups(leaf, mask, ties or {}) + end - mask.sum()
            for leaf, mask, end in zip(leaves, free, ends, strict=True)
        ]
        self.firsts, self.members, self._n_tied = np.unique(flat(groups), return_inverse=True, return_counts=True)
        """Among the free parameters, the first of each entry of x; and the entry of each."""
        self.positions = self._positions[self.firsts]
        """Of those first ones, with the leaves laid end to end."""

        def column(each: Iterable[Any]) -> np.ndarray:
            return flat([np.broadcast_to(x, mask.shape)[mask] for x, mask in zip(each, free, strict=True)])[
                self.firsts
            ]

        self.moving = tuple(bool(mask.any()) for mask in free)
        """For each leaf, whether it has a free entry."""
        unit, low, high, logarithmic, offset, is_amount = map(column, list(zip(*codings, strict=True))[:6])
        self._unit, self._offset, self.is_linear, self.is_amount = unit, offset, ~logarithmic, is_amount
        self._only_in_marks = column(coding.only_in_marks for coding in codings)
        self.names = column(leaf.name for leaf in leaves)
        self.targets = np.where(self._n_tied > 1, SHARED, column(map(_target, leaves)))
        self.start = self._encode(np.bincount(self.members, self._values[self.free]) / self._n_tied)
        self.low, self.high = np.minimum(self._encode(low), self.start), np.maximum(self._encode(high), self.start)
        usual, spreads = (column(coding.prior[k] for coding in codings) for k in (0, 1))
        self.precisions, self.usual = spreads**-2.0, np.where(spreads < np.inf, self._encode(usual), 0)
        self.gauges = list({gauge.members[0]: gauge for gauge in self._gauges(model, codings)}.values())

    @property
    def n_effective(self) -> int:
        """The number of parameters on which the likelihood of the times and types depends."""
        counts = ~self._only_in_marks
        return int(counts.sum()) - sum(bool(counts[gauge.members[0]]) for gauge in self.gauges)

    def model(self, x: np.ndarray) -> Hawkes:
        return self.spread(self._offset + self.slopes(x) * np.where(self.is_linear, x, 1), self._values)

    def vector(self, model: Hawkes) -> np.ndarray:
        return np.clip(self._encode(self.means(model)), self.low, self.high)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Each value's derivative in its entry of x."""
        with np.errstate(over="ignore"):
            return self._unit * np.exp(np.where(self.is_linear, 0, x))

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """For each entry, a change in x that is as large as its value."""
        return np.where(self.is_linear, np.maximum(abs(x), 1), 1)

    def gather(self, tree: Hawkes) -> np.ndarray:
        """The free parameters' entries, from a tree that is shaped like the model. Tied ones are added up."""
        return np.bincount(self.members, flat(tree)[self._positions])

    def means(self, tree: Hawkes) -> np.ndarray:
        return self.gather(tree) / self._n_tied

    def spread(self, entries: np.ndarray, elsewhere: float | np.ndarray) -> Hawkes:
        """A tree that is shaped like the model, with `entries` in the places of the free parameters."""
        values = np.array(np.broadcast_to(elsewhere, self.free.shape), entries.dtype)
        values[self._positions] = entries[self.members]
        return shaped_like(self._shape, values)

    def _encode(self, values: np.ndarray) -> np.ndarray:
        scaled = (values - self._offset) / self._unit
        with np.errstate(divide="ignore"):
            return np.where(self.is_linear, scaled, np.log(np.maximum(scaled, 0)))

    def _gauges(self, model: Hawkes, codings: list[Coding]) -> Iterator[Gauge]:
        """The scale of a profile goes into the baseline or the branching, if that is free."""
        if all(coding.shares is None for coding in codings):
            return
        places = self.spread(np.arange(len(self.start)), -1)
        for leaf, coding in zip(leaves_of(places), codings, strict=True):
            if coding.shares is None:
                continue
            rows = leaf.value.reshape(-1, leaf.value.shape[-1])
            for number, row in enumerate(rows):
                own = slice(None) if len(rows) == 1 else slice(number, number + 1)
                scaled = "branching" if leaf.name.startswith("branching_profile") else "baseline"
                opposite = getattr(places, scaled)[..., own][getattr(model, scaled)[..., own] != 0]
                opposite = opposite if leaf.is_of_a_profile else opposite[:0]
                members, shares = row[row >= 0], np.broadcast_to(coding.shares, row.shape)[row >= 0]
                if len(members) and (opposite >= 0).all():
                    yield Gauge(members, shares / (shares @ self.start[members]), opposite)


def _groups(leaf: Leaf, free: np.ndarray, ties: Mapping[str, np.ndarray]) -> np.ndarray:
    """For each free entry of a leaf, the first that is tied to it. Components stay apart."""
    labels = next((labels for word, labels in ties.items() if leaf.answers_to(word)), None)
    if labels is None or not free.any():
        return np.arange(free.sum())
    try:
        by_type = np.broadcast_to(labels, leaf.type_shape)
    except ValueError:
        raise HawkesError(
            f"tied has labels of shape {labels.shape} for {leaf.name}, whose shape is {leaf.value.shape}."
        ) from None
    size = int(np.prod(leaf.tail))
    keys = (by_type.reshape(-1, 1) * size + np.arange(size)).ravel()[free.ravel()]
    _, firsts, groups, sizes = np.unique(keys, return_index=True, return_inverse=True, return_counts=True)
    if (n_groups := (sizes > 1).sum()) > _MOST_GROUPS:
        raise HawkesError(f"tied makes {n_groups:,} groups of {leaf.name}, and a fit takes {_MOST_GROUPS:,}.")
    return firsts[groups]


def _coding(leaf: Leaf, data: Data, scales: Scales, signed: bool) -> Coding | None:
    counts = np.maximum(data.counts, 1)
    if leaf.name == "baseline":
        return Coding(counts * data.rates.sum() / counts.sum(), low=0, is_amount=True)
    if leaf.name in LINKS:
        unit = np.minimum(counts / np.maximum(data.sources, 1)[:, None], 1)
        return Coding(unit, low=-np.inf if signed else 0, is_amount=True)
    return coding_of_part(leaf, scales)


def coding_of_part(leaf: Leaf, scales: Scales) -> Coding | None:
    """As its owner describes it. An array of a `shared` field may be any real numbers."""
    if not (leaf.is_listed and isinstance(owner := leaf.owner, Parametric)):
        return Coding() if leaf.is_listed and leaf.n_axes else None
    field, spec = leaf.name.rpartition(".")[2], owner.fit_spec(scales)
    return spec[field] if field in spec else Parametric.fit_spec(owner, scales)[field]


def _target(leaf: Leaf) -> np.ndarray | int:
    """For each entry, the one type whose intensity it acts on, or `SHARED`."""
    if leaf.name.startswith("marks") or not leaf.n_axes:
        return SHARED
    if (d := leaf.type_shape[-1]) == 1 and leaf.name != "baseline":
        return SHARED
    return np.arange(d).reshape(-1, *(1,) * len(leaf.tail))


def _acts(leaf: Leaf, model: Hawkes) -> np.ndarray:
    """Whether each entry belongs to a pair that interacts, or to a type that has immigrants."""
    part, inhibition, active = leaf.name.partition(".")[0], model.inhibition, np.asarray(model.branching) != 0
    if leaf.name in ("baseline", *LINKS) or part == "marks" or not leaf.n_axes:
        return np.full(leaf.value.shape, bool(leaf.n_axes))
    if part == "profile":
        active = np.asarray(model.baseline) > 0
    elif part == "branching_profile":
        active = active.any(0)
    elif inhibition is not None and (part == "inhibition" or inhibition.kernel is None):
        active = (np.asarray(inhibition.weights) > 0) | (active & (part != "inhibition"))
    shared = tuple(k for k, length in enumerate(leaf.type_shape) if length == 1)
    active = np.reshape(active.any(shared), leaf.type_shape + (1,) * len(leaf.tail))
    return np.broadcast_to(active, leaf.type_shape + leaf.tail).reshape(leaf.value.shape)
