"""The paper's two algorithms by themselves, returning whole clusters."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.lanes import lane_numbers, lookup
from jaxhawkes.core.labels import as_types
from jaxhawkes.core.paths import AnyPath
from jaxhawkes.core.pytrees import as_real, is_concrete, standard_promotion
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.core.status import Code, Status, first_failure, unless
from jaxhawkes.engine.draws import Draws
from jaxhawkes.engine.past import Seed
from jaxhawkes.engine.tables import Window
from jaxhawkes.errors import HawkesError
from jaxhawkes.model import Hawkes, check_model
from jaxhawkes.moments.progeny import geometric_sum
from jaxhawkes.sampling.limits import MAX_EVENTS, MAX_WORK
from jaxhawkes.sampling.paths import draw_path
from jaxhawkes.sampling.request import as_key, make_request
from jaxhawkes.starts import Start, Tilted
from jaxhawkes.starts.base import PlanOptions, StartPlan, check_stable_past


class OneEvent(Start):
    """The start of `sample_cluster`: one event at time 0."""

    type: Array

    proposes_once = True

    def _is_known(self, model: Hawkes) -> Numbers:
        root = np.asarray(self.type) if is_concrete(self.type) else self.type
        return (root >= 0) & (root < model.n_types) & (root % 1 == 0)

    def check_against(self, model: Hawkes) -> None:
        if self.type.ndim or (is_concrete(self.type) and not self._is_known(model)):
            raise HawkesError(f"root_type is {self.type}; it must be one of the types 0 to {model.n_types - 1}.")

    def diagnose(self, model: Hawkes) -> None:
        check_stable_past(model)

    def prepare_for(self, model: Hawkes) -> tuple["OneEvent", Hawkes]:
        # A profile says when immigrants come, and nothing of their clusters.
        return self, model._replace(profile=None)

    def plan(self, model: Hawkes, horizon: Array, options: PlanOptions) -> StartPlan:
        sizes, stable = geometric_sum(model.branching, jnp.ones_like(model.baseline))
        code = first_failure(unless(stable, Code.UNSTABLE), unless(self._is_known(model), Code.INVALID_START))
        root = jnp.clip(self.type.astype(jnp.int32), 0, model.n_types - 1)
        return StartPlan(root, jnp.ones_like(horizon), code, sizes[root], jnp.zeros_like(horizon))

    @staticmethod
    def draw_seed(tables: Array, window: Window, setting: Array | None, draws: Draws) -> Seed:
        return Seed.immigrant(jnp.zeros(()), lookup(tables, setting))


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
    check_model(model, "sample_cluster")
    if isinstance(root_type, str):
        root_type = as_types(root_type, 1, model.names)[0]
    start = OneEvent(as_real("root_type", root_type))
    return _as_cluster(_whole_clusters(key, model, start, capacity, max_events, MAX_WORK, max_pending))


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
    return _number_clusters(_whole_clusters(key, model, Tilted(eta), capacity, MAX_EVENTS, max_work, max_pending))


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
    return draw_path(as_key(key), request, capacity, True, max_pending)


@jax.jit
@standard_promotion
def _as_cluster(path: AnyPath) -> Cluster | MarkedCluster:
    assert path.parents is not None
    born = path.parents >= 0
    length = jnp.where(born, path.times, 0).max(initial=0)
    # A delay too long for the working precision makes both infinite.
    delays = jnp.where(path.times < jnp.inf, path.times - jnp.where(born, path.times[path.parents], 0), jnp.inf)
    length, total = (jnp.where(path.ok, x, jnp.nan) for x in (length, jnp.where(born, delays, 0).sum()))
    cluster = Cluster(path.times, path.types, path.parents, path.size, length, total, path.ok, path.status)
    return cluster if (marks := getattr(path, "marks", None)) is None else MarkedCluster(*cluster, marks)


@jax.jit
@standard_promotion
def _number_clusters(path: AnyPath) -> SurvivingClusters:
    assert path.parents is not None
    is_event = path.types >= 0
    root = jnp.where(path.parents < 0, lane_numbers(len(path.parents)), path.parents)
    root = jax.lax.fori_loop(0, len(root).bit_length(), lambda _, root: root[root], root)
    is_root = is_event & (path.parents < 0)
    clusters = jnp.where(is_event, jnp.cumsum(is_root, dtype=jnp.int32)[root] - 1, -1)
    return SurvivingClusters(
        path.times, path.types, path.parents, clusters, path.size, is_root.sum(), path.work, path.ok, path.status
    )
