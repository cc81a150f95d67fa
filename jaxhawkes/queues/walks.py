"""How far back a queue's state is decided, lane by lane.

The clusters that end before 0 are a Poisson process of ordinary clusters, in the order of their last events. A
walk meets them one at a time, plain or tilted by exp(θ · work), until no older one can matter.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxhawkes.backend.bits import minus_log
from jaxhawkes.backend.native import unfused
from jaxhawkes.core.shapes import Keys, Lanes
from jaxhawkes.engine.draws import Purpose, child_keys, own_uniform

PLAIN, TILTED, DONE = map(np.int32, range(3))


class Walk(NamedTuple):
    path: Lanes
    stage: Lanes
    met: Lanes
    """The number of clusters so far, which names the next one's key."""
    age: Lanes
    """Of the latest cluster's last event."""
    level: Lanes
    """With one server, all work so far less `age`. With infinitely many, the mass of the proposals so far."""
    oldest: Lanes
    """The age of the oldest arrival that counts."""
    floor: Lanes
    """The workload is at least this."""
    reach: Lanes
    """So far, no older arrival matters."""
    allowance: Lanes


class Tally(NamedTuple):
    """Of a cluster, in times from its immigrant's."""

    work: Lanes
    length: Lanes
    last_departure: Lanes | None
    """If nobody waits."""


class Constants(NamedTuple):
    rate: Lanes
    """Of clusters, under the law of the walk's stage."""
    theta: Lanes
    kappa: Lanes


def exponential(keys: Keys) -> Lanes:
    return unfused(minus_log)(unfused(own_uniform)(keys))


def first_walk(keys: Keys, path: Lanes, work: Lanes, oldest: Lanes, single: bool) -> Walk:
    """At age 0, given the work and the oldest age of the arrivals before 0 whose clusters outlast it."""
    zero, floor = jnp.zeros_like(work), jnp.maximum(work - oldest, 0)
    stage, allowance = jnp.full_like(path, PLAIN), exponential(child_keys(keys, Purpose.CHOICE, 0))
    if single:
        return Walk(path, stage, 0 * path, zero, work, oldest, floor, jnp.minimum(work, oldest), allowance)
    return Walk(path, stage + TILTED, 0 * path, zero, zero, oldest, zero, oldest, zero)


def step_for_one(walk: Walk, cluster: Tally, key: Keys, draw: Lanes, constants: Constants) -> tuple[Walk, Lanes]:
    """The walk after one more cluster, and whether the cluster belongs to the path. `draw` is Exp(1).

    The workload is the greatest net input: over all ages, the work since then less the age. `level` counts each
    cluster's whole work at its last event, so it bounds the net input from above.

    1. Go back until `level` is 1 / θ below `floor`.
    2. Ask whether it ever returns: go on under the tilt, and accept its return with the likelihood ratio
       exp(-θ · rise + κ · time). After a return, go on from 1. Otherwise no older age can be the greatest.

    The ratio is tested against an exponential `allowance`. What a return leaves of that is exponential again.
    """
    rate, theta, kappa = constants
    age = walk.age + draw / rate
    gap, testing = age - walk.age, walk.stage == TILTED
    level = walk.level + (cluster.work - gap)
    oldest = jnp.maximum(walk.oldest, age + cluster.length)
    # By the age `oldest`, all the work so far has arrived.
    floor = jnp.maximum(walk.floor, level - (oldest - age))
    depth = theta * (floor - level)
    allowance = walk.allowance - jnp.where(testing, theta * (cluster.work - gap) - kappa * gap, 0)
    stage = jnp.where(jnp.where(testing, depth > 0, depth >= 1), TILTED, PLAIN)
    # A return costs at least `depth` more, so a test can fail before it ends, or even begins.
    fails = (testing | (stage == TILTED)) & (allowance <= jnp.maximum(depth, 0))
    # Beyond this age the net input is below `floor`. The margin is for rounding, and well within the depth of 1.
    reach = jnp.where((depth <= 0) & ~fails, age + (1 / 16 - depth) / theta, walk.reach)
    stage = jnp.where(fails, DONE, stage)
    return Walk(walk.path, stage, walk.met + 1, age, level, oldest, floor, reach, allowance), ~(fails & testing)


def step_for_many(walk: Walk, cluster: Tally, key: Keys, draw: Lanes, constants: Constants) -> tuple[Walk, Lanes]:
    """The same for infinitely many servers.

    1. Find the clusters with a customer present at 0. Their work is above their age, so propose tilted clusters
       at the ages a with the intensity exp(-θ a), and thin them by exp(-θ (work - a)).
    2. Add the other clusters, as far back as the oldest arrival of those.
    """
    assert cluster.last_departure is not None
    rate, theta, _ = constants
    proposing, level = walk.stage == TILTED, walk.level + draw
    age = jnp.where(proposing, minus_log(level * theta / rate) / theta, walk.age + draw / rate)
    ended = jnp.where(proposing, age <= 0, age > walk.reach)
    is_present = cluster.last_departure - cluster.length > age
    accepted = exponential(unfused(child_keys)(key, Purpose.CHOICE, 0)) > theta * (cluster.work - age)
    keep = ~ended & jnp.where(proposing, is_present & accepted, ~is_present)
    reach = jnp.where(keep & proposing, jnp.maximum(walk.reach, age + cluster.length), walk.reach)
    stage = jnp.where(ended, jnp.where(proposing, PLAIN, DONE), walk.stage)
    return walk._replace(
        stage=stage, met=walk.met + 1, age=jnp.where(ended, 0, age), level=level, reach=reach
    ), keep
