"""A model's parameters as one vector with no constraints, for optimisers and samplers of the user's own."""

from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.codings import Coding, Scales
from jaxhawkes.core.pytrees import as_real, float_dtype, is_concrete, standard_promotion
from jaxhawkes.errors import HawkesError
from jaxhawkes.inference.fitting.labels import Leaf, check_names, leaves_of
from jaxhawkes.inference.fitting.parameters import LINKS, coding_of_part
from jaxhawkes.model import Hawkes, check_model
from jaxhawkes.moments.progeny import geometric_sum_on_host

_POSITIVE = Coding(low=0, logarithmic=True, is_amount=True)


class _AnyScale(Scales):
    """Without events, nothing limits a scale."""

    duration = rate = width = _POSITIVE


def unconstrain(model: Hawkes, fixed: str | Iterable[str] = ()) -> tuple[Array, Callable[[Array], Hawkes]]:
    """A vector x with `to_model(x)` equal to `model`, and that differentiable map. Every x gives a valid model.

    If `model` is stable and its branching is free, so is every result. `fixed` names parameters to hold, as in
    `fit`. Edges, bounds and entries that are exactly 0 are held too. Your own part is limited by its `fit_spec`.

    >>> import jaxhawkes as jh
    >>> x, to_model = unconstrain(jh.Hawkes(1.0, 0.5, jh.Exponential(2.0)), fixed="decay")
    >>> x.tolist(), round(float(to_model(x + 2).branching[0, 0]), 3)
    ([0.0, 0.0], 0.881)
    """
    check_model(model)
    if not is_concrete(model):
        raise HawkesError("unconstrain needs concrete values, which decide the length of x. Call it outside jit.")
    fixed, leaves = (fixed,) if isinstance(fixed, str) else tuple(fixed), leaves_of(model)
    check_names(leaves, fixed)
    scales = _AnyScale(np.ones(3), np.inf, (0, np.inf), None if model.marks is None else np.ones(1), None)
    codings = {
        leaf.name: None if any(map(leaf.answers_to, fixed)) else _coding_of(leaf, scales) for leaf in leaves
    }
    values = {leaf.name: leaf.value.astype(np.float64) for leaf in leaves}
    steps = [_keep_stable(values, codings), _keep_impacts_finite(model, values, codings)]
    maps = {name: _Interval(values[name], coding) for name, coding in codings.items() if coding is not None}
    ends = np.cumsum([0, *(len(own.x) for own in maps.values())])

    @standard_promotion
    def to_model(x: Array) -> Hawkes:
        if (x := as_real("x", x)).shape != (ends[-1],):
            raise HawkesError(f"x has shape {x.shape}; it must have shape ({ends[-1]},). For many, use jax.vmap.")
        found = {name: jnp.asarray(value, x.dtype) for name, value in values.items()}
        for (name, own), part in zip(maps.items(), jnp.split(x, ends[1:-1]), strict=False):
            found[name] = own.value_at(part)
        for step in filter(None, steps):
            found |= step(found)
        return jax.tree.unflatten(jax.tree.structure(model), list(found.values()))

    return as_real("x", np.concatenate([[], *(own.x for own in maps.values())])), to_model


def _coding_of(leaf: Leaf, scales: Scales) -> Coding | None:
    if leaf.name in ("baseline", *LINKS):
        return _POSITIVE
    coding = coding_of_part(leaf, scales)
    if coding is not None and coding.is_amount and (leaf.value < 0).any():
        raise HawkesError(
            f"{leaf.name} has a negative entry, and not every such kernel is a density. Give fixed='kernel'."
        )
    return coding


class _Interval:
    """A leaf's free entries, by a logit between two ends, by a logarithm from one, or else as they are."""

    def __init__(self, value: np.ndarray, coding: Coding) -> None:
        low = np.where(coding.logarithmic, np.maximum(coding.low, coding.offset), coding.low)
        # A fit's limits are narrower than the rules, so a valid value may lie beyond them.
        low = np.where((value < low) & coding.logarithmic, coding.offset, low)
        high = np.where(value < coding.high, coding.high, np.inf)
        self.value, self.free = value, (value > low) & (value < high)
        self.low, self.high, own = low[self.free], high[self.free], value[self.free]
        self.has_low, self.has_high = np.isfinite(self.low), np.isfinite(self.high)
        above, below = np.where(self.has_low, own - self.low, 1), np.where(self.has_high, self.high - own, 1)
        self.x = np.where(self.has_low | self.has_high, np.log(above / below), own)

    def value_at(self, x: Array) -> Array:
        # Beyond this, rounding would put a value on the end of its interval, or its square out of range.
        reach = np.maximum(np.log(np.finfo(float_dtype()).max) / 3, abs(self.x))
        y, (low, high) = jnp.clip(x, -reach, reach), np.nan_to_num([self.low, self.high], posinf=0, neginf=0)
        one_sided = jnp.where(self.has_low, low + jnp.exp(y), jnp.where(self.has_high, high - jnp.exp(-y), x))
        own = jnp.where(self.has_low & self.has_high, low + (high - low) * jax.nn.sigmoid(y), one_sided)
        flat = jnp.asarray(self.value.ravel(), x.dtype).at[np.flatnonzero(self.free)].set(own)
        return flat.reshape(self.value.shape)


def _keep_stable(values: dict, codings: dict) -> Callable[[dict], dict] | None:
    """Any A ≥ 0 gives H = A / v, by columns, for v = 1 + A 1. Then H v = v - 1, so H is stable."""
    sizes = geometric_sum_on_host(values["branching"], np.ones(len(values["branching"])))
    if codings["branching"] is None or not np.isfinite(sizes).all():
        return None
    values["branching"] = values["branching"] * sizes

    def divide(found: dict) -> dict:
        sums = found["branching"].sum(1)
        # Where rounding would lose the 1, a few roundings stand in for it.
        return {"branching": found["branching"] / (sums + jnp.maximum(1, 8 * np.finfo(sums.dtype).eps * sums))}

    return divide


def _keep_impacts_finite(model: Hawkes, values: dict, codings: dict) -> Callable[[dict], dict] | None:
    """Magnitudes without an upper end need a positive rate, and a growth below it. So the gap is what moves."""
    law: Any = model.marks
    if not (hasattr(law, "growth_name") and np.isinf(np.asarray(law.upper)).any()):
        return None
    rate, growth = f"marks.{law.rate_name}", f"marks.{law.growth_name}"
    if codings[rate] is not None:
        least = np.maximum(values[growth].max(), 0) if codings[growth] is None else 0
        codings[rate] = Coding(low=least + 1e-3 * abs(values[rate].min() - least))
    if codings[growth] is None:
        return None
    values[growth], codings[growth] = 1 - values[growth] / values[rate], Coding(low=1e-6)
    return lambda found: {growth: found[rate] * (1 - found[growth])}
