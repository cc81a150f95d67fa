"""What the engine asks of a space, lane by lane. It gives every leaf a first axis of settings."""

import dataclasses
from typing import Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxhawkes.backend.lanes import lookup, pick, running_sums
from jaxhawkes.backend.loops import for_range, while_loop
from jaxhawkes.backend.native import stored
from jaxhawkes.core.inherited import Inherited
from jaxhawkes.core.pytrees import STATIC, Record, standard_promotion
from jaxhawkes.core.shapes import Lanes, Points, Scalar
from jaxhawkes.core.streams import Stream
from jaxhawkes.space.regions import following
from jaxhawkes.space.spreads import Spread, in_any_direction

Shape = Literal["triangle", "rectangle", "normal"]

_EDGES_AT_ONCE = 4
_NUMBERS_PER_ROUND = 3


class Patches(Record):
    """A mixture of simple shapes. It proposes a place with three numbers of a stream."""

    sums: Array
    """Running sums of the patches' chances, which end at 1."""
    columns: tuple[Array, ...]
    """A corner or a centre, and then a triangle's two sides, a rectangle's width and height, or a bandwidth."""
    shape: Shape = dataclasses.field(metadata=STATIC)

    @staticmethod
    def of(shape: Shape, masses: Array, *columns: Array) -> "Patches":
        """Their number is padded, so that similar backgrounds share a program."""
        padding = 0, size_class(len(masses)) - len(masses)
        sums = running_sums(jnp.pad(masses, padding))
        shares = jnp.where(sums < sums[-1], sums / sums[-1], 1)
        return Patches(shares, tuple(jnp.pad(column, padding) for column in columns), shape)

    def propose(self, stream: Stream, setting: Lanes | None, number: int | Scalar) -> tuple[Lanes, Lanes]:
        patch = pick(self.sums, (setting,), stream.uniform(number + 2))
        x, y, *sizes = (lookup(column, setting, patch) for column in self.columns)
        if self.shape == "normal":
            distance = stored(sizes[0] * jnp.sqrt(2 * stream.exponential(number)))
            east, north = in_any_direction(distance, stream.uniform(number + 1))
            return x + east, y + north
        a, b = stream.uniform(number), stream.uniform(number + 1)
        if self.shape == "rectangle":
            return x + a * sizes[0], y + b * sizes[1]
        # The far half of the parallelogram is folded back.
        a, b = jnp.where(a + b > 1, 1 - a, a), jnp.where(a + b > 1, 1 - b, b)
        return x + (a * sizes[0] + b * sizes[2]), y + (a * sizes[1] + b * sizes[3])


class Outline(Record):
    """The region's edges, for patches that reach beyond it."""

    edges: Array
    """`[edge, 4]`: x and y at the start, y at the end, and dx / dy."""
    reachable: Scalar
    """Whether proposals land inside. If not, the model is invalid, and a lane must not wait for one."""

    @staticmethod
    def of(region: Points, reachable: Scalar) -> "Outline":
        ends = following(region)
        run, rise = (ends - region).T
        edges = jnp.stack([*region.T, ends[:, 1], run / jnp.where(rise == 0, 1, rise)], 1)
        return Outline(jnp.pad(edges, ((0, size_class(len(edges)) - len(edges)), (0, 0))), reachable)

    def holds(self, setting: Lanes | None, x: Lanes, y: Lanes) -> Lanes:
        def pass_edges(block: int | Scalar, odd: Lanes) -> Lanes:
            edges = jax.lax.dynamic_slice_in_dim(self.edges, block * _EDGES_AT_ONCE, _EDGES_AT_ONCE, 1)
            for k in range(_EDGES_AT_ONCE):
                x0, y0, y1, slope = (lookup(edges[:, k, part], setting) for part in range(4))
                odd ^= (((y0 > y) != (y1 > y)) & (x < x0 + slope * (y - y0))).astype(jnp.int32)
            return odd

        n_blocks, even = self.edges.shape[1] // _EDGES_AT_ONCE, jnp.zeros(x.shape, jnp.int32)
        return (pass_edges(0, even) if n_blocks == 1 else for_range(n_blocks, 1, pass_edges, even)) > 0


class PlaceTables(Inherited):
    patches: Patches
    outline: Outline | None
    spread: Spread
    """With two pair axes."""

    @property
    def width(self) -> int:
        return 2

    @standard_promotion
    def draw_for_immigrants(self, stream: Stream, setting: Lanes | None, wanted: Lanes) -> tuple[Lanes, ...]:
        outline = self.outline
        if outline is None:
            return self.patches.propose(stream, setting, 0)

        def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
            number, pending, *kept = state
            x, y = stored(*self.patches.propose(stream, setting, number))
            place = (jnp.where(pending, new, old) for new, old in zip((x, y), kept, strict=True))
            return number + _NUMBERS_PER_ROUND, pending & ~outline.holds(setting, x, y), *place

        nowhere = jnp.full(stream.shape, jnp.nan, outline.edges.dtype)
        pending = jnp.broadcast_to(wanted & lookup(outline.reachable, setting), stream.shape)
        first: tuple[Array, ...] = jnp.uint32(0), pending, nowhere, nowhere
        return while_loop(lambda state: state[1].any(), attempt, first)[2:]

    @standard_promotion
    def draw_steps(
        self, stream: Stream, setting: Lanes | None, pair: tuple[Lanes, Lanes], parent_mark: Lanes | None
    ) -> tuple[Lanes, ...]:
        return jax.tree.map(lambda x: lookup(x, setting, *pair), self.spread).draw_steps(stream, parent_mark)


def size_class(length: int) -> int:
    """The least power of 4 that holds `length` entries, and at least 4."""
    return 4 ** max(((length - 1).bit_length() + 1) // 2, 1)
