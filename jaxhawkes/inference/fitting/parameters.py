"""A model's free parameters as one vector."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxhawkes.core.codings import Coding, Lengths, Scales
from jaxhawkes.core.parameters import Parametric, flat, shaped_like
from jaxhawkes.inference.fitting.labels import Leaf, check_fixed, leaves_of
from jaxhawkes.likelihood.data import Data
from jaxhawkes.model import Hawkes

SHARED = -1
"""The target of a parameter that acts on every type's intensity."""
LINKS = ("branching", "inhibition.weights")


class Gauge(NamedTuple):
    """Scaling these entries together changes no likelihood, so the search holds `shares @ x[members]` at 1."""

    members: np.ndarray
    shares: np.ndarray
    opposite: np.ndarray
    """The entries that would shrink as the members grow."""


class Parameters:
    """The map between vectors x and models that are shaped like `model`, whose leaves are float64 arrays.

    With `signed`, the branching may be negative. `changes` replace fields of the named leaves' codings.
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
    ) -> None:
        leaves, (begins, ends, phases) = leaves_of(model), data.windows
        check_fixed(leaves, fixed)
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

        def column(each: Iterable[Any]) -> np.ndarray:
            return flat([np.broadcast_to(x, value.shape) for x, value in zip(each, values, strict=True)])[
                self.free
            ]

        self._shape, self._values, self.free = model, flat(values), flat(free)
        self.moving = tuple(bool(mask.any()) for mask in free)
        """For each leaf, whether it has a free entry."""
        unit, low, high, logarithmic, offset, is_amount = map(column, list(zip(*codings, strict=True))[:6])
        self._unit, self._offset, self.is_linear, self.is_amount = unit, offset, ~logarithmic, is_amount
        self._only_in_marks = column(coding.only_in_marks for coding in codings)
        self.names, self.targets = column([leaf.name for leaf in leaves]), column(list(map(_target, leaves)))
        self.start = self._encode(self._values[self.free])
        self.low, self.high = np.minimum(self._encode(low), self.start), np.maximum(self._encode(high), self.start)
        usual, spreads = (column(coding.prior[k] for coding in codings) for k in (0, 1))
        self.precisions, self.usual = spreads**-2.0, np.where(spreads < np.inf, self._encode(usual), 0)
        self.gauges = list(self._gauges(model, codings))

    @property
    def n_effective(self) -> int:
        """The number of parameters on which the likelihood of the times and types depends."""
        counts = ~self._only_in_marks
        return int(counts.sum()) - sum(bool(counts[gauge.members[0]]) for gauge in self.gauges)

    def model(self, x: np.ndarray) -> Hawkes:
        return self.spread(self._offset + self.slopes(x) * np.where(self.is_linear, x, 1), self._values)

    def vector(self, model: Hawkes) -> np.ndarray:
        return np.clip(self._encode(self.gather(model)), self.low, self.high)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Each value's derivative in its entry of x."""
        with np.errstate(over="ignore"):
            return self._unit * np.exp(np.where(self.is_linear, 0, x))

    def sizes(self, x: np.ndarray) -> np.ndarray:
        """For each entry, a change in x that is as large as its value."""
        return np.where(self.is_linear, np.maximum(abs(x), 1), 1)

    def gather(self, tree: Hawkes) -> np.ndarray:
        """The entries of the free parameters, from a tree that is shaped like the model."""
        return flat(tree)[self.free]

    def spread(self, entries: np.ndarray, elsewhere: float | np.ndarray) -> Hawkes:
        """A tree that is shaped like the model, with `entries` in the places of the free parameters."""
        values = np.array(np.broadcast_to(elsewhere, self.free.shape), entries.dtype)
        values[self.free] = entries
        return shaped_like(self._shape, values)

    def _encode(self, values: np.ndarray) -> np.ndarray:
        scaled = (values - self._offset) / self._unit
        with np.errstate(divide="ignore"):
            return np.where(self.is_linear, scaled, np.log(np.maximum(scaled, 0)))

    def _gauges(self, model: Hawkes, codings: list[Coding]) -> Iterator[Gauge]:
        """The scale of a profile goes into the baseline or the branching, if that is free."""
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
