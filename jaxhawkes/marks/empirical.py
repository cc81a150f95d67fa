"""Marks from a list of values."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.lanes import lookup, pick, running_sums
from jaxhawkes.core.codings import Coding, Scales, Spec, weights_coding
from jaxhawkes.core.parameters import Parametric, Rule, compiled, finite, joint, not_negative, numpy_of
from jaxhawkes.core.pytrees import as_real, standard_promotion
from jaxhawkes.core.shapes import ByTypeAndPart, Nested, Numbers
from jaxhawkes.core.streams import Stream
from jaxhawkes.errors import HawkesError
from jaxhawkes.kernels.weights import count_last_axis, normalised
from jaxhawkes.marks.base import SLACK, At, BuiltInMarks, MarkTables


class _ValueTables(MarkTables):
    sums: Array
    """`[type, plain or size-biased, value]`: running sums of the chances, which end at 1."""
    values: Array
    impacts: Array

    @standard_promotion
    def draw(self, stream: Stream, at: At, weighted: Array | None) -> tuple[Array, Array]:
        law = jnp.int32(0) if weighted is None else weighted.astype(jnp.int32)
        index = pick(self.sums, (*at, law), stream.uniform(0))
        mark, impact = (jnp.broadcast_to(lookup(x, *at, index), stream.shape) for x in (self.values, self.impacts))
        return mark, impact


class EmpiricalMarks(BuiltInMarks):
    """P(m = values[k]) ∝ weights[k], with the impact κ(values[k]) ∝ impacts[k], scaled to mean 1.

    All three broadcast to `(d, K)`, and the weights are equal by default. A value may be repeated, with the
    same impact. `log_density` is the log of a value's chance, and a mark that is no value has a NaN impact.

    >>> EmpiricalMarks([100.0, 500.0], [1.0, 3.0]).impact([500.0, 100.0]).tolist()
    [1.5, 0.5]
    """

    values: ByTypeAndPart
    impacts: ByTypeAndPart
    weights: ByTypeAndPart

    _vector_fields = ("values", "impacts", "weights")
    _support_fields = ("values",)

    def __init__(self, values: Nested, impacts: Nested, weights: Nested | None = None) -> None:
        if weights is None:
            weights = np.ones(as_real("values", values).shape[-1:])
        self._set(values=values, impacts=impacts, weights=weights)

    def __post_init__(self) -> None:
        Parametric.__post_init__(self)
        lengths = [count_last_axis(name, value, "values") for name, value in self._parameters().items()]
        if len(set(lengths)) > 1:
            raise HawkesError(
                "values, impacts and weights list {}, {} and {} entries; each value needs one impact, and one "
                "weight if there are weights.".format(*lengths)
            )
        super().__post_init__()

    @compiled
    def impact(self, m: ArrayLike) -> Array:
        return self.impacts_of(*self._against_types(m))

    @compiled
    def log_density(self, m: ArrayLike) -> Array:
        return self.log_densities_of(*self._against_types(m))

    @compiled
    def cdf(self, m: ArrayLike) -> Array:
        m = jnp.expand_dims(m, -1)
        return (normalised(self.weights) * (self.values - SLACK * abs(self.values) <= m)).sum(-1)

    def _against_types(self, m: ArrayLike) -> list[Array]:
        shape = self.type_shape()
        return jnp.broadcast_arrays(jnp.arange(int(np.prod(shape))).reshape(shape), m)

    def _rows(self) -> list[Array]:
        """Values, scaled impacts and chances, all with one shape `(d or 1, K)`."""
        law = self.with_type_axis()
        chances = normalised(law.weights)
        impacts = law.impacts / (chances * law.impacts).sum(-1, keepdims=True)
        return jnp.broadcast_arrays(law.values, impacts, chances)

    @standard_promotion
    def _find(self, types: Numbers, m: Numbers) -> tuple[Array, Array, Array]:
        """Whether each mark is a value, and that value's impact and chance."""
        values, impacts, chances = self._rows()
        keys = jax.lax.stop_gradient(jnp.where(chances > 0, values, jnp.inf))
        order = jnp.argsort(keys, -1)
        keys, impacts, chances = (jnp.take_along_axis(x, order, -1) for x in (keys, impacts, chances))
        # Equal values pool their chances in the first of them, which is the one that a search finds. They share
        # the derivative of their impact in proportion.
        first = jax.vmap(jnp.searchsorted)(keys, keys)
        pool = jax.vmap(lambda x, at: jnp.zeros_like(x).at[at].add(x))
        totals = pool(chances, first)
        impacts = pool(chances * impacts, first) / jnp.where(totals > 0, totals, 1)

        row = types if len(keys) > 1 else jnp.zeros_like(types)
        above = pick(keys, (jnp.asarray(row, jnp.int32),), jnp.asarray(m))
        below = first[row, jnp.maximum(above - 1, 0)]
        index = jnp.where(abs(keys[row, below] - m) <= abs(keys[row, above] - m), below, above)
        found = (abs(keys[row, index] - m) <= SLACK * jnp.abs(m)) & jnp.isfinite(m)
        return found, impacts[row, index], totals[row, index]

    def impacts_of(self, types: Numbers, m: Numbers) -> Array:
        found, impact, _ = self._find(types, m)
        return jnp.where(found, impact, jnp.nan)

    def log_densities_of(self, types: Numbers, m: Numbers) -> Array:
        found, _, chance = self._find(types, m)
        return jnp.where(found, jnp.log(jnp.where(found, chance, 1)), -jnp.inf)

    def are_in_range(self, types: Array, m: Array) -> Array:
        return self._find(types, m)[0]

    def mean_square_impact(self) -> Array:
        _, impacts, chances = self._rows()
        return (chances * impacts**2).sum(-1)

    def _tabulate(self) -> MarkTables:
        values, impacts, chances = self._rows()
        sums = running_sums(jnp.stack([chances, chances * impacts], 1))
        # Dividing by the total need not give exactly 1, which would leave a chance to a last value of weight 0.
        return _ValueTables(jnp.where(sums == sums[..., -1:], 1, sums / sums[..., -1:]), values, impacts)

    def fit_spec(self, scales: Scales) -> Spec:
        impacts = Coding(self.impacts.max(), low=0, is_amount=True, shares=1.0)
        return {
            "values": None,
            "impacts": impacts,
            "weights": weights_coding(self.weights)._replace(only_in_marks=True),
        }

    def _rules(self) -> list[Rule]:
        numpy = numpy_of(self.values, self.impacts, self.weights)
        values, impacts, weights = numpy.broadcast_arrays(self.values, self.impacts, self.weights)
        order = numpy.argsort(numpy.where(weights > 0, values, np.inf), -1)
        values, impacts, weights = (numpy.take_along_axis(x, order, -1) for x in (values, impacts, weights))
        twins = (values[..., 1:] == values[..., :-1]) & (weights[..., 1:] > 0)
        clashes = twins & (abs(impacts[..., 1:] - impacts[..., :-1]) > 8 * SLACK * impacts[..., 1:])
        repeated = numpy.where(clashes, values[..., 1:], -np.inf).max(-1, initial=-np.inf)
        total, mass = weights.sum(-1), (weights * impacts).sum(-1)
        no_impact = "it must be positive and finite. For events without children, set their branching to 0."
        return [
            finite("values", self.values),
            not_negative("impacts", self.impacts),
            not_negative("weights", self.weights),
            joint("the sum of weights", total, (total > 0) & (total < np.inf), "it must be positive and finite."),
            joint("the weighted sum of impacts", mass, (mass > 0) & (mass < np.inf), no_impact),
            Rule("one of values", repeated, ~clashes.any(-1), "it is listed with two impacts, and must have one."),
        ]

    def obeys_rules(self) -> Array:
        return jnp.stack([rule.holds.all() for rule in self._rules()]).all()
