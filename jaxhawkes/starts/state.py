"""All that the past does to the future if kernels are sums of exponentials, and how known events move it."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.choices import shares_and_totals
from jaxhawkes.backend.lanes import lookup, pick
from jaxhawkes.core.labels import as_types
from jaxhawkes.core.parameters import numpy_of
from jaxhawkes.core.pytrees import as_duration, as_real, is_concrete, standard_promotion, to_working_precision
from jaxhawkes.core.shapes import ByType, Nested, Numbers, Scalar
from jaxhawkes.core.status import Code, Status, first_failure, unless
from jaxhawkes.engine.draws import Draws, Purpose
from jaxhawkes.engine.past import Seed
from jaxhawkes.engine.tables import Window
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.kernels.weights import added_up
from jaxhawkes.likelihood.inhibited.signed import SignedTerms, has_exponentials_only, signed_parts, signed_terms
from jaxhawkes.marks.base import can_excite
from jaxhawkes.model import Hawkes, check_model, is_valid
from jaxhawkes.starts.base import PlanOptions, Start, StartPlan, shift_model
from jaxhawkes.starts.observed import pad_events
from jaxhawkes.starts.transient import expected_events


class _StateTables(NamedTuple):
    shares: Array
    """Running shares of the children that each entry of `sums` has in the window."""
    sums: Array
    decays: Array
    """`[target, source and term]`."""


class State(Start):
    """What the past adds to each intensity now. It has a fixed shape, so it can be the carry of `lax.scan`.

    `initial_state` makes one; `advance`, `next_event`, `excite` and `observe` move it. It is also a `start`, with
    output times that count from its `time`. After a failure under `jit`, `ok` stays false and `sums` are NaN.
    """

    sums: Array
    """`[source or 1, target, term]`. Sources that share their decays share a row."""
    clock: Array
    """The time as the sum of two numbers, so that no step's length is lost to rounding."""
    code: Array

    @property
    def time(self) -> Array:
        """The profile's time."""
        return self.clock.sum(-1)

    @property
    def ok(self) -> Array:
        return self.code == Code.OK

    @property
    def status(self) -> Status:
        return Status(self.code, jnp.zeros_like(self.code))

    @standard_promotion
    def intensity(self, model: Hawkes) -> ByType:
        """λ now, with any event of this very instant; shape `(d,)`. It is differentiable."""
        model = checked_model(model, self)
        phase = self.phase(model)
        rates = model.immigrants.rates(phase) + model.branching_factors.rates(phase) * self.sums.sum((0, 2))
        return rates if model.inhibition is None else jnp.maximum(rates, 0)

    def phase(self, model: Hawkes) -> Scalar:
        """A time near 0 from which the profile goes on as it does from now."""
        profiles = [own.profile for own in (model.immigrants, model.branching_factors) if own.profile is not None]
        period = profiles[0].find_period() if len(profiles) == 1 else None
        return self.time if period is None else self.clock[0] % period + self.clock[1]

    def with_sums(self, sums: Array, dt: Scalar | float, code: Array) -> Self:
        """The state `dt` later, which keeps the first failure."""
        code = first_failure(self.code, code)
        clock = jnp.stack(add_exactly(self.clock[0], self.clock[1] + dt))
        return type(self)(sums * jnp.where(code == Code.OK, 1, jnp.nan), clock, code)

    # The samplers' side.

    @property
    def earliest(self) -> float:
        return 0.0

    def check_against(self, model: Hawkes) -> None:
        checked_model(model, self)

    def diagnose(self, model: Hawkes) -> None:
        if is_concrete(self.code) and not np.asarray(self.code) == Code.OK:
            raise HawkesError(f"The state has failed earlier: {self.status.message}")

    def prepare_for(self, model: Hawkes) -> tuple[Self, Hawkes]:
        return self, shift_model(model, self.clock)

    def pad_types(self, n_types: int) -> Self:
        rows, more = len(self.sums), n_types - self.sums.shape[1]
        return self._replace(sums=np.pad(self.sums, ((0, more * (rows > 1)), (0, more), (0, 0))))

    def children_within(self, model: Hawkes, horizon: Scalar) -> Array:
        """Shaped like `sums`: a bound on the mean number of events that each adds before the horizon."""
        decays = terms_of(model).decays
        return jnp.maximum(self.sums, 0) * -jnp.expm1(-decays * horizon) / decays

    def plan(self, model: Hawkes, horizon: Array, options: PlanOptions) -> StartPlan:
        children, sums, decays = (
            jnp.broadcast_to(x, self.sums.shape).swapaxes(0, 1).reshape(model.n_types, -1)
            for x in (self.children_within(model, horizon), self.sums, terms_of(model).decays)
        )
        children = children if options.greatest is None else children * options.greatest[:, None]
        shares, total = shares_and_totals(children.ravel())
        immigrants = model.immigrants.in_bins(jnp.stack([0 * horizon, horizon]))[0]
        events, loose = expected_events(model, horizon, immigrants, children.sum(1), options)
        code = unless(self.ok & jnp.isfinite(total), Code.INVALID_START)
        return StartPlan(_StateTables(shares, sums, decays), total, code, events, total, loose)

    @staticmethod
    def draw_seed(tables: _StateTables, window: Window, setting: Array | None, draws: Draws) -> Seed:
        """The children of the positive terms, thinned by the negative ones."""
        choices, width = draws(Purpose.CHOICE), np.int32(tables.sums.shape[-1])
        entry = pick(tables.shares, (setting,), choices.uniform(0))
        target, horizon = jax.lax.div(entry, width), lookup(window.closes, setting)
        decay = lookup(tables.decays, setting, target, entry - target * width)
        time = jnp.minimum(-jnp.log1p(choices.uniform(1) * jnp.expm1(-decay * horizon)) / decay, horizon)
        sums, decays = (lookup(x, setting, target) for x in (tables.sums, tables.decays))
        terms = sums * jnp.exp(-decays * time[:, None])
        exists = choices.uniform(2) * added_up(jnp.maximum(terms, 0)) <= added_up(terms)
        return Seed(time, target, exists, jnp.int32(0), 0 * time, climbs=jnp.asarray(False))


def add_exactly(first: Array, second: Array) -> tuple[Array, Array]:
    """Knuth's sum of two numbers: the rounded sum, and what rounding lost."""
    total = first + second
    taken = total - first
    return total, (first - (total - taken)) + (second - taken)


def terms_of(model: Hawkes) -> SignedTerms:
    return signed_terms(signed_parts(model))


def shape_of(terms: SignedTerms) -> tuple[int, ...]:
    return (len(terms.decays), *terms.up.shape[1:])


def checked_model(model: Hawkes, *states: State) -> Hawkes:
    """The model in the working precision. It raises unless the model has a state, shaped like any given one."""
    check_model(model, "State")
    if not has_exponentials_only(model):
        raise HawkesError(
            "A State needs kernels that are Exponential, ExponentialMixture or a Mixture of those; any other has "
            "no finite state. Keep the events, and go on with sample(..., start=History(times, types, now))."
        )
    for state in states:
        if not isinstance(state, State):
            raise HawkesError(f"state is {quote(state)}; it must be a State, which initial_state makes.")
        if state.sums.shape != (shape := shape_of(jax.eval_shape(terms_of, model))):
            raise HawkesError(
                f"The state has shape {state.sums.shape} and this model's has {shape}, for [source or 1, target, "
                "term]. Between steps only the parameters' values may change. For a batch of states, use jax.vmap."
            )
    return to_working_precision(model)


def fade(sums: Array, decays: Array, dt: Array) -> Array:
    """`sums · exp(-decays · dt)`. Near 1 the exponential's own rounding would add up over many short steps."""
    exponent = -decays * dt
    return jnp.where(exponent > -0.5, sums + sums * jnp.expm1(exponent), sums * jnp.exp(exponent))


def sums_of(terms: SignedTerms, ages: Array, types: Array, impacts: Array) -> Array:
    """What events of these ages leave."""
    decays = terms.decays[types] if len(terms.decays) > 1 else terms.decays
    faded = impacts[:, None, None] * jnp.exp(-decays * ages[:, None, None])
    sums = (terms.up - terms.down) * jax.ops.segment_sum(faded, types, len(terms.up))
    return sums if len(terms.decays) > 1 else sums.sum(0, keepdims=True)


def excite(model: Hawkes, state: State, types: Any, weights: Nested = 1.0) -> State:
    """The state after events from outside, which happen now. It is differentiable.

    `types` is one type or a list, of numbers or names; -1 stands for no event. Each event acts as an ordinary one
    of its type, times its entry of `weights`, which must not be negative.

    >>> import jaxhawkes as jh
    >>> model = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0))
    >>> state = jh.initial_state(jax.random.key(0), model, start=jh.Empty())
    >>> excite(model, state, 0, 3.0).intensity(model).tolist()
    [4.0]
    """
    model, weights = checked_model(model, state), as_real("weights", weights)
    types = _as_types(types, max(np.size(types), weights.size), model)
    if weights.shape not in ((), types.shape):
        raise HawkesError(
            f"weights has shape {weights.shape}; it must be one number, or one for each of the types."
        )
    if is_concrete(weights) and not can_excite(np.asarray(weights), np.asarray(weights)).all():
        raise HawkesError(f"weights is {np.asarray(weights)}; each must be finite and not negative.")
    times, types, weights = _pad_events(np.zeros(types.shape), types, weights)
    return _observe(model, state, times, types, weights, 0.0)


def observe(
    model: Hawkes, state: State, times: Nested, types: object, dt: ArrayLike, *, marks: Nested | None = None
) -> State:
    """The state after a time `dt` in which exactly these events happened. It is differentiable.

    `times` count from the state's time, ascend within `[0, dt]`, and may be padded with `+inf`, as those of a
    `Path` are. `types` are numbers or names. A model with marks needs `marks`.

    >>> import jaxhawkes as jh
    >>> model = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0))
    >>> state = jh.initial_state(jax.random.key(0), model, start=jh.Empty())
    >>> round(float(observe(model, state, [0.5], [0], 1.0).intensity(model)[0]), 3)
    1.368
    """
    model, times, dt = checked_model(model, state), as_real("times", times), as_duration("dt", dt)
    types = _as_types(types, times.size, model)
    if (marks is None) != (model.marks is None):
        raise HawkesError(f"The model has {'' if marks is None else 'no '}marks; give marks= exactly if it has.")
    marks = times if marks is None else as_real("marks", marks)
    if times.ndim != 1 or not types.shape == marks.shape == times.shape:
        raise HawkesError(
            f"times has shape {times.shape}; it must be a list, as long as the types and any marks. For a batch, "
            "use jax.vmap."
        )
    if is_concrete(times, dt):
        for k in np.flatnonzero(~_are_in_order(np.asarray(times), np.asarray(dt)))[:1]:
            raise HawkesError(
                f"times[{k}] is {np.asarray(times)[k]:g}; the times must be sorted, and lie from 0 to dt = "
                f"{float(dt):g}. They count from the state's time."
            )
    given = _pad_events(times, types, marks)
    impacts = 1.0 if model.marks is None else _impacts(model, *given)
    return _observe(model, state, *given[:2], impacts, dt)


def _pad_events(times: Numbers, types: Numbers, values: Numbers) -> tuple[Numbers, Numbers, Numbers]:
    """Known events, padded so that a new number of them seldom compiles again."""
    if not is_concrete(times, types, values) or types.ndim != 1:
        return times, types, values
    values = np.broadcast_to(np.asarray(values), types.shape)
    return pad_events(np.asarray(times), np.inf), pad_events(np.asarray(types), -1), pad_events(values, 0)


def _as_types(types: object, size: int, model: Hawkes) -> Numbers:
    found = as_types(types, size, model.names, model.n_types)
    if is_concrete(found) and not np.isin(found, np.arange(-1, model.n_types)).all():
        raise HawkesError(f"types is {quote(types)}; the model's types are 0 to {model.n_types - 1}.")
    return np.asarray(found, np.int32) if is_concrete(found) else found.astype(jnp.int32)


def _are_in_order(times: Numbers, dt: Numbers) -> Numbers:
    return (times == np.inf) | ((times >= numpy_of(times).pad(times[:-1], (1, 0))) & (times <= dt))


@jax.jit
@standard_promotion
def _impacts(model: Hawkes, times: Array, types: Array, marks: Array) -> Array:
    assert model.marks is not None
    # Padding gets a real event's mark, or else no derivative, since that of a mark outside the law may be NaN.
    real, first = times < np.inf, jnp.zeros_like(types)
    law = jax.tree.map(lambda x: jnp.where(real.any(), x, jax.lax.stop_gradient(x)), model.marks)
    return law.impacts_of(jnp.where(real, types, types[first]).clip(0), jnp.where(real, marks, marks[first]))


@jax.jit
@standard_promotion
def _observe(model: Hawkes, state: State, times: Array, types: Array, impacts: Array, dt: Scalar) -> State:
    terms, real = terms_of(model), (times < np.inf) & (types != -1)
    ages, impacts = jnp.where(real, dt - times, 0), jnp.where(real, impacts, 0)
    known = _are_in_order(times, dt) & (~real | ((types >= 0) & (types < model.n_types)))
    code = first_failure(
        unless(is_valid(model), Code.INVALID_MODEL),
        unless((dt >= 0) & (dt < np.inf), Code.INVALID_STEP),
        unless((known & can_excite(impacts, impacts)).all(), Code.INVALID_STEP),
    )
    sums = fade(state.sums, terms.decays, dt) + sums_of(terms, ages, jnp.where(real, types, 0), impacts)
    return state.with_sums(sums, dt, code)
