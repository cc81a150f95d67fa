"""The intensity along a schedule, and its integral from each row to the next."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.options import quick_to_compile
from jaxhawkes.core.combinations import refuse_conflicts
from jaxhawkes.core.pytrees import evaluate_now, is_concrete, standard_promotion
from jaxhawkes.core.shapes import Numbers
from jaxhawkes.errors import warn_caller
from jaxhawkes.kernels import Histogram, PowerLaw
from jaxhawkes.likelihood.blocks import anywhere_in_batch
from jaxhawkes.likelihood.inhibited.signed import kernels_of, signed_parts, signed_terms
from jaxhawkes.likelihood.inputs import Observed, Windows
from jaxhawkes.likelihood.power_terms import is_known_covered, power_terms
from jaxhawkes.likelihood.scheduled.cells import by_cells, reach_of
from jaxhawkes.likelihood.scheduled.crossings import area_of_one_term, area_of_terms, area_under_line
from jaxhawkes.likelihood.scheduled.schedule import Schedule, Stops, accumulated, before
from jaxhawkes.likelihood.terms import is_exponential
from jaxhawkes.model import Hawkes

T = TypeVar("T")

TOLERANCE = 1e-4
"""Of the compensator, relative to its total over all types."""
_CELLS = (32, 128, 512)


class Method(NamedTuple):
    """How to integrate. Each has a program of its own."""

    cells: int = 0
    """For each stretch; or 0 for sums of exponentials, which need none."""
    lags: int = 0
    """The most events that act at one instant."""
    clips: bool = True
    """Whether the intensity can be negative before it is cut off."""
    tries_terms: bool = False
    """Whether cells are only for the case that power laws turn out to have no sums of exponentials."""


class Along(NamedTuple):
    """Arrays `[row, type]`."""

    unclipped: Array
    """The intensity just before the row, negative values included."""
    areas: Array
    """The integral of the intensity from the row to the next. It is 0 outside the path's window."""
    error: Array
    """An estimate, on the high side, of the error of all areas together, relative to their sum."""


def method_for(model: Hawkes, events: Stops, span: float | None, clips: bool = True) -> Method:
    """The cheapest method that is known to serve. `span` bounds all delays, if that is known."""
    kernels, n, has_steps = kernels_of(model), len(events.times), model.branching_factors.has_steps
    others = [kernel for kernel in kernels if not is_exponential(kernel)]
    has_terms = all(type(kernel) is PowerLaw for kernel in others) and (has_steps or not clips)
    is_known = span is not None and is_concrete(others)
    if has_terms and all(is_known and is_known_covered(kernel, span or 0) for kernel in others):
        return Method(clips=clips)
    # Between its edges, a sum of histograms is constant.
    flat = all(type(kernel) is Histogram for kernel in kernels) and model.immigrants.has_steps
    cells = 2 if has_steps and (flat or not clips) else _CELLS[0]
    if span is None or not is_concrete(model, events):
        return Method(cells, n, clips, tries_terms=has_terms and not is_known and not clips)
    times, paths = (np.asarray(x)[np.isfinite(events.times)] for x in events)
    reach = min(float(evaluate_now(_reach, model)), span)
    places = np.sort(times.astype(np.float64) + paths * (3 * span + 1))
    most = (np.arange(len(places)) - np.searchsorted(places, places - 1.001 * reach)).max(initial=0) + 1
    return Method(cells, min(max(1 << int(most - 1).bit_length(), 8), n), clips)


@cached_jit(compiler_options=quick_to_compile)
@standard_promotion
def _reach(model: Hawkes) -> Array:
    return reach_of(signed_parts(model))


def refined(compute: Callable[[Method], tuple[T, Numbers]], method: Method) -> tuple[T, Method]:
    """What `compute` gives with as many cells as its error needs, if that can be seen now; and that method."""
    result, error = compute(method)
    if method.cells in _CELLS and is_concrete(error) and float(error) > TOLERANCE:
        if method.cells < _CELLS[-1]:
            return refined(compute, method._replace(cells=_CELLS[_CELLS.index(method.cells) + 1]))
        warn_caller(
            f"The compensator may be off by {float(error):.1g} of its value: the intensity meets 0 in a way that "
            f"{method.cells} cells between two events do not resolve. Exponentials and histograms are exact."
        )
    return result, method


def along(
    model: Hawkes,
    events: Observed,
    schedule: Schedule,
    windows: Windows,
    method: Method,
    left: Array | None = None,
) -> Along:
    """Of a model whose branching may have either sign. The windows' ends must be rows of the schedule.

    `left` are the sums of a `State` at time 0.
    """
    parts, span = signed_parts(model), schedule.times.max() - jnp.minimum(schedule.times.min(), 0)
    if method.tries_terms:
        covered = jnp.array([power_terms(part, span)[1] for part in parts if type(part.kernel) is PowerLaw]).all()
        ways = method._replace(tries_terms=False), Method(clips=False)
        return jax.lax.cond(
            anywhere_in_batch(~covered), *(partial(along, model, events, schedule, windows, way) for way in ways)
        )
    begin, end, phase = windows.of(schedule.paths)
    inside = (schedule.times >= begin) & (schedule.times < end)
    at_row, level, slope = model.immigrants.lines(schedule.times + phase, schedule.lengths)
    if not method.clips and not model.immigrants.has_steps:
        # Lines only approach a profile of the user's own. Where nothing is cut off, its exact mean serves.
        starts, spans = (schedule.times + phase)[:, None], schedule.lengths[:, None]
        totals = model.immigrants.integral(jnp.arange(model.n_types), starts, starts + spans)
        level, slope = totals / jnp.where(spans > 0, spans, 1), jnp.zeros_like(slope)
    gain, factor, rise = model.branching_factors.lines(schedule.times + phase, schedule.lengths)
    if method.cells:
        if left is not None:
            refuse_conflicts("a State with inhibition", "a branching profile of lines")
        stretches = schedule._replace(lengths=jnp.where(inside, schedule.lengths, 0))
        met, areas, errors = by_cells(
            parts, events, stretches, (level, slope, factor, rise), method.cells, method.lags
        )
        error = jax.lax.stop_gradient(errors.sum() / jnp.maximum(areas.sum(), 1e-30))
        return Along(at_row + gain * met, areas, error)
    up, down, decays = signed_terms(parts, span)
    rows, n, d = schedule.places[: len(events.times)], len(schedule.times), model.n_types
    types, impacts = (
        jnp.zeros(n, x.dtype).at[rows].set(x, unique_indices=True) for x in (events.types, events.impacts)
    )
    jumps = (impacts[:, None, None] * (up - down)[types])[:, None]
    if len(decays) > 1:
        jumps = jnp.where(types[:, None, None, None] == jnp.arange(d)[:, None, None], jumps, 0)
    fading = jnp.exp(-decays * schedule.lengths[:, None, None, None]) * ~schedule.ends_path[:, None, None, None]
    sums = accumulated(before(fading), jumps)
    met, lengths = (
        before((sums * fading).sum((1, 3)))[schedule.leads],
        jnp.where(inside, schedule.lengths, 0)[:, None],
    )
    if left is not None:
        faded = left * jnp.exp(-decays * jnp.maximum(schedule.times, 0)[:, None, None, None])
        sums, met = sums + faded, met + faded.sum((1, 3))
    if method.clips and model.branching_profile is not None:
        sums *= factor[:, None, :, None]
    if not method.clips:
        areas = lengths * (level + slope * lengths / 2) + area_under_line(factor, rise, sums, decays, lengths)
    elif len(decays) == decays.shape[2] == 1 and model.immigrants.has_steps:
        areas = area_of_one_term(level, sums[:, 0, :, 0], decays[0, :, 0], lengths)
    else:
        terms, decays = sums.swapaxes(1, 2).reshape(n, d, -1), decays.swapaxes(0, 1).reshape(decays.shape[1], -1)
        areas = area_of_terms(level, slope, terms, decays, lengths)
    return Along(at_row + gain * met, areas, jnp.zeros((), areas.dtype))


def gaps_of(areas: Array, events: Observed, schedule: Schedule) -> Array:
    """`[row, type]`: the areas since the type's last event in the path, up to each row."""
    rows = schedule.places[: len(events.times)]
    restarts = jnp.zeros(areas.shape, bool).at[rows, events.types].set(True) | schedule.ends_path[:, None]
    return before(accumulated((~restarts).astype(areas.dtype), areas))


def own_rates(swept: Along, events: Observed, schedule: Schedule, windows: Windows) -> Array:
    """The unclipped intensity that each event in its window met, and `+inf` for any other."""
    rates = swept.unclipped[schedule.places[: len(events.times)], events.types]
    return jnp.where(windows.holds(events), rates, jnp.inf)


def log_sum(rates: Array, floors: Array | float = 0.0) -> Array:
    """Σ log of the finite `own_rates`. Below a positive floor, a parabola goes on from the logarithm."""
    low, counted = rates <= floors, rates != jnp.inf
    floor = jnp.where(floors > 0, floors, 1)
    below = jnp.where(low, rates, floor) / floor - 1
    continued = jnp.where(floors > 0, jnp.log(floor) + below - below**2 / 2, -jnp.inf)
    return jnp.where(low, continued, jnp.log(jnp.where(counted & ~low, rates, 1))).sum()
