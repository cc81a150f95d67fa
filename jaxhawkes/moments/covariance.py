"""The covariance of stationary counts, for sums of exponentials.

With such a kernel the process is Markov: a state x with dx = -decays · x dt + B dN gives λ = λ0 + C x. Its mean
moves with A = B C - diag(decays), and with R = diag(stationary rates) its covariance P solves
A P + P Aᵀ + B R Bᵀ = 0. Events a time u apart then have the covariance density C exp(A u) (P Cᵀ + B R).
With marks an event moves the state by κ B, so the noise B R Bᵀ has E κ² R in place of R.

Both P and the integral over the window start from a short time and double it. The doublings carry exp(A t) - I, in
which a slow decay survives beside a fast one, and they never subtract large numbers as the closed form does.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.pytrees import as_duration, evaluate_now, is_concrete, standard_promotion, to_working_precision
from jaxhawkes.core.shapes import Nested
from jaxhawkes.errors import HawkesError
from jaxhawkes.likelihood.blocks import varying_like
from jaxhawkes.likelihood.inputs import nan_unless
from jaxhawkes.likelihood.terms import Part, Terms, exponential_terms, is_exponential
from jaxhawkes.model import Hawkes, check_model, pair_kernel
from jaxhawkes.moments.rates import check_stable, stationary_rates

_SHORT = 1 / 32
"""The largest ‖A‖ t at which a series starts the doublings."""
_SERIES_TERMS = 9
"""Enough for float64 at `_SHORT`."""
_MOST_DOUBLINGS = 120
"""Horizons up to 10³⁴ times the shortest delay; beyond that the result is NaN."""


def count_covariance(model: Hawkes, horizon: Nested) -> Array:
    """Cov(N_i, N_j), where N_i counts the stationary process's events of type i in a window of length `horizon`.

    The result is `[i, j]`. It is exact, for `Exponential`, `ExponentialMixture` and any `Mixture` of those. An
    unstable model raises an error, or gives NaN if it is traced. So do marks whose impact has no finite variance.
    A profile is refused.

    >>> from jaxhawkes import Exponential
    >>> round(float(count_covariance(Hawkes(1.0, 0.5, Exponential(1.0)), 100.0)[0, 0]))
    788
    """
    check_model(model, "count_covariance")
    if not is_exponential(model.kernel):
        raise HawkesError(
            f"kernel is a {type(model.kernel).__name__}; count_covariance needs Exponential, ExponentialMixture "
            "or a Mixture of only those. For any other, estimate it from simulate(...).counts()."
        )
    if model.marks is not None and is_concrete(model):
        _check_variance(model)
    horizon = as_duration("horizon", horizon)
    check_stable(model)
    return _count_covariance(to_working_precision(model), horizon)


def _check_variance(model: Hawkes) -> None:
    if not np.isfinite(evaluate_now(_impact_squares, to_working_precision(model))).all():
        raise HawkesError(
            f"The impact of the model's {type(model.marks).__name__} marks has an infinite or "
            "unknown variance, and so have the counts. A built-in law with a finite upper has a finite one."
        )


@jax.jit
@standard_promotion
def _impact_squares(model: Hawkes) -> Array:
    """E κ² of each type that has children."""
    return jnp.where(model.branching.any(1), 1 if model.marks is None else model.marks.mean_square_impact(), 1)


@jax.jit
@standard_promotion
def _count_covariance(model: Hawkes, horizon: Array) -> Array:
    rates = stationary_rates(model)
    with jax.default_matmul_precision("highest"):
        decays, jumps, readout = _state_space(exponential_terms(Part(model.branching, pair_kernel(model))))
        drift = jumps @ readout - jnp.diag(decays)
        stable = jnp.isfinite(rates).all()
        drift = jnp.where(stable, drift, -jnp.eye(len(drift)))
        state_covariance = _solve_lyapunov(drift, (jumps * rates * _impact_squares(model)) @ jumps.T)
        later = readout @ _window_integral(drift, state_covariance @ readout.T + jumps * rates, horizon)
    return nan_unless(stable & (horizon >= 0), horizon * (jnp.diag(rates) + (later + later.T)))


def _state_space(terms: Terms) -> tuple[Array, Array, Array]:
    """The states' decays, B `[state, source]` and C `[target, state]`. Shared decays need d times fewer states."""
    masses, decays = terms
    d, _, n_terms = masses.shape
    identity = jnp.eye(d, dtype=masses.dtype)
    if decays.shape[0] == 1:  # a state for each target: its children yet to be born
        decays = jnp.broadcast_to(decays[0], (d, n_terms))
        jumps, readout = masses.transpose(1, 2, 0), identity[:, :, None] * decays
    elif decays.shape[1] == 1:  # a state for each source: its events, faded
        jumps = jnp.broadcast_to(identity[:, None], (d, n_terms, d))
        readout = (masses * decays).transpose(1, 0, 2)
    else:  # a state for each pair
        jumps, readout = masses[..., None] * identity[:, None, None], identity[:, None, :, None] * decays
    return decays.ravel(), jumps.reshape(-1, d), readout.reshape(d, -1)


def _norm(drift: Array) -> Array:
    return abs(jax.lax.stop_gradient(drift)).sum(0).max()


def _series(step: Callable[[Array], Array], start: Array, offset: int) -> Array:
    """Σ_n stepⁿ(start) · offset! / (n + offset)!, by Horner's rule."""

    def add(k: Array, total: Array) -> Array:
        return start + step(total) / (offset + _SERIES_TERMS - k)

    return jax.lax.fori_loop(0, _SERIES_TERMS, add, start)


def _expm1(matrix: Array) -> Array:
    """exp(M) - I for a small M."""
    return _series(lambda x: matrix @ x, matrix, 1)


def _solve_lyapunov(drift: Array, noise: Array) -> Array:
    """P with A P + P Aᵀ + noise = 0."""
    constant = jax.lax.stop_gradient(drift)
    return jax.lax.custom_linear_solve(
        lambda p: -(drift @ p + p @ drift.T),
        noise,
        solve=lambda _, q: _integrate_for_ever(constant, q),
        transpose_solve=lambda _, q: _integrate_for_ever(constant.T, q),
    )


def _integrate_for_ever(drift: Array, noise: Array) -> Array:
    """∫_0^∞ exp(A t) noise exp(Aᵀ t) dt, or NaN if rounding keeps it from converging."""
    identity, limits = jnp.eye(len(drift), dtype=drift.dtype), jnp.finfo(drift.dtype)

    def converged(change: Array) -> Array:
        return abs(identity + change).max() < limits.eps**0.5

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        doublings, change, _ = state
        return ~converged(change) & (doublings < limits.maxexp) & jnp.isfinite(change).all()

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        doublings, change, total = state
        flow = identity + change
        return doublings + 1, 2 * change + change @ change, total + flow @ total @ flow.T

    time = _SHORT / _norm(drift)
    step = drift * time
    total = _series(lambda x: step @ x + x @ step.T, noise * time, 1)
    start = (varying_like(jnp.zeros((), int), drift), _expm1(step), total)
    _, change, total = jax.lax.while_loop(unfinished, double, start)
    return jnp.where(converged(change), total, jnp.nan)


class _Window(NamedTuple):
    """For a window of length t and a matrix Y."""

    change: Array
    """exp(A t) - I"""
    flat: Array
    """∫_0^t exp(A u) Y du"""
    tapered: Array
    """∫_0^t (1 - u / t) exp(A u) Y du"""


def _window_integral(drift: Array, start: Array, horizon: Array) -> Array:
    """∫_0^T (1 - u / T) exp(A u) start du."""

    def double(window: _Window) -> _Window:
        change, flat, tapered = window
        return _Window(
            2 * change + change @ change, 2 * flat + change @ flat, tapered + (flat + change @ tapered) / 2
        )

    fractions = jnp.asarray(np.ldexp(1.0, -np.arange(_MOST_DOUBLINGS + 1)), drift.dtype)
    too_long = horizon * fractions * _norm(drift) > _SHORT
    time = horizon * fractions.at[too_long.sum()].get(mode="fill", fill_value=jnp.nan)
    step = drift * time
    tapered = _series(lambda x: step @ x, start * time / 2, 2)
    window = _Window(varying_like(_expm1(step), start), start * time + step @ tapered, tapered)

    # A fixed number of steps, most of them skipped, because a while loop has no reverse-mode gradient.
    @jax.checkpoint
    def advance(window: _Window, needed: Array) -> tuple[_Window, None]:
        return jax.lax.cond(needed, double, lambda same: same, window), None

    return jax.lax.scan(advance, window, too_long[:-1])[0].tapered
