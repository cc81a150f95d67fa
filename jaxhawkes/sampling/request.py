"""The arguments of a draw, checked as far as they are known."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.backend.settings import config
from jaxhawkes.core.links import Links
from jaxhawkes.core.pytrees import (
    as_count,
    as_real,
    evaluate_now,
    float_dtype,
    is_concrete,
    to_working_precision,
)
from jaxhawkes.core.shapes import Numbers, Scalar
from jaxhawkes.core.sparse import Sparse
from jaxhawkes.engine.draws import is_threefry
from jaxhawkes.errors import HawkesError, quote, warn_caller
from jaxhawkes.model import Hawkes, at_greatest, check_model
from jaxhawkes.sampling.limits import MOST_ENTRIES, as_limit, spread_warning
from jaxhawkes.starts import Ancestral, Start


class Request(NamedTuple):
    """What a plan is made from."""

    model: Hawkes
    horizon: Scalar
    start: Start
    opens: Scalar
    closes: Scalar
    """Events between these two times are recorded."""
    max_events: Scalar | float
    max_work: Scalar | float


def make_request(
    model: Hawkes, horizon: Array, start: Start, max_events: float, max_work: float, genealogy: bool = False
) -> Request:
    """With the model and the start in the working precision, and constant to JAX."""
    check_model(model, type(start).__name__, *["genealogy"] * genealogy, sparse=True)
    limits = as_limit("max_events", max_events), as_limit("max_work", max_work)
    model, start = to_working_precision(model), jax.tree.map(_in_working_precision, start)
    if not is_concrete(model, horizon, start):
        model, horizon, start = jax.tree.map(_as_constant, (model, horizon, start))
    start.check_against(model)
    if isinstance(start, Ancestral):
        warn_caller(spread_warning(model))
    start, model = start.prepare_for(model)
    if isinstance(model.branching, Sparse):
        links = Links.of(model.branching)
        span = () if model.branching_profile is None else (start.earliest, horizon)
        if is_concrete(model.baseline, model.branching, model.profile, model.branching_profile, span):
            links = links._replace(sums=evaluate_now(lambda: start.sums_for(at_greatest(model, *span)[0])))
        model = model._replace(branching=links)
    return Request._make((model, horizon, start, np.zeros((), horizon.dtype), horizon, *limits))


def as_key(key: Array) -> Array:
    """One typed key, from a typed or a legacy one."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    typed = isinstance(key, Array) and (is_threefry(key) or jnp.issubdtype(key.dtype, jax.dtypes.prng_key))
    if typed and shape == ():
        return key
    if not typed and dtype == np.uint32 and len(shape) == 1:
        try:
            return (
                evaluate_now(jax.random.wrap_key_data, key) if is_concrete(key) else jax.random.wrap_key_data(key)
            )
        except TypeError:
            pass
    many = " For many keys, use jax.vmap." if typed or (dtype == np.uint32 and len(shape) > 1) else ""
    raise HawkesError(f"key is {quote(key)}; it must be one JAX key, such as jax.random.key(0).{many}")


def check_foldable(key: Array) -> None:
    """Raise if the paths that are folded from this key would repeat each other."""
    if not is_threefry(key) and jax.eval_shape(jax.random.key_data, key).size < 2:
        raise HawkesError(
            f"key is of the kind {jax.random.key_impl(key)}, which has only 32 bits, so some paths of a large run "
            'would be the same. Use jax.random.key(seed, impl="threefry2x32").'
        )


def spend(key: Array) -> None:
    """Let `jax_debug_key_reuse` know that the key is used. Reading its bits does not."""
    if config.jax_debug_key_reuse:
        jax.random.bits(key)


def as_start(start: Start | None) -> Start:
    if start is not None and not isinstance(start, Start):
        raise HawkesError(f"start is {quote(start)}; it must be Ancestral(), Tilted(), Empty() or a History.")
    return Ancestral() if start is None else start


def as_capacity(value: object) -> int | None:
    capacity = None if value is None else as_count("capacity", value, least=0)
    if capacity is not None and capacity > MOST_ENTRIES:
        raise HawkesError(f"capacity is {capacity}; it can be at most 2³⁰. simulate takes longer paths.")
    return capacity


def as_edges(value: ArrayLike) -> Numbers:
    """Known edges in NumPy, and traced ones as they are; both in the working precision."""
    edges: Numbers = as_real("edges", value)
    if edges.ndim != 1 or len(edges) < 2:
        raise HawkesError(f"edges has shape {edges.shape}; it must list two or more times, such as [0, horizon].")
    if not is_concrete(edges):
        return edges
    if not are_edges(edges := np.asarray(edges)):
        if are_edges(given := np.asarray(value, np.float64)) and edges[-1] < np.inf:
            k = np.flatnonzero(np.diff(edges) <= 0)[0]
            raise HawkesError(
                f"edges[{k}] is {given[k]} and the next is {given[k + 1]}, which float32 cannot tell apart. "
                'Call jax.config.update("jax_enable_x64", True).'
            )
        raise HawkesError(f"edges is {edges}; they must be finite, not negative, and increase.")
    return edges


def are_edges(edges: Numbers) -> Numbers:
    return (edges[..., 0] >= 0) & (edges[..., 1:] > edges[..., :-1]).all(-1) & (edges[..., -1] < np.inf)


def _in_working_precision(leaf: Array) -> Array:
    return as_real("a start", leaf) if leaf.dtype.kind == "f" and leaf.dtype != float_dtype() else leaf


def _as_constant(leaf: Array) -> Array:
    return (
        leaf
        if is_concrete(leaf) or not jnp.issubdtype(leaf.dtype, np.floating)
        else jax.lax.stop_gradient(_watch_gradient(leaf))
    )


@jax.custom_jvp
def _watch_gradient(value: Array) -> Array:
    return value


@partial(_watch_gradient.defjvp, symbolic_zeros=True)
def _warn_of_lost_gradient(primals: tuple[Array], tangents: tuple[object]) -> tuple[Array, Array]:
    if not isinstance(tangents[0], jax.custom_derivatives.SymbolicZero):
        warn_caller(
            "A sample is a constant to JAX, so this gradient leaves out how its law depends on the model, the "
            "window and the start. For the gradient of a mean over paths, use jaxhawkes.expectation. If a "
            "constant is what you want, pass jax.lax.stop_gradient(model)."
        )
    return primals[0], jnp.zeros_like(primals[0])
