"""The engine's static sizes, by target. They affect speed and memory, never a path."""

import math
from typing import NamedTuple

import jax

from jaxhawkes.backend.targets import Target, target

FILL = 0.85
"""The share of its room that a chunk is expected to use."""
GUESSED_EVENTS = 4096
"""For a traced run that has no capacity to go by."""
_NUMBERS_IN_TABLES = 2**25
_LANES_OF_A_LAUNCH = 2**16
"""On an H100, a step of so many lanes takes hardly longer than one of none."""


class Sizes(NamedTuple):
    narrowest: int
    widest: int
    slots: int
    chunk_paths: int
    """The most paths that share a stack."""
    chunk_settings: int
    """The same if each has parameters of its own."""
    chunk_events: int
    """The room for their events."""
    padded_events: int
    """The same if the result is padded to a capacity, and so takes that much memory anyway."""


# Tables lie side by side for a chunk of settings, and with a power of two their rows would share cache lines.
# One machine function wants blocks that stay in the first-level cache, and separate kernels want enough lanes
# to hide the cost of starting each. The accelerator's sizes were the quickest on an H100. Each chunk
# ends in a hundred steps or more with few lanes alive, so there one chunk holds a million paths.
_CPU = Sizes(64, 128, slots=2**16, chunk_paths=2**16, chunk_settings=4000, chunk_events=2**18, padded_events=2**18)
SIZES = {
    Target.HINTED_CPU: _CPU,
    Target.PLAIN_CPU: _CPU._replace(widest=512),
    Target.ACCELERATOR: Sizes(
        1024, 2**18, slots=2**24, chunk_paths=2**21, chunk_settings=2**20, chunk_events=2**24, padded_events=2**27
    ),
}


class Shape(NamedTuple):
    paths: int
    width: int
    """Lanes in a block."""
    pending: int
    """Items that the stack holds beyond its working blocks."""
    slots: int
    """Proposals that are tested in one round."""


def sizes() -> Sizes:
    """Those of the target that is being traced for."""
    return SIZES[target()]


def most_settings(tables: object) -> int:
    """For a chunk. Their tables, which have a first axis, are held side by side, so a large model gets fewer."""
    numbers = sum(math.prod(x.shape[1:]) for x in jax.tree.leaves(tables))
    return max(min(sizes().chunk_settings, max(_NUMBERS_IN_TABLES, sizes().padded_events) // numbers), 1)


def shape_for(sizes: Sizes, paths: int, events: int, max_pending: int | None) -> Shape:
    """The shape of a run that has room for, or is guessed to have, this many events."""
    # The last steps of a phase have few lanes alive, so only a large run repays a wider block than a launch hides.
    busy = min(events // 32, max(_LANES_OF_A_LAUNCH, events // 256, paths // 4))
    width = min(max(power_of_two(busy), sizes.narrowest), sizes.widest)
    pending = 2**14 + 32 * width if max_pending is None else max_pending
    return Shape(paths, width, pending, min(max(power_of_two(events // 4), 8 * width), sizes.slots))


def size_class(n_types: int) -> int:
    """The number of types to which an untraced call pads its model, so that similar models share a program."""
    return power_of_two(n_types) if n_types <= 128 else -(-n_types // 128) * 128


def most_paths(n_types: int, limit: int) -> int:
    """A path and a type share 31 bits."""
    return min(limit, 2**30 // power_of_two(n_types))


def power_of_two(least: float) -> int:
    return 1 << max(int(least) - 1, 0).bit_length()
