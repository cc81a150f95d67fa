"""A Hawkes process as a NumPyro distribution. It needs `pip install "jaxhawkes[numpyro]"`."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxhawkes.core.pytrees import as_count, as_real, is_concrete, standard_promotion
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.events import Events
from jaxhawkes.likelihood import log_likelihood
from jaxhawkes.model import Hawkes, check_model
from jaxhawkes.sampling.paths import sample
from jaxhawkes.starts import Empty, History, Start
from jaxhawkes.starts.state import State

try:
    from numpyro import distributions
except ModuleNotFoundError as error:
    raise ModuleNotFoundError('jaxhawkes.numpyro needs NumPyro: pip install "jaxhawkes[numpyro]".') from error

__all__ = ["HawkesProcess", "as_value"]


class HawkesProcess(distributions.Distribution):
    """The law of a path on `[0, horizon]`, for `sample` and `log_prob` alike.

    A value has shape `(capacity, columns)`: the time, padded with `+inf`, the type, and any mark. `start` is
    `Empty()`, a `History` or a `State`. A model, horizon or start that `vmap` has batched gives the `batch_shape`.
    A sample that does not fit raises an error, or is NaN if it is traced.

    >>> import jaxhawkes as jh
    >>> law = HawkesProcess(jh.Hawkes(1.0, 0.5, jh.Exponential(2.0)), 20.0, capacity=4)
    >>> round(float(law.log_prob(as_value(jh.as_events([1.0, 1.5], start=0, end=20), 4))[0]), 3)
    -20.687
    """

    support = distributions.constraints.independent(distributions.constraints.less_than_eq(math.inf), 2)
    pytree_data_fields = ("model", "horizon", "start")

    def __init__(
        self,
        model: Hawkes,
        horizon: ArrayLike,
        *,
        capacity: int,
        start: Start | None = None,
        validate_args: bool | None = None,
    ) -> None:
        self.model, self.horizon = model, as_real("horizon", horizon)
        self.start = Empty() if start is None else start
        if not isinstance(model, Hawkes):
            check_model(model)
        if model.space is not None:
            raise HawkesError(
                "A value has no places. Use dataclasses.replace(model, space=None), with the same times."
            )
        burns_in = isinstance(self.start, Empty) and not (
            is_concrete(self.start) and not np.any(self.start.burn_in)
        )
        if burns_in or not isinstance(self.start, Empty | History | State):
            raise HawkesError(
                f"start is {quote(start)}, whose past is unseen, so its paths have no likelihood. Give "
                "Empty(), a History of the first events, or a State; initial_state draws a stationary one."
            )
        event_shape = as_count("capacity", capacity, least=1), 2 + (model.marks is not None)
        super().__init__(np.broadcast_shapes(*self._batch_shapes()), event_shape, validate_args=validate_args)

    def sample(self, key: Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def draw(model: Hawkes, horizon: Array, start: Start, key: Array) -> Any:
            return sample(key, jax.lax.stop_gradient(model), horizon, start=start, capacity=self.event_shape[0])

        shape = tuple(sample_shape) + self.batch_shape
        paths = self._for_each(draw, shape, jax.random.split(key, math.prod(shape)))
        if is_concrete(paths) and not np.all(paths.ok):
            raise HawkesError(paths.status.message)
        return as_value(paths, self.event_shape[0])

    def log_prob(self, value: ArrayLike) -> Array:
        value, (capacity, columns) = as_real("value", value), self.event_shape
        if value.ndim < 2 or value.shape[-2] > capacity or not columns <= value.shape[-1] <= 3:
            raise HawkesError(
                f"value has shape {value.shape}; it must end in {self.event_shape}: the capacity, and the time, "
                f"the type and any mark. Make it with as_value(events, {capacity}), or raise the capacity."
            )
        shape, own = np.broadcast_shapes(value.shape[:-2], self.batch_shape), value.shape[-2:]
        return self._for_each(_log_density, shape, jnp.broadcast_to(value, shape + own).reshape(-1, *own))

    def _batch_shapes(self) -> list[tuple[int, ...]]:
        first = jax.tree.leaves(self.start)[0]
        own_axes = 3 if isinstance(self.start, State) else isinstance(self.start, History)
        return [self.model.baseline.shape[:-1], self.horizon.shape, first.shape[: first.ndim - own_axes]]

    def _for_each(self, function: Callable[..., Any], shape: tuple[int, ...], flat: Array) -> Any:
        """`function(model, horizon, start, entry of flat)` for each entry of `shape`. What is shared stays so."""

        def spread(part: object, batch: tuple[int, ...]) -> object:
            def flatten(x: Array) -> Array:
                return jnp.broadcast_to(x, shape + x.shape[len(batch) :]).reshape(
                    len(flat), *x.shape[len(batch) :]
                )

            return jax.tree.map(flatten, part) if batch else part

        batches = self._batch_shapes()
        parts = map(spread, (self.model, self.horizon, self.start), batches)
        found = jax.vmap(function, (*(0 if batch else None for batch in batches), 0))(*parts, flat)
        return jax.tree.map(lambda x: x.reshape(shape + x.shape[1:]), found)


@standard_promotion
def _log_density(model: Hawkes, horizon: Array, start: Start, value: Array) -> Array:
    times, types, real = value[:, 0], value[:, 1].astype(jnp.int32), value[:, 0] < np.inf
    marks, of_marks = None, jnp.zeros((), value.dtype)
    if model.marks is not None:
        # Padding gets the first event's mark, or else no derivative, which outside the law's range may be NaN.
        law = jax.tree.map(lambda x: jnp.where(real[0], x, jax.lax.stop_gradient(x)), model.marks)
        marks, rows = value[:, 2], jnp.where(real[:, None], value, value[0])
        of_marks = jnp.where(real, law.log_densities_of(rows[:, 1].astype(jnp.int32).clip(0), rows[:, 2]), 0).sum()
    outside = (real & ((times < 0) | (times > horizon))).any()
    if isinstance(start, History):
        start.check_against(model)
        start, model = start.prepare_for(model)
        # An event at the history's `now` belongs to the past, and not to the window.
        earlier = jnp.where(start.times == 0, -2 * np.finfo(times.dtype).tiny, start.times)
        times, types = jnp.append(earlier, times), jnp.append(start.types, types)
        marks = (
            None if marks is None else jnp.append(0 * start.types if start.marks is None else start.marks, marks)
        )
    state = start if isinstance(start, State) else None
    return jnp.where(
        outside, -jnp.inf, log_likelihood(model, times, types, horizon, marks=marks, state=state) + of_marks
    )


def as_value(events: Any, capacity: int) -> Array:
    """`Events` as values of shape `(n_paths, capacity, columns)`; or any `Path`s of that capacity.

    >>> import jaxhawkes as jh
    >>> as_value(jh.as_events([1.0], start=0, end=2), 2).tolist()
    [[[1.0, 0.0], [inf, -1.0]]]
    """
    paths = events.padded(capacity) if isinstance(events, Events) else events
    if np.shape(getattr(paths, "times", ()))[-1:] != (capacity,) or not hasattr(paths, "status"):
        raise HawkesError(f"events is {quote(events)}; it must be Events, or paths of capacity {capacity}.")
    columns = paths.times, paths.types, getattr(paths, "marks", None)
    return jnp.stack([as_real("events", column) for column in columns if column is not None], -1)
