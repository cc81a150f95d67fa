"""What each phase puts on the stack: a block of cells, or of the proposals in a block of slots."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxhawkes.backend.lanes import lane_numbers, lookup, pick, read_block, take
from jaxhawkes.backend.moves import exclusive_sums, unpack
from jaxhawkes.backend.native import stored, unfused
from jaxhawkes.core.columns import IMMIGRANT
from jaxhawkes.engine import inheritance
from jaxhawkes.engine.batch import Batch, Notes, Phase, Seeds, Workspace, first_slot
from jaxhawkes.engine.draws import Purpose, child_keys, draw_ahead, own_uniform
from jaxhawkes.engine.past import Seed, Trial
from jaxhawkes.engine.step import (
    ANCESTOR,
    ARRIVAL,
    GIVEN,
    LEFT,
    PROPOSAL,
    Item,
    beyond_next_point,
    code_of,
    typed_code_of,
    whole_row,
)
from jaxhawkes.engine.tables import Payload

Locate = Callable[[Array], tuple[Array, Array]]


def number_cells(batch: Batch) -> tuple[Array, Locate]:
    """How many cells of immigrants the batch has, and the path and cell that belong to a number."""
    paths = batch.paths
    cells = jnp.minimum(lookup(batch.window.immigration.cells, batch.setting), paths.end_cell) - paths.first_cell
    if not cells.ndim:

        def divide(number: Array) -> tuple[Array, Array]:
            path = lax.div(number, jnp.maximum(cells, 1))
            return path, number - path * cells

        return cells * paths.n_paths, divide
    starts, total = exclusive_sums(jnp.where(lane_numbers(len(cells)) < paths.n_paths, cells, 0))
    ends = jnp.append(starts[1:], total)

    def search(number: Array) -> tuple[Array, Array]:
        path = pick(ends, (), number + 1)
        return path, number - take(starts, path)

    return total, search


def first_points(batch: Batch, locate: Locate, phase: Array, first: Array) -> tuple[Item, Array]:
    """The first proposal of each path, or the first immigrant of each cell; and whether there is one."""
    window, paths, proposing = batch.window, batch.paths, phase == Phase.PROPOSE

    @unfused
    def places(first: Array, proposing: Array) -> tuple[Array, Array]:
        number = first + lane_numbers(batch.shape.width)
        path, cell = locate(number)
        return jnp.where(proposing, number, path), jnp.where(proposing, 0, paths.first_cell + cell)

    path, cell = places(first, proposing)
    setting, key = batch.setting_of(path), take(paths.keys, path) if len(paths.keys) > 1 else paths.keys
    if paths.first is not None:
        folded = unfused(child_keys)(key, np.uint32(0), paths.first + path.astype(jnp.uint32))
        key = jnp.where(paths.folded, folded, key)
    key = unfused(child_keys)(key, jnp.where(proposing, Purpose.PROPOSALS, Purpose.IMMIGRANTS), cell)
    mean = jnp.where(proposing, lookup(batch.proposals, setting), lookup(window.immigration.mean, setting))
    rest = stored(beyond_next_point(whole_row(mean), unfused(own_uniform)(key)))
    exists = rest > 0
    if batch.starts[0].proposes_once:
        rest, exists = jnp.where(proposing, 0, rest), jnp.where(proposing, mean > 0, exists)
    if batch.starts[0].one_immigrant:
        rest, exists = jnp.where(proposing, rest, 0), exists | ~proposing
    code = jnp.where(proposing, PROPOSAL, code_of(jnp.int32(window.immigrants_row), ARRIVAL)).astype(jnp.int32)
    time = cell.astype(rest.dtype) * lookup(window.immigration.width, setting)
    item = Item(key, rest, time, jnp.full_like(path, code), path, setting)
    unused = {name: (jnp.zeros_like(time),) * column.width for name, column in window.inherited.items()}
    return _complete(batch, item, jnp.full_like(path, IMMIGRANT), None, unused or None), exists


def draw_seeds(batch: Batch, notes: Notes) -> tuple[Seeds, Payload | None]:
    """What the start makes of a block of proposals; and what they inherit, but for the steps along a line."""
    window, setting = batch.window, batch.setting_of(notes.path)
    counts = {Purpose.CHOICE: 3, Purpose.KERNEL: 2, Purpose.ANCESTORS: 1, **inheritance.purposes(window)}
    draws = draw_ahead(
        notes.key, counts | {Purpose.THINNING: 2 * (window.profile is not None or window.births is not None)}
    )

    def seed_of(k: int) -> Seed:
        seed = batch.starts[k].draw_seed(batch.tables[k], window, setting, draws)
        if not (batch.passes_marks or window.inherited):
            seed = seed._replace(observed=None)
        elif seed.observed is None:
            unseen = jnp.asarray(_unseen(batch), seed.time.dtype)
            seed = seed._replace(observed={name: (unseen,) * width for name, width in window.widths.items()})
        return jax.tree.map(lambda x: jnp.broadcast_to(x, notes.path.shape), seed)

    branches = [partial(seed_of, k) for k in range(len(batch.starts))]
    seed = branches[0]() if batch.which is None else lax.switch(batch.which, branches)
    # A delay that is no number must reach the step, which reports it.
    exists = seed.exists | jnp.isnan(seed.time) | jnp.isnan(seed.parent_time)
    if window.profile is not None:
        thinning = draws(Purpose.THINNING)
        share = window.profile.share_at(setting, seed.type, seed.time, thinning.uniform(0))
        # A tilted cluster is tested all the same, so that its work has the mean that `complexity` gives.
        exists &= (seed.parent_type >= 0) | ~(thinning.uniform(1) >= share)
    if window.births is not None:
        thinning = draws(Purpose.THINNING)
        chance = window.births.chance(setting, seed.type, seed.time, thinning.uniform(0))
        exists &= (seed.parent_type < 0) | ~(thinning.uniform(1) >= chance)
    parent_mark = seed.observed["marks"][0] if seed.observed and batch.passes_marks else None
    inherited = None
    if window.inherited and seed.observed:
        pair, parents = (
            (jnp.maximum(seed.parent_type, 0), seed.type),
            {name: seed.observed[name] for name in window.inherited},
        )
        inherited = jax.tree.map(
            jnp.add, parents, inheritance.draw_steps(window, draws, setting, pair, parent_mark)
        )
        from_immigrant = exists & (seed.climbs | (seed.parent_type < 0))
        inherited = inheritance.with_immigrants(window, draws, setting, from_immigrant, inherited)
    line = draws(Purpose.ANCESTORS)
    seeds = Seeds(
        seed.time,
        jnp.where(exists, seed.type, ~seed.type),
        seed.parent_type,
        seed.parent_time,
        line.words(0),
        jnp.where(exists & seed.climbs, line.uniform(0), -1),
        seed.allowance,
        parent_mark if batch.recorder.replays else None,
    )
    return seeds, inherited


def tests_of(batch: Batch, space: Workspace, first: Array) -> tuple[Array, Array]:
    """For a block of slots, whether the proposal is accepted, and the work that it has cost."""
    width = batch.shape.width
    outside, hits = (
        read_block(space.ledger, first_slot(batch.shape, batch.recorder) + 2 * first, 2 * width).reshape(-1, 2).T
    )
    birth_time, seeds = (
        read_block(space.birth_times, first, width),
        unpack(read_block(space.seeds, first, width)),
    )
    return (seeds.type >= 0) & batch.starts[0].accepts(
        Trial(hits, birth_time, seeds.allowance)
    ), 1 + outside + hits


def from_slots(batch: Batch, space: Workspace, phase: Array, first: Array) -> tuple[Item, Array]:
    """The seeds or their parents, and which of them this phase grows."""
    window, width = batch.window, batch.shape.width
    notes, seeds = unpack(read_block(space.notes, first, width)), unpack(read_block(space.seeds, first, width))
    testing = phase == Phase.TEST
    wanted = testing | tests_of(batch, space, first)[0]
    owner = jnp.where(testing, first + lane_numbers(width), notes.path)
    row = jnp.where(seeds.type < 0, ~seeds.type, seeds.type)
    if window.tilted is not None:
        row += window.n_types * (1 + row)
    item = Item(
        notes.key,
        seeds.parent_time - seeds.time,
        seeds.time,
        code_of(row, GIVEN),
        owner,
        batch.setting_of(notes.path),
    )
    exists = (phase == Phase.SEEDS) | (testing & (window.tilted is not None))
    if window.with_parent is not None:
        flags = jnp.where(phase == Phase.LINES, GIVEN | ANCESTOR, GIVEN | ANCESTOR | LEFT).astype(jnp.int32)
        code = code_of(seeds.parent_type, flags)
        if window.inherited:  # The step to the seed depends on both types.
            code = typed_code_of(window, window.n_types + row, seeds.parent_type, flags)
        parent = item._replace(key=seeds.parent_key, rest=seeds.left_share, time=seeds.parent_time, code=code)
        item = jax.tree.map(partial(jnp.where, phase == Phase.SEEDS), item, parent)
        exists |= seeds.left_share >= 0
    origin = batch.recorder.parent_of_seed(seeds.parent_type)
    inherited = read_block(space.inherited, first, width)
    return _complete(batch, item, origin, seeds.parent_mark, inherited), wanted & exists


def _unseen(batch: Batch) -> float:
    """Stands for a column of a parent that is not there, or not yet drawn. Only a score has to tell."""
    return np.nan if batch.recorder.replays else 0


def _complete(batch: Batch, item: Item, parent: Array, mark: Array | None, inherited: Payload | None) -> Item:
    if mark is None and batch.passes_marks:
        mark = jnp.full_like(item.time, _unseen(batch))
    return item._replace(
        parent=parent if batch.recorder.genealogy else None, parent_mark=mark, inherited=inherited
    )
