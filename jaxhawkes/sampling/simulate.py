"""The host side: any number of paths of any length, in NumPy arrays without padding."""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.host import refuse_after_fork
from jaxhawkes.core.columns import Columns, blank_columns
from jaxhawkes.core.pytrees import as_count, as_duration, float_dtype, is_concrete
from jaxhawkes.engine.tables import payload_widths
from jaxhawkes.errors import HawkesError, warn_caller
from jaxhawkes.events import Events
from jaxhawkes.model import Hawkes
from jaxhawkes.sampling.limits import MAX_EVENTS, MAX_WORK, as_limit, spread_warning
from jaxhawkes.sampling.members import MemberRun, count_members
from jaxhawkes.sampling.pieces import Piece
from jaxhawkes.sampling.planning import make_plan
from jaxhawkes.sampling.request import as_key, as_start, check_foldable, spend
from jaxhawkes.sampling.sampler import Sampler
from jaxhawkes.starts import Ancestral, Start


def simulate(
    key: Array,
    model: Hawkes,
    horizon: ArrayLike,
    n_paths: int = 1,
    *,
    start: Start | None = None,
    genealogy: bool = False,
    first_path: int = 0,
    max_events: float = MAX_EVENTS,
    max_work: float = MAX_WORK,
    progress: bool | None = None,
) -> Events:
    """Independent paths on `[0, horizon]`; exactly stationary under the default start, `Ancestral()`.

    Path i is `sample(jax.random.fold_in(key, first_path + i), ...)`, so `first_path` continues a run. It uses
    all cores and local devices, finds the room that the paths need, and cannot be traced. `max_events` and
    `max_work` limit what may be expected of the whole run. By default a long run shows a progress bar in a
    terminal or a notebook. Where float32 would be too coarse for the window, it draws in float64.

    `model` may be a batch of models, as `vmap` makes it. Each member then gets `n_paths` neighbouring paths. One
    that is invalid, unstable or beyond a limit fails alone: its paths are empty, and `ok` and `status` say so.

    >>> import jax, jaxhawkes as jh
    >>> simulate(jax.random.key(0), jh.load_model("paper_5d"), 1.0, 1000).counts().shape
    (1000, 5)
    """
    genealogy, members = bool(genealogy), count_members(model)
    key, length, start, paths = _as_arguments(key, model, horizon, start, n_paths, first_path, members)
    if members is not None:
        limits = as_limit("max_events", max_events), as_limit("max_work", max_work)
        return _simulate_members(MemberRun(key, model, length, start, limits, genealogy, paths), progress)

    def plan_for(length: Array) -> Sampler:
        return make_plan(model, length, start, max_events, max_work, len(paths), key, genealogy)

    def draw(plan: Sampler) -> Events:
        pieces = plan.admit(len(paths)).run(key, paths, True, genealogy, progress)
        expected = len(paths) * plan.known_events
        return _events_of(
            model, plan.horizon, *_collect(pieces, paths, plan.blanks(genealogy), expected, model.n_types)
        )

    if not _loses_places(model, start) and (plan := plan_for(length)).rounding_warning() is None:
        return draw(plan)
    with jax.enable_x64(True):  # The result is in NumPy, which holds float64 whatever JAX is set to.
        return draw(plan_for(as_duration("horizon", horizon)))


def _loses_places(model: Hawkes, start: Start) -> bool:
    return isinstance(model, Hawkes) and isinstance(start, Ancestral) and spread_warning(model) is not None


def _simulate_members(run: MemberRun, progress: bool | None) -> Events:
    codes, models = np.zeros(len(run.paths), np.int32), run.models
    one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), models)
    pieces = run.pieces(codes, progress) if run.paths else iter(())
    blanks = blank_columns(payload_widths(one), run.genealogy, float_dtype())
    events = _events_of(models, float(run.horizon), *_collect(pieces, run.paths, blanks, 0, models.n_types))
    if codes.any():
        events = dataclasses.replace(events, codes=codes)
        warn_caller(f"Some members failed, and their paths are empty; see events.ok. {events.status.message}")
    return events


def no_events(model: Hawkes, horizon: float) -> Events:
    """What `simulate` gives for no paths: the model's columns, names, clock and projection."""
    blanks = blank_columns(payload_widths(model), False, float_dtype())
    return _events_of(model, horizon, blanks, np.zeros(1, np.int64), np.zeros(0, np.int64))


def _events_of(model: Hawkes, horizon: float, columns: Columns, offsets: np.ndarray, work: np.ndarray) -> Events:
    return Events.from_columns(
        columns,
        offsets=offsets,
        work=work,
        n_types=model.n_types,
        horizon=horizon,
        names=model.names,
        **model.clock.as_fields(),
        centre=model.space and model.space.centre,
    )


def _collect(
    pieces: Iterator[Piece], paths: range, blanks: Columns, expected: float, n_types: int
) -> tuple[Columns, np.ndarray, np.ndarray]:
    """The columns, the offsets and the work."""
    offsets, work = np.zeros(len(paths) + 1, np.int64), np.zeros(len(paths), np.int64)
    room, filled = int(min(1.05 * expected + 64, MAX_EVENTS)), 0
    # With one type the types are zeros, which cost nothing until they are read.
    written = {name: x for name, x in blanks.items() if n_types > 1 or name != "types"}
    columns = {name: np.empty((room, *x.shape[1:]), x.dtype) for name, x in written.items()}
    for piece in pieces:
        first, end = piece.first_path - paths.start, filled + len(piece.times)
        offsets[first + 1 : first + 1 + len(piece.sizes)] += piece.sizes
        work[first : first + len(piece.work)] += piece.work
        for name, column in columns.items():
            if end > len(column):
                column.resize((end + end // 4, *column.shape[1:]), refcheck=False)
            column[filled:end] = piece.columns[name]
        filled = end
    for column in columns.values():
        column.resize((filled, *column.shape[1:]), refcheck=False)
    if n_types == 1:
        columns["types"] = np.zeros(filled, np.int32)
    return columns, np.cumsum(offsets, out=offsets), work


def stream(
    key: Array,
    model: Hawkes,
    horizon: ArrayLike,
    n_paths: int = 1,
    *,
    start: Start | None = None,
    first_path: int = 0,
    max_events: float = MAX_EVENTS,
    max_work: float = MAX_WORK,
    progress: bool | None = None,
) -> Iterator[Piece]:
    """The events of `simulate` in pieces of bounded size. The arguments are checked at the call."""
    key, horizon, start, paths = _as_arguments(key, model, horizon, start, n_paths, first_path, None)
    plan = make_plan(model, horizon, start, max_events, max_work, len(paths), key).admit(len(paths))
    return plan.run(key, paths, True, False, progress)


def _as_arguments(
    key: Array,
    model: Hawkes,
    horizon: ArrayLike,
    start: Start | None,
    n_paths: int,
    first_path: int,
    members: int | None,
) -> tuple[Array, Array, Start, range]:
    if not is_concrete(key, model, horizon, start):
        raise HawkesError("simulate runs on the host and cannot be traced; under jit or vmap, use sample.")
    refuse_after_fork()
    n_paths, first_path = as_count("n_paths", n_paths, least=0), as_count("first_path", first_path, least=0)
    key, n_paths = as_key(key), n_paths * (1 if members is None else members)
    check_foldable(key)
    if first_path + n_paths > 2**32:
        raise HawkesError(
            f"`first_path` + `n_paths` is {first_path + n_paths}; one key has 2³² paths. "
            "Use another `key` for more."
        )
    if not first_path:  # Continuing a run is no second use of its key.
        spend(key)
    return key, as_duration("horizon", horizon), as_start(start), range(first_path, first_path + n_paths)
