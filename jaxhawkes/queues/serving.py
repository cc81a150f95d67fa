"""First come, first served: from a batch's arrivals to their waits, and to each queue's state at time 0."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxhawkes.backend.lanes import read_block, take, write_block
from jaxhawkes.backend.loops import for_range
from jaxhawkes.backend.moves import add_at, set_at
from jaxhawkes.backend.native import as_one_kernel
from jaxhawkes.backend.targets import on_cpu
from jaxhawkes.queues.search import Arrivals

COLUMNS = ("times", "types", "services", "waits")


class Served(NamedTuple):
    columns: dict[str, Array]
    starts: Array
    sizes: Array
    """Path i has so many rows of the columns, from `starts[i]`."""
    workload: Array
    customers: Array
    code: Array
    used: Array


def serve(arrivals: Arrivals, n_paths: Array, n_types: int, single: bool) -> Served:
    (columns, starts), sizes = arrivals.events, arrivals.sizes
    times, types, services = (columns[name] for name in ("times", "types", "marks"))
    # Paths differ too much in length for a CPU to gain from taking several at once.
    width = 1 if on_cpu() else len(sizes)

    def serve_paths(path: Array, state: tuple) -> tuple:
        (states, waits, customers), (start, size) = state, read_block((starts, sizes), path, width)
        counters = (path.astype(jnp.int32) + jnp.arange(width, dtype=jnp.int32)) * n_types
        if single:
            waits, busy_from = _wait_in_line(times, services, waits, start, start + size)

        def count(state: tuple) -> tuple:
            row, _, first, workload, customers = state
            time, kind, service, wait = (take(column, row) for column in (times, types, services, waits))
            departure = time + (wait + service)
            stays = (row >= start) & ((departure > 0) | (time >= 0))
            is_present = stays & (time < 0)
            workload += jnp.where(is_present, jnp.minimum(departure, service), 0)
            first = jnp.where(stays, jnp.where(is_present, busy_from, row) if single else row, first)
            # At one server, all who came before a customer who has left have left too.
            goes_on = (row > start) & (stays | (not single))
            return row - 1, goes_on, first, workload, add_at(customers, counters + kind * is_present, is_present)

        latest = start + size - 1, size > 0, start + size, jnp.zeros(width), customers
        *_, first, workload, customers = lax.while_loop(lambda state: state[1].any(), count, latest)
        return write_block(states, (first, workload), path), waits, customers

    blank = (starts, jnp.zeros(len(sizes))), jnp.zeros_like(times), jnp.zeros(len(sizes) * n_types, jnp.int32)
    (firsts, workload), waits, customers = as_one_kernel(lambda: for_range(n_paths, width, serve_paths, blank))
    served, sizes = dict(zip(COLUMNS, (times, types, services, waits), strict=True)), starts + sizes - firsts
    return Served(served, firsts, sizes, workload, customers.reshape(-1, n_types), arrivals.code, arrivals.used)


def _wait_in_line(times: Array, services: Array, waits: Array, start: Array, end: Array) -> tuple[Array, Array]:
    """Lindley's recursion from an empty system, and the last row before time 0 that does not wait.

    A path reaches back at least to the beginning of the busy period, so from that row on the waits are exact.
    """

    def admit(k: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        (wait, waits, busy_from), row = state, start + k.astype(jnp.int32) + 1
        time = take(times, row)
        wait += take(services, row - 1) - (time - take(times, row - 1))
        busy_from = jnp.where((wait <= 0) & (time < 0) & (row < end), row, busy_from)
        wait = jnp.where(wait > 0, wait, 0)
        return wait, set_at(waits, jnp.where(row < end, row, len(waits) - 1), wait), busy_from

    return for_range(jnp.maximum((end - start).max() - 1, 0), 1, admit, (jnp.zeros(len(start)), waits, start))[1:]
