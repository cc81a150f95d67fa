"""The random numbers of a block of lanes. All that a stage needs is hashed at once, as one array."""

import dataclasses
from collections.abc import Mapping
from enum import IntEnum
from functools import partial
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.bits import minus_log, threefry
from jaxhawkes.backend.choices import Uniforms
from jaxhawkes.backend.native import unfused
from jaxhawkes.core.pytrees import STATIC
from jaxhawkes.core.streams import Stream, uniform_of


class Purpose(IntEnum):
    """The first word of the hash's counter, which keeps the uses of one key apart."""

    KERNEL = 0
    IMMIGRANTS = 1
    PROPOSALS = 2
    NEXT = 3
    CHILDREN = 4
    CHOICE = 5
    ANCESTORS = 6
    MARK = 7
    THINNING = 8
    LONG_CHOICE = 254
    """The further uniforms of a choice among very many."""
    TRIAL_CHILD = 255
    INHERITED = 9
    """For the first inherited column. Each further one has the next number."""


def key_words(key: Array) -> Array:
    """The two words that stand for a JAX key of any kind, on a last axis."""
    data = jax.random.key_data(key)
    if data.shape[-1] > 2:
        return threefry(data[..., 0], data[..., 1], data[..., 2], data[..., -1])
    return jnp.stack([data[..., 0], data[..., -1]], -1)


def is_threefry(key: Array) -> bool:
    """Whether the engine's hash folds this key as JAX does."""
    return key.dtype.name == "key<fry>"


def folded_keys(key: Array, numbers: Array) -> Array:
    """`jax.random.fold_in(key, number)` for each number. Under `vmap`, some kinds of key fold differently."""
    fold = partial(jax.random.fold_in, key)
    return jax.vmap(fold)(numbers) if is_threefry(key) else jax.lax.map(fold, numbers)


def child_keys(keys: Array, purpose: ArrayLike, number: ArrayLike) -> Array:
    return threefry(keys[..., 0], keys[..., 1], purpose, number)


def own_uniform(keys: Array) -> Array:
    """A key's own bits as a uniform. It is independent of all that is hashed from the key."""
    return uniform_of(keys[..., 0], keys[..., 1])


class PurposeStream(Stream):
    """The stream of one purpose. Its first draws may have been made ahead."""

    ahead: tuple[Array, Array] | None
    """Hashes and their uniforms."""
    purpose: int = dataclasses.field(metadata=STATIC)
    rows: range = dataclasses.field(metadata=STATIC)
    """Where its own lie among them."""

    def words(self, number: ArrayLike) -> Array:
        if self.ahead is not None and (row := self._row(number)) is not None:
            return self.ahead[0][row]
        return unfused(threefry)(self.high, self.low, np.uint32(self.purpose), jnp.asarray(number))

    def child(self, number: ArrayLike) -> Self:
        words = self.words(number)
        return type(self)(words[..., 0], words[..., 1], None, Purpose.KERNEL, range(0))

    def uniform(self, number: ArrayLike) -> Array:
        if self.ahead is not None and (row := self._row(number)) is not None:
            return self.ahead[1][row]
        return unfused(own_uniform)(self.words(number))

    def exponential(self, number: ArrayLike) -> Array:
        return unfused(minus_log)(self.uniform(number))

    def _row(self, number: ArrayLike) -> int | None:
        return self.rows[number] if isinstance(number, int) and number < len(self.rows) else None


class Draws(NamedTuple):
    """All the draws of a block that were made ahead. Called with a purpose, it gives that purpose's stream."""

    keys: Array
    hashes: Array
    """`[draw, lane, word]`, in the order in which they were asked for."""
    uniforms: Array
    rows: Mapping[int, range]

    def __call__(self, purpose: int) -> PurposeStream:
        ahead = self.hashes, self.uniforms
        return PurposeStream(self.keys[:, 0], self.keys[:, 1], ahead, purpose, self.rows.get(purpose, range(0)))

    def further(self, choice: int = 0) -> Uniforms:
        """What `choose` may need beyond one uniform, for a lane's first or second choice."""
        return lambda number: self(Purpose.LONG_CHOICE).uniform(4 * choice + number)

    def turned_uniform(self, purpose: Purpose) -> Array:
        """The first draw of a purpose with its words exchanged, whose leading 32 bits are independent of it."""
        return uniform_of(*(self.hashes[self.rows[purpose][0], :, k] for k in (1, 0)))

    def spare_uniform(self, first: Purpose, second: Purpose) -> Array:
        """One more uniform without a hash, from the first draws of two purposes with their words exchanged.

        It is exactly independent of either, and its leading 32 bits are independent of theirs together.
        """
        rows = self.rows[first][0], self.rows[second][0]
        return unfused(lambda x: uniform_of(*(x[rows[0], :, k] ^ x[rows[1], :, k] for k in (1, 0))))(self.hashes)


def draw_ahead(keys: Array, counts: Mapping[int, int], other_side: Array | None = None) -> Draws:
    """The first draws of each purpose. Lanes on the `other_side` get a second, independent draw of `CHILDREN`."""
    ends = np.cumsum(list(counts.values())).tolist()
    rows = {purpose: range(end - count, end) for (purpose, count), end in zip(counts.items(), ends, strict=True)}
    counters = np.array([(purpose, k) for purpose, count in counts.items() for k in range(count)], np.uint32)
    purposes, numbers = counters[:, :1], counters[:, 1:]
    is_children = (purposes == Purpose.CHILDREN).astype(np.uint32)

    def hash_all(keys: Array, other_side: Array | None) -> Array:
        salted = numbers if other_side is None else numbers + is_children * other_side.astype(jnp.uint32)[None]
        return child_keys(keys, purposes, salted)

    hashes = unfused(hash_all)(keys, other_side)
    return Draws(keys, hashes, unfused(own_uniform)(hashes), rows)
