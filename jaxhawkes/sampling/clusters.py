"""The paper's two algorithms by themselves, returning whole clusters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.lanes import lane_numbers
from jaxhawkes.core.labels import as_types
from jaxhawkes.core.pytrees import as_real, lenient
from jaxhawkes.core.status import Status
from jaxhawkes.model import Hawkes, check_linear
from jaxhawkes.sampling.paths import draw_path
from jaxhawkes.sampling.plan.limits import MAX_EVENTS, MAX_WORK
from jaxhawkes.sampling.plan.planning import as_key, make_request, plan_if_known
from jaxhawkes.sampling.results import AnyPath
from jaxhawkes.starts import Start, Tilted
from jaxhawkes.starts.one_event import OneEvent


class Cluster(NamedTuple):
    """One cluster, padded like a `Path`. Its root is event 0, at time 0."""

    times: Array
    types: Array
    parents: Array
    size: Array
    length: Array
    """L, the time of its last event."""
    total_birth_time: Array
    """B, the sum of all its delays."""
    ok: Array
    status: Status


class MarkedCluster(NamedTuple):
    """A `Cluster` of a model with marks, which are padded with 0."""

    times: Array
    types: Array
    parents: Array
    size: Array
    length: Array
    total_birth_time: Array
    ok: Array
    status: Status
    marks: Array


class SurvivingClusters(NamedTuple):
    """The events of N0 in order of time, padded like a `Path`. Immigrants have negative times and parent -1."""

    times: Array
    types: Array
    parents: Array
    clusters: Array
    """Each event's cluster, numbered from 0 in order of arrival; padded with -1."""
    size: Array
    n_clusters: Array
    work: Array
    ok: Array
    status: Status


def sample_cluster(
    key: Array,
    model: Hawkes,
    root_type: ArrayLike,
    *,
    capacity: int | None = None,
    max_events: float = MAX_EVENTS,
    max_pending: int | None = None,
) -> Any:
    """The paper's Algorithm 1: an event of type `root_type` at time 0 with all its descendants.

    The model must be stable. The root's mark is an ordinary one. The keywords are those of `sample`.

    >>> import jaxhawkes as jh
    >>> cluster = sample_cluster(jax.random.key(0), jh.load_model("paper_2d"), 1)
    >>> int(cluster.types[0]), bool(cluster.length <= cluster.total_birth_time)
    (1, True)
    """
    check_linear(model, "A cluster")
    if isinstance(root_type, str):
        root_type = as_types(root_type, 1, model.names)[0]
    start = OneEvent(as_real("root_type", root_type))
    return _measured(_whole_clusters(key, model, start, capacity, max_events, MAX_WORK, max_pending))


def sample_surviving_clusters(
    key: Array,
    model: Hawkes,
    eta: ArrayLike | None = None,
    *,
    capacity: int | None = None,
    max_work: float = MAX_WORK,
    max_pending: int | None = None,
) -> SurvivingClusters:
    """The paper's Algorithm 2: N0, the whole clusters that arrive before time 0 and last beyond it.

    `eta` is that of `Tilted`, and the keywords are those of `sample`. These clusters are not the whole past, so
    they do not give the intensity at 0; for that, sample a longer window.

    >>> import jaxhawkes as jh
    >>> bool(sample_surviving_clusters(jax.random.key(0), jh.load_model("paper_2d"), 0.066).ok)
    True
    """
    return _numbered(_whole_clusters(key, model, Tilted(eta), capacity, MAX_EVENTS, max_work, max_pending))


def _whole_clusters(
    key: Array,
    model: Hawkes,
    start: Start,
    capacity: int | None,
    max_events: float,
    max_work: float,
    max_pending: int | None,
) -> AnyPath:
    """What `start` gives on a window that has no immigrants and no ends."""
    request = make_request(model, as_real("horizon", 0), start, max_events, max_work)
    request = request._replace(opens=as_real("opens", -np.inf), closes=as_real("closes", np.inf))
    return draw_path(as_key(key), type(start), plan_if_known(request), capacity, True, max_pending)


@jax.jit
@lenient
def _measured(path: AnyPath) -> Cluster | MarkedCluster:
    assert path.parents is not None
    born = path.parents >= 0
    length = jnp.where(born, path.times, 0).max(initial=0)
    # A delay too long for the working precision makes both infinite.
    delays = jnp.where(path.times < jnp.inf, path.times - jnp.where(born, path.times[path.parents], 0), jnp.inf)
    length, total = (jnp.where(path.ok, x, jnp.nan) for x in (length, jnp.where(born, delays, 0).sum()))
    cluster = Cluster(path.times, path.types, path.parents, path.size, length, total, path.ok, path.status)
    return cluster if (marks := getattr(path, "marks", None)) is None else MarkedCluster(*cluster, marks)


@jax.jit
@lenient
def _numbered(path: AnyPath) -> SurvivingClusters:
    assert path.parents is not None
    is_event = path.types >= 0
    root = jnp.where(path.parents < 0, lane_numbers(len(path.parents)), path.parents)
    root = jax.lax.fori_loop(0, len(root).bit_length(), lambda _, root: root[root], root)
    is_root = is_event & (path.parents < 0)
    clusters = jnp.where(is_event, jnp.cumsum(is_root, dtype=jnp.int32)[root] - 1, -1)
    return SurvivingClusters(
        path.times,
        path.types,
        path.parents,
        clusters,
        path.size,
        is_root.sum(),
        path.work,
        path.ok,
        path.status,
    )
