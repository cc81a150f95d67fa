"""What the pure samplers return."""

from typing import NamedTuple

from jax import Array

from jaxhawkes.core.status import Status


class Path(NamedTuple):
    """One path, in arrays of length `capacity`. Unless `ok`, all times are NaN and all types -1."""

    times: Array
    """Ascending, padded with `+inf`."""
    types: Array
    """Padded with -1."""
    size: Array
    """The number of events, whether or not they fit."""
    ok: Array
    status: Status
    work: Array
    """What the start cost: one for each proposed cluster and one for each event drawn for it."""
    parents: Array | None = None
    """With `genealogy`: an index into the path, -1 for an immigrant or padding, -2 for a parent before 0."""


class MarkedPath(NamedTuple):
    """A `Path` of a model with marks."""

    times: Array
    types: Array
    size: Array
    ok: Array
    status: Status
    work: Array
    parents: Array | None
    marks: Array
    """Padded with 0. Unless `ok`, they are NaN."""


class Counts(NamedTuple):
    """The counts of one path. Unless `ok`, all values are -1."""

    values: Array
    """`[bin, type]`."""
    ok: Array
    status: Status
    work: Array
