"""What one event adds to the intensity at a later time and another place."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.bits import minus_log
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.backend.targets import Target, tracing_for
from jaxhawkes.core.shapes import ByPair, Numbers
from jaxhawkes.kernels import Kernel, PowerLaw
from jaxhawkes.likelihood.blocks import runs_on_cpu
from jaxhawkes.likelihood.terms import for_pairs
from jaxhawkes.model import Hawkes, pair_kernel
from jaxhawkes.space import PowerLawSpread, Spread


class Located(NamedTuple):
    """Events, or queries whose `types` are their targets. Padding has the time `+inf`, and is otherwise finite."""

    times: Numbers
    types: Numbers
    x: Numbers
    y: Numbers
    marks: Numbers | None = None
    paths: Numbers | None = None

    def rows(self, index: slice | Numbers | tuple[slice, None]) -> Self:
        return jax.tree.map(lambda field: field[index], self)


class Excitation(NamedTuple):
    """A model's excitation, without what needs no second look for each pair of events."""

    heights: ByPair
    """The branching, times the peak of a power law."""
    kernel: Kernel
    spread: Spread

    @staticmethod
    def of(model: Hawkes) -> "Excitation":
        assert model.space is not None
        kernel, heights = pair_kernel(model), model.branching
        if type(kernel) is PowerLaw:
            heights = heights * kernel.density(jnp.zeros((), heights.dtype))
        return Excitation(heights, kernel, model.space.spread.with_pair_axes())

    def between(self, sources: Located, impacts: Numbers, queries: Located) -> Array:
        """branching · κ · f · g for sources and queries that broadcast; 0 unless the source is the earlier."""
        earlier = (sources.times < queries.times) & (queries.times < jnp.inf)
        if sources.paths is not None:
            earlier &= sources.paths == queries.paths

        def of_pairs(parameter: Array) -> Array:
            return for_pairs(parameter, jnp.asarray(sources.types), jnp.asarray(queries.types))

        kernel, spread = jax.tree.map(of_pairs, (self.kernel, self.spread))
        # The other delays are replaced before the call: a density may be infinite at 0.
        delay = jnp.where(earlier, queries.times - sources.times, 1)
        x, y = queries.x - sources.x, queries.y - sources.y
        factor, power = of_pairs(self.heights) * impacts, None
        if type(kernel) is PowerLaw:
            power = -kernel.exponent * _log(1 + delay * (1 / kernel.scale))
            power = power if kernel.is_untapered else power - delay * (1 / kernel.taper)
        else:
            factor = factor * kernel.density(delay)
        if type(spread) is PowerLawSpread:
            inverse = 1 / spread.squared_width(sources.marks)
            fall = (1 + spread.tail) * _log(1 + (x * x + y * y) * inverse)
            factor, power = factor * (spread.tail / np.pi * inverse), -fall if power is None else power - fall
        else:
            factor = factor * spread.density(x, y, sources.marks)
        return jnp.where(earlier, factor if power is None else factor * jnp.exp(power), 0)


def share_within(spread: Spread, r2: Array, marks: Numbers | None) -> Array:
    """The spread's own method, but only to the absolute precision that a quadrature needs."""
    if type(spread) is PowerLawSpread:
        return 1 - jnp.exp(-spread.tail * _log(1 + r2 * (1 / spread.squared_width(marks))))
    return spread.share_within(r2, marks)


def for_pairs_of_events(platform: str) -> dict[str, bool | int]:
    """The compiler's options: the engine's wide vectors, but not its emitter, whose code is slower here."""
    return {name: value for name, value in for_the_engine(platform).items() if "vector_width" in name}


@jax.custom_jvp
def _log(x: Array) -> Array:
    """In float64, XLA's logarithm calls the C library, and would take most of the time of a pair."""
    with tracing_for(Target.PLAIN_CPU if runs_on_cpu() else Target.ACCELERATOR):
        return -minus_log(x)


_log.defjvps(lambda tangent, _, x: tangent / x)
