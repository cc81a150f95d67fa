"""Drawing a `State`, and moving it on at random by the recursion of the sampler of inhibition."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct
from jax.typing import ArrayLike

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.lanes import lane_numbers, lookup, read_block
from jaxhawkes.backend.lockstep import in_lockstep, while_loop, write
from jaxhawkes.backend.moves import add_at
from jaxhawkes.backend.native import as_one_kernel
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.backend.targets import on_cpu, per_platform
from jaxhawkes.core.pytrees import as_duration, as_real, is_concrete, standard_promotion, value_of
from jaxhawkes.core.shapes import ByPath, Keys, Scalar
from jaxhawkes.core.status import Code, Status, first_failure, unless
from jaxhawkes.engine.batch import array_type
from jaxhawkes.engine.batching import Chunk, ChunkSteps, draw_one, in_chunks
from jaxhawkes.engine.draws import key_words
from jaxhawkes.engine.recorders import Recorder, Step
from jaxhawkes.engine.sizing import GUESSED_EVENTS, Sizes, shape_for
from jaxhawkes.errors import HawkesError
from jaxhawkes.kernels.weights import added_up
from jaxhawkes.model import Hawkes, inhibits
from jaxhawkes.sampling.branching.plans import plans_of, run_plans
from jaxhawkes.sampling.limits import MAX_EVENTS, MAX_WORK
from jaxhawkes.sampling.paths import with_enough_pending
from jaxhawkes.sampling.planning import sampler_for
from jaxhawkes.sampling.request import Request, as_capacity, as_key, as_start, make_request, spend
from jaxhawkes.sampling.results import Counts, pad_rows
from jaxhawkes.sampling.thinning.coupling import settle_past
from jaxhawkes.sampling.thinning.loop import ROOMS
from jaxhawkes.sampling.thinning.memory import DecayingSums, remember_rows
from jaxhawkes.sampling.thinning.scalars import Clock, RandomBuffer, entry
from jaxhawkes.sampling.thinning.tables import Field, Tables, tables_of
from jaxhawkes.starts import Empty, History, Start
from jaxhawkes.starts.state import State, checked_model, fade, shape_of, terms_of

T = TypeVar("T")

_MOST_CANDIDATES = 2**27
"""For one step of one path. An explosion reaches it within some seconds."""
_RENEWED_SHARE = 2.0**-8
"""A long window's times are coarse beside a quick decay, so this share of its length is stepped after it."""


class NextEvent(NamedTuple):
    """The result of `next_event`."""

    delay: Scalar
    """The time that has passed: up to the event, or else `within`."""
    type: Array
    """-1 if there was none."""
    mark: Scalar | None
    """None for a model without marks, and 0 if there was no event."""


def initial_state(
    key: Array, model: Hawkes, *, start: Start | None = None, max_pending: int | None = None
) -> State:
    """The state at time 0: exactly stationary by default, or that which `Empty` or a `History` leaves.

    Every kernel must be a sum of exponentials. After a `History`, the state's time is its `now`. `max_pending` is
    that of `sample`.

    >>> import jaxhawkes as jh
    >>> model = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0))
    >>> bool(initial_state(jax.random.key(0), model).intensity(model)[0] >= 1)
    True
    """
    key, model, start = as_key(key), checked_model(model), as_start(start)
    request = make_request(model, as_duration("horizon", 0.0), start, MAX_EVENTS, MAX_WORK)
    sampler_for(model).check(request)
    if isinstance(start, State):
        return _checked(start)
    if isinstance(start, History):
        return _checked(_after_history(model, request.start, start.origin))
    if isinstance(start, Empty):
        state = _after_history(model, None, jnp.stack([-start.burn_in, 0 * start.burn_in]))
        return advance(key, model, state, start.burn_in)[0]
    state = with_enough_pending(partial(_stationary_state, key, request), max_pending)
    spend(key)
    return _checked(state)


def advance(
    key: Array, model: Hawkes, state: State, dt: ArrayLike, *, capacity: int | None = None
) -> tuple[State, Any]:
    """The state a time `dt` later, and what was drawn meanwhile.

    That is `Counts` whose `values` have shape `(d,)`, or with `capacity` a `Path` whose times count from the
    step's beginning. A path that does not fit has `ok=False`, and leaves the state right. The model may differ at
    each call: a new baseline acts at once, and a new branching on later events.

    >>> import jaxhawkes as jh
    >>> model, key = jh.load_model("paper_2d"), jax.random.key(0)
    >>> state, drawn = advance(key, model, initial_state(key, model, start=jh.Empty()), 0.5)
    >>> float(state.time), drawn.values.shape
    (0.5, (2,))
    """
    state, drawn = _advance(*_arguments(key, model, state, as_duration("dt", dt)), as_capacity(capacity))
    return _checked(state), drawn


def next_event(key: Array, model: Hawkes, state: State, *, within: ArrayLike = np.inf) -> tuple[State, NextEvent]:
    """The state just after the next event, or after the time `within` if none has come by then; and that event.

    >>> import jaxhawkes as jh
    >>> model, key = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0)), jax.random.key(0)
    >>> state, event = next_event(key, model, initial_state(key, model, start=jh.Empty()))
    >>> int(event.type), state.intensity(model).tolist()
    (0, [2.0])
    """
    within = as_real("within", within)
    if within.ndim or not (is_concrete(within) and value_of(within) == np.inf):
        within = as_duration("within", within)
    state, event = _next_event(*_arguments(key, model, state, within))
    return _checked(state), event


def _arguments(key: Array, model: Hawkes, state: State, dt: Scalar) -> tuple[Array, Request, State]:
    request = make_request(checked_model(model, state), dt, Empty(), MAX_EVENTS, MAX_WORK)
    spend(key := as_key(key))
    return key, request, State(as_real("sums", state.sums), as_real("clock", state.clock), state.code)


def _checked(state: State) -> State:
    if is_concrete(state) and not np.asarray(state.code) == Code.OK:
        raise HawkesError(state.status.message)
    return state


@jax.jit
@standard_promotion
def _after_history(model: Hawkes, history: History | None, clock: Array) -> State:
    zero = 0 * clock[0]
    tables = tables_of(Request(model, zero, history or Empty(), zero, zero, zero, zero))
    assert tables.history is not None
    return State(tables.history, clock, jnp.int32(Code.OK)).with_sums(tables.history, 0.0, tables.code)


@cached_jit(static_argnums=3, compiler_options=for_the_engine)
@standard_promotion
def _advance(key: Array, request: Request, state: State, capacity: int | None) -> tuple[State, Any]:
    state, step = _take_step(key, request, state, capacity, stops=False)
    if capacity is None:
        status = Status(state.code, jnp.zeros_like(state.code))
        return state, Counts(jnp.where(state.ok, step.counts, -1), state.ok, status, jnp.zeros((), int))
    size = step.counts.sum(dtype=jnp.int32)
    status = Status(first_failure(state.code, unless(size <= capacity, Code.CAPACITY)), size)
    rows, status = jax.tree.map(lambda x: x[None], ({name: x[:-1] for name, x in step.rows.items()}, status))
    return state, jax.tree.map(lambda x: x[0], pad_rows(rows, status, jnp.zeros(1, int)))


@cached_jit(compiler_options=for_the_engine)
@standard_promotion
def _next_event(key: Array, request: Request, state: State) -> tuple[State, NextEvent]:
    # An endless wait ends where the clock can still hold the sum of many.
    within, longest = request.horizon, np.finfo(state.sums.dtype).max ** 0.75
    state, step = _take_step(key, request._replace(horizon=jnp.minimum(within, longest)), state, 1, stops=True)
    happened, first = step.counts.any() & state.ok, {name: x[0] for name, x in step.rows.items()}
    delay = jnp.where(state.ok, jnp.where(happened, first["times"], within), jnp.nan)
    mark = jnp.where(happened, first["marks"], 0) if "marks" in first else None
    return state, NextEvent(delay, jnp.where(happened, first["types"], -1), mark)


class _Taken(NamedTuple):
    """A step, up to its last candidate."""

    sums: Array
    time: Scalar
    counts: Array
    rows: dict[str, Array]
    """The columns of the first events, with a spare entry for all that do not fit."""
    code: Array


def _take_step(
    key: Array, request: Request, state: State, capacity: int | None, stops: bool
) -> tuple[State, _Taken]:
    state, tables = jax.lax.stop_gradient(state), tables_of(request)
    code = first_failure(state.code, jnp.where(tables.code == Code.INVALID_WINDOW, Code.INVALID_STEP, tables.code))
    unused: Any = {"offspring": None, "reach": None}  # What is left out is not computed.
    tables = tables._replace(code=code, begin=state.phase(request.model), history=state.sums, **unused)
    step = _for_each_path(partial(_thin, capacity, stops), key, tables, None)
    dt = jnp.where(stops & step.counts.any(), step.time, request.horizon)
    assert tables.terms is not None
    return state.with_sums(fade(step.sums, tables.terms.decays, dt - step.time), dt, step.code), step


def _thin(capacity: int | None, stops: bool, key: Array, tables: Tables, _: None) -> tuple[_Taken, None]:
    """Ogata's thinning from `tables.begin` for the time `tables.horizon`; if it `stops`, to the first event."""
    types, zero = lane_numbers(len(tables.baseline)), jnp.zeros_like(tables.horizon)
    blanks = {"times": zero, "types": jnp.int32(0)} | ({} if tables.marks is None else {"marks": zero})
    rows = {} if capacity is None else {name: jnp.full(capacity + 1, x) for name, x in blanks.items()}

    def try_candidate(state: tuple) -> tuple:
        taken, randoms, clock, size, _ = state
        randoms, draws = randoms.take()
        memory, candidate = DecayingSums(taken.sums).propose(tables, clock, draws)
        time = candidate.clock.time if tables.profile is None else candidate.clock.since(begin, zero)
        if tables.checks_profile:
            is_sound = tables._replace(horizon=begin + tables.horizon).is_within_bound(candidate.clock.time)
            time = jnp.where(is_sound, time, np.nan)
        inside = time <= tables.horizon
        candidate = candidate._replace(real=candidate.real & inside)
        mark, impact = tables.mark(candidate.type, draws)
        memory, randoms = memory.remember(tables, candidate, impact, None, randoms)
        event = {"times": time, "types": candidate.type, "marks": mark}
        taken = taken._replace(
            sums=jnp.where(inside, memory.sums, taken.sums),
            time=jnp.where(time > tables.horizon, taken.time, time),
            counts=taken.counts + (candidate.real & (types == candidate.type)),
            rows={name: write(column, size, event[name]) for name, column in taken.rows.items()},
        )
        goes_on = inside & (randoms.taken < _MOST_CANDIDATES)
        return (
            taken,
            randoms,
            candidate.clock,
            size + candidate.real,
            goes_on & ~candidate.real if stops else goes_on,
        )

    begin = zero if tables.profile is None else tables.begin
    assert tables.history is not None
    first = _Taken(tables.history, zero, jnp.zeros_like(types), rows, tables.code)
    randoms = RandomBuffer.of(key, DecayingSums.draws_per_step(tables))
    state = first, randoms, Clock.at(begin), jnp.int32(0), tables.code == Code.OK
    taken, randoms = while_loop(lambda state: state[-1], try_candidate, state)[:2]
    code = first_failure(
        tables.code,
        unless(~jnp.isnan(taken.time + added_up(taken.sums.ravel())), tables.cause_of_nan),
        unless(randoms.taken < _MOST_CANDIDATES, Code.LONG_STEP),
    )
    return taken._replace(code=code), None


def _for_each_path(function: Callable[..., tuple[T, Any]], key: Array, tables: Tables, room: int | None) -> T:
    """`function(key, tables, scratch)`, for which any `vmap` is one loop. Paths share `room` rows of scratch."""

    @standard_promotion
    def run(keys: Keys, settings: ByPath | None, tables: Tables, results: T) -> T:
        def of_path(path: Array, scratch: Array | None) -> tuple[T, Any]:
            own = jax.tree.map(
                lambda x: x[0] if settings is None or len(x) == 1 else entry(x, entry(settings, path)), tables
            )
            return function(entry(keys, path), own, scratch)

        def add_path(state: tuple[Array, T, Any]) -> tuple[Array, T, Any]:
            path, results, scratch = state
            result, scratch = of_path(path, scratch)
            return path + 1, jax.tree.map(lambda column, x: write(column, path, x), results, result), scratch

        if room is None and not on_cpu():
            return in_lockstep(lambda path: of_path(path, None)[0], lane_numbers(len(keys)))
        first = jnp.int32(0), results, scratch_for(tables)
        return as_one_kernel(lambda: while_loop(lambda state: state[0] < len(keys), add_path, first)[1])

    def scratch_for(tables: Tables) -> Array | None:
        return None if room is None else jnp.zeros((room, len(Field)), tables.horizon.dtype)

    def draw(keys: Keys, settings: ByPath | None, tables: Tables) -> T:
        results = jax.tree.map(lambda x: jnp.zeros((len(keys), *x.shape), x.dtype), row)
        return per_platform(run, results, keys, settings, tables, results) if len(keys) else results

    row = jax.eval_shape(lambda key, tables: function(key, tables, scratch_for(tables))[0], key_words(key), tables)
    return draw_one(draw, key_words(key), tables)


@cached_jit(static_argnums=2, compiler_options=for_the_engine)
@standard_promotion
def _stationary_state(key: Array, request: Request, max_pending: int | None) -> State:
    """The state after a stationary window so long that what came before it is lost in rounding."""
    terms, (key, later_key) = terms_of(request.model), jax.random.split(key)
    slowest = jnp.where(terms.up != terms.down, terms.decays, jnp.inf).min()
    length = -np.log(np.finfo(slowest.dtype).eps) / slowest
    renewed = length * _RENEWED_SHARE * (terms.decays.size > 1)
    window = request._replace(model=request.model.shifted_to(-length - renewed), horizon=length, closes=length)
    if inhibits(request.model):
        sums, code = _for_each_path(_settle, key, tables_of(window), max(max_pending or 0, ROOMS[0]))
    else:
        faded, code = _sum_clusters(key, window, terms.decays, max_pending)
        sums = ((terms.up - terms.down) * faded).reshape(-1, *shape_of(terms)).sum(0)
    state = State(sums, jnp.stack([-renewed, 0 * renewed]), jnp.int32(Code.OK)).with_sums(sums, 0.0, code)
    if terms.decays.size == 1:
        return state
    return _take_step(later_key, request._replace(horizon=renewed, start=Empty()), state, None, stops=False)[0]


def _settle(key: Array, tables: Tables, rows: Array) -> tuple[tuple[Array, Array], Array]:
    """With inhibition, the sums that the real events among a stationary path's dominating ones leave."""
    assert tables.history is not None
    past, code = settle_past(tables, key, rows)
    size, unused = jnp.where(code == Code.OK, past.size, 0), RandomBuffer.of(key, 1)
    memory, _ = remember_rows(DecayingSums(tables.history), tables, past.rows, size, unused)
    return (memory.sums, code), past.rows


@dataclasses.dataclass(frozen=True)
class _Fader(Recorder[Array]):
    """Adds up the impacts of each path's events as they have faded by the horizon, and logs none."""

    n_paths: int
    decays: Array
    """`[setting, source or 1, entry]`."""
    n_types: int
    horizons: Array

    def space(self, width: int) -> Any:
        return ShapeDtypeStruct((self.n_paths * self.n_types * self.decays.shape[-1],), self.decays.dtype)

    def record(self, records: Array, size: Scalar, step: Step) -> tuple[Array, Array, None]:
        item, event, keep, entries = step.item, step.event, step.born & step.inside, self.decays.shape[-1]
        ages = lookup(self.horizons, item.setting) - event.time
        faded = jnp.exp(-lookup(self.decays, item.setting, event.type) * ages[:, None])
        faded = jnp.where(keep[:, None], faded if event.impact is None else faded * event.impact[:, None], 0)
        first = jnp.where(keep, item.owner * self.n_types + event.type, 0) * entries
        return add_at(records, (first[:, None] + lane_numbers(entries)).ravel(), faded.ravel()), size, None


def _sum_clusters(key: Array, request: Request, decays: Array, max_pending: int | None) -> tuple[Array, Array]:
    """`[source, target or 1, term]`: the faded impacts of a stationary window's events; and a code."""
    d, kind = request.model.n_types, type(request.start)
    row = array_type(decays.dtype, d, *decays.shape[1:]), array_type(np.int32)

    def steps_for(sizes: Sizes) -> ChunkSteps:
        def draw(keys: Array, setting: Array | None, tables: Any, n_paths: Array) -> Chunk:
            (plans, decays), n = tables, len(keys)
            fader = _Fader(n, decays.reshape(*decays.shape[:2], -1), d, plans.window.closes)
            shape = shape_for(sizes, n, GUESSED_EVENTS + 16 * n, max_pending)
            run, _, _, code = run_plans(kind, plans, keys, setting, n_paths, shape, fader)
            return Chunk((run.space.records.reshape(n, *row[0].shape), code), jnp.asarray(True), jnp.zeros(()))

        most = min(sizes.chunk_paths, max(16 * sizes.chunk_events // row[0].size, 1))
        return ChunkSteps(lambda tables: (plans_of(tables[0]), tables[1]), draw, read_block, most, most)

    return draw_one(in_chunks(steps_for, row), key_words(key), (request, decays))
