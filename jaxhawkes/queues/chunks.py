"""The programs that search and serve a chunk of paths at a time: one for traced code, and one for the host."""

from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.across import map_settings
from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.host import to_cpu
from jaxhawkes.backend.lanes import lane_numbers, read_block
from jaxhawkes.backend.options import for_the_engine, quick_to_compile
from jaxhawkes.backend.targets import per_platform
from jaxhawkes.core.pytrees import evaluate_now, standard_promotion
from jaxhawkes.core.status import Code, Status, explain, first_failure, unless
from jaxhawkes.engine.batch import array_type
from jaxhawkes.engine.batching import Chunk, ChunkSteps, draw_one, in_chunks
from jaxhawkes.engine.draws import folded_keys, key_words
from jaxhawkes.engine.sizing import FILL, Sizes, power_of_two
from jaxhawkes.errors import HawkesError
from jaxhawkes.kernels import Kernel
from jaxhawkes.queues.plans import QueuePlan, plan_queue
from jaxhawkes.queues.results import Queue
from jaxhawkes.queues.search import Search
from jaxhawkes.queues.serving import COLUMNS, Served, serve
from jaxhawkes.sampling.limits import MOST_ENTRIES
from jaxhawkes.sampling.request import Request
from jaxhawkes.sampling.results import padding_of
from jaxhawkes.starts import Start

_HOST_PATHS, _LEAST_ROOM = 2**12, 2**18
Settings = QueuePlan | tuple[Request, Kernel]


@cached_jit(static_argnums=(2, 3, 4, 5, 6), compiler_options=for_the_engine)
@standard_promotion
def traced(
    key: Array, given: Settings, kind: type[Start], single: bool, n_types: int, capacity: int, room_each: int
) -> Queue:
    """Any number of `vmap`s make one batch of it. The searches of a chunk have `room_each` on average."""

    def prepare(settings: Settings) -> QueuePlan:
        if isinstance(settings, QueuePlan):
            return settings
        return map_settings(lambda setting: plan_queue(*setting, single), settings)

    def steps_for(sizes: Sizes) -> ChunkSteps:
        sure_paths = max(sizes.chunk_events // room_each, 1)

        def draw(keys: Array, setting: Array | None, plans: QueuePlan, n_paths: Array) -> Chunk:
            # A long search uses the room that the others leave, and in a small chunk some more.
            room = min((min(len(keys), sure_paths) + 4) * room_each, MOST_ENTRIES)
            served = serve(Search(plans, keys, setting, single, room).run(kind, n_paths), n_paths, n_types, single)
            overflows = (served.code == Code.CAPACITY).any()
            # With the fewest paths, an overflow is their status.
            fits, load = ~overflows | (n_paths <= sure_paths), jnp.where(overflows, 2, served.used / room / FILL)
            return Chunk(_with_spare(served, capacity), fits, load)

        most_paths = max(sizes.chunk_events // 64, sure_paths)
        return ChunkSteps(prepare, draw, partial(_rows, capacity), sure_paths, most_paths)

    number, states = array_type(np.int32), (array_type(float), array_type(np.int32, n_types))
    row = Queue(*states, **_columns(capacity), size=number, ok=array_type(bool), status=Status(number, number))
    return draw_one(in_chunks(steps_for, row), key_words(key), given)


def _columns(length: int) -> dict[str, Array]:
    return {name: array_type(np.int32 if name == "types" else float, length) for name in COLUMNS}


def _with_spare(served: Served, capacity: int) -> Served:
    """So that the last path can be read as a whole row."""
    return served._replace(columns=jax.tree.map(lambda x: jnp.pad(x, (0, capacity)), served.columns))


def _rows(capacity: int, served: Served, first: Array, count: int) -> Queue:
    starts, sizes, workload, customers, code = read_block(served[1:-1], first, count)
    # A search that outgrew its room does not know its size.
    sizes = jnp.where(code == Code.CAPACITY, 2 * capacity + 256, sizes)
    code = first_failure(code, unless(sizes <= capacity, Code.CAPACITY))
    ok = code == Code.OK

    def padded(name: str) -> Array:
        rows = jax.vmap(lambda start: lax.dynamic_slice_in_dim(served.columns[name], start, capacity))(starts)
        filled = ok[:, None] & (lane_numbers(capacity) < sizes[:, None])
        return jnp.where(filled, rows, jnp.where(ok, *padding_of(name))[:, None])

    states = jnp.where(ok, workload, np.nan), jnp.where(ok[:, None], customers, -1)
    return Queue._make((*states, *map(padded, COLUMNS), sizes, ok, Status(code, sizes)))


@cached_jit(static_argnums=(1,), compiler_options=quick_to_compile)
@standard_promotion
def first_row(served: Served, capacity: int) -> Queue:
    return jax.tree.map(lambda x: x[0], _rows(capacity, _with_spare(served, capacity), jnp.int32(0), 1))


def on_host(
    key: Array, n_paths: int | None, plan: QueuePlan, kind: type[Start], single: bool
) -> Iterator[tuple[Served, int]]:
    """At least one chunk in NumPy, with its number of paths. `n_paths=None` is the one path of the key itself.

    A chunk that overflows is drawn again from the same keys, with fewer paths or more room.
    """
    each, left = float(plan.events + plan.search) + 1, 1 if n_paths is None else n_paths
    room = power_of_two(max(_LEAST_ROOM, min(16 * float(plan.search), 2**22), 1.5 * each))
    first, key, plan = 0, to_cpu(key), to_cpu(evaluate_now(jax.device_put, plan))
    while True:
        count = min(max(int(FILL**2 * room / each), 1), _HOST_PATHS, left - first)
        paths = key, np.bool_(n_paths is not None), np.uint32(first), np.int32(count)
        served = jax.device_get(evaluate_now(_chunk, *paths, plan, kind, single, room))
        if (code := served.code.max()) == Code.OK:
            yield served, count
            if (first := first + count) == left:
                return
            each = (each + (served.used + 1) / count) / 2
        elif code != Code.CAPACITY or (count == 1 and room >= MOST_ENTRIES):
            raise queue_error(code)
        elif count > 1:
            each = 2 * room / count
        else:
            room *= 2


def queue_error(code: int) -> HawkesError:
    is_long = code in (Code.CAPACITY, Code.MAX_WORK, Code.TOO_LONG)
    return HawkesError(f"Cannot draw the queue: {explain(Code.LONG_QUEUE if is_long else code)}")


@cached_jit(static_argnums=(5, 6, 7), compiler_options=for_the_engine)
@standard_promotion
def _chunk(
    key: Array,
    folded: Array,
    first: Array,
    count: Array,
    plan: QueuePlan,
    kind: type[Start],
    single: bool,
    room: int,
) -> Served:
    n_types, numbers = plan.present.window.n_types, first + jnp.arange(_HOST_PATHS, dtype=jnp.uint32)
    keys = jnp.where(folded, key_words(folded_keys(key, numbers)), key_words(key))
    length = room + 256  # That of a log on a CPU, where cutting it would copy it.

    @standard_promotion
    def draw(keys: Array, plans: QueuePlan, count: Array) -> Served:
        served = serve(Search(plans, keys, None, single, room).run(kind, count), count, n_types, single)
        return served._replace(columns=jax.tree.map(lambda x: x[:length], served.columns))

    index, states = array_type(np.int32, _HOST_PATHS), array_type(float, _HOST_PATHS)
    customers = array_type(np.int32, _HOST_PATHS, n_types)
    shapes = Served(_columns(length), index, index, states, customers, index, array_type(np.int32))
    return per_platform(draw, shapes, keys, jax.tree.map(lambda x: x[None], plan), count)
