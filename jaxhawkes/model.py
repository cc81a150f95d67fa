"""The Hawkes model and the checks on its parameters."""

import dataclasses
import weakref
from collections.abc import Sequence, Set
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.pytrees import STATIC, Record, as_real, is_concrete
from jaxhawkes.errors import HawkesError
from jaxhawkes.kernels import Exponential, Kernel
from jaxhawkes.kernels.base import Rule, positive, positive_or_one


class Hawkes(Record):
    """λ_j(t) = baseline[j] + Σ branching[i, j] · f_ij(t - s), summed over the events (s, i) with s < t.

    These are the paper's (λ0, h̄, f). Matrices are `[source, target]`: `branching[i, j]` is the mean number of
    type-j children of a type-i event, and `kernel` is the density of their delays. `names` label the types.
    A model is a pytree whose leaves are its parameters.

    >>> Hawkes([1.0, 0.5], [[0.2, 0.6], [0.0, 0.3]], Exponential(2.0)).n_types
    2
    """

    baseline: Array
    branching: Array
    kernel: Kernel
    names: tuple[str, ...] | None = dataclasses.field(default=None, metadata=STATIC)

    def __init__(self, baseline: Any, branching: Any, kernel: Kernel, names: Sequence[str] | None = None) -> None:
        baseline, branching = as_real("baseline", baseline), as_real("branching", branching)
        with jax.ensure_compile_time_eval():
            if branching.size == 1 and branching.ndim < 2:
                branching = branching.reshape(1, 1)
            if baseline.ndim == 0:
                baseline = jnp.broadcast_to(baseline, branching.shape[:1])
        self._set(baseline=baseline, branching=branching, kernel=kernel, names=None)
        check_model(self)
        if names is not None:
            self._set(names=_checked_names(names, self.n_types))

    @classmethod
    def from_exponential(cls, baseline: Any, alpha: Any, beta: Any, names: Sequence[str] | None = None) -> Self:
        """The model with h_ij(t) = alpha[i, j] · exp(-beta[i, j] · t): `alpha` holds jump sizes.

        >>> float(Hawkes.from_exponential(1.0, 1.0, 4.0).branching[0, 0])
        0.25
        """
        alpha, beta = as_real("alpha", alpha), as_real("beta", beta)
        try:
            np.broadcast_shapes(alpha.shape, beta.shape)
        except ValueError:
            raise HawkesError(
                f"alpha has shape {alpha.shape} and beta has shape {beta.shape}; both must broadcast to (d, d)."
            ) from None
        if is_concrete(alpha):
            _enforce(_not_negative("alpha", np.asarray(alpha)))
            if is_concrete(beta):
                _enforce(positive("beta", np.asarray(beta)), where=np.asarray(alpha) > 0)
        with jax.ensure_compile_time_eval():
            # Dividing by a bad beta could give 0, which would hide it from the checks at run time.
            branching = alpha / positive_or_one(beta)
        return cls(baseline, branching, Exponential(beta), names)

    @classmethod
    def from_tick(cls, obj: Any, names: Sequence[str] | None = None) -> Self:
        """The model of one of tick's simulators or fitted learners, transposed to `[source, target]`.

        Every pair keeps its mass. If a kernel's shape changes, as that of a power law that tick cuts off does,
        a warning gives the mass that lies at other delays. Inhibition and varying baselines raise an error.
        """
        from jaxhawkes.formats.tick import read_tick  # Not at the top, as `io` imports this module.

        return cls(*read_tick(obj), names)

    @property
    def n_types(self) -> int:
        """The number of event types, d."""
        return self.baseline.shape[-1]


_SOUND: "weakref.WeakSet[Hawkes]" = weakref.WeakSet()
"""Models that have passed the checks, and whose arrays cannot change."""


def check_model(model: Hawkes) -> None:
    """Raise if the shapes disagree, or if a parameter whose value is known now is invalid."""
    if not isinstance(model, Hawkes):
        raise HawkesError(f"model is {model!r:.80}; it must be a Hawkes. To read a file, use load_model.")
    if model in _SOUND:
        return
    _check_shapes(model)
    for name in ("baseline", "branching"):
        if is_concrete(value := getattr(model, name)):
            _enforce(_not_negative(name, np.asarray(value)))
    if is_concrete(model.branching, model.kernel):
        for rule in jax.tree.map(np.asarray, model.kernel)._rules():
            _enforce(rule, where=np.asarray(model.branching) > 0)
    if is_concrete(model) and all(isinstance(leaf, Array) for leaf in jax.tree.leaves(model)):
        _SOUND.add(model)


def is_valid(model: Hawkes) -> Array:
    """The checks on values as one traceable truth value."""
    return (
        _not_negative("baseline", model.baseline).holds.all()
        & _not_negative("branching", model.branching).holds.all()
        & (model.kernel._valid() | (model.branching == 0)).all()
    )


def pair_kernel(model: Hawkes) -> Kernel:
    """The model's kernel, ready to compute with.

    Every parameter has two pair axes, each of length d or 1, and unused pairs hold nothing that makes a NaN.
    """
    return model.kernel._repaired()._map_pairs(
        lambda x, tail: x.reshape((1,) * (2 + len(tail) - x.ndim) + x.shape)
    )


def _not_negative(name: str, value: Any) -> Rule:
    demand = "it must be finite and not negative."
    if name != "baseline":
        demand += " Inhibition is not supported."
    return Rule(name, value, (value >= 0) & (value < np.inf), demand)


def _enforce(rule: Rule, where: Any = True) -> None:
    broken = ~rule.holds & where
    if not broken.any():
        return
    index = tuple(int(i) for i in np.argwhere(broken)[0])
    pair_axes = np.ndim(rule.holds)
    value = np.broadcast_to(rule.value, broken.shape + np.shape(rule.value)[pair_axes:])[index]
    place = f"[{', '.join(map(str, index))}]" if pair_axes else ""
    shown = np.array2string(np.asarray(value), separator=", ", formatter={"float_kind": "{:g}".format})
    raise HawkesError(f"{rule.name}{place} is {shown}; {rule.demand}")


def _check_shapes(model: Hawkes) -> None:
    baseline, branching = model.baseline.shape, model.branching.shape
    if len(baseline) != 1 or baseline == (0,) or branching != baseline * 2:
        raise HawkesError(
            f"baseline has shape {baseline} and branching has shape {branching}; a model of d ≥ 1 types needs "
            "(d,) and (d, d). For a batch of models, use jax.vmap."
        )
    if not isinstance(model.kernel, Kernel):
        raise HawkesError(f"kernel is {model.kernel!r:.80}; it must be a Kernel, such as Exponential(decay).")
    pair_shapes = model.kernel._map_pairs(lambda x, tail: np.broadcast_to(0, x.shape[: x.ndim - len(tail)]))
    leaves = jax.tree.leaves(model.kernel)
    for (path, pairs), leaf in zip(jax.tree.leaves_with_path(pair_shapes), leaves, strict=True):
        if pairs.ndim > 2 or any(length not in (1, model.n_types) for length in pairs.shape):
            wanted = branching + leaf.shape[pairs.ndim :]
            raise HawkesError(
                f"kernel{jax.tree_util.keystr(path)} has shape {leaf.shape}; it must broadcast to {wanted}."
            )


def _checked_names(names: Sequence[str], n_types: int) -> tuple[str, ...]:
    # A set has no order, so it would label the types at random.
    listed = tuple(names) if np.iterable(names) and not isinstance(names, str | Set) else ()
    texts = all(isinstance(name, str) and name for name in listed)
    if not texts or len(listed) != n_types or len(set(listed)) != n_types:
        raise HawkesError(
            f"names is {names!r:.80}; it must list {n_types} different strings, in the types' order."
        )
    return tuple(map(str, listed))
