"""The rules that a model's shapes and values obey."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array

from jaxhawkes.core.parameters import Mapper, Rule, enforce, not_negative
from jaxhawkes.core.pytrees import Record, is_concrete, standard_promotion
from jaxhawkes.core.shapes import Numbers, Scalar
from jaxhawkes.core.sparse import Sparse, beside_weights, weights_of
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.kernels import Inhibition, Kernel
from jaxhawkes.marks import Marks
from jaxhawkes.marks.scaling import check_scaling
from jaxhawkes.profiles import Covariates, Profile
from jaxhawkes.space import Space

if TYPE_CHECKING:
    from jaxhawkes.model import Hawkes


def check_parameters(model: "Hawkes") -> None:
    """Raise if the shapes disagree, or if a known parameter is invalid."""
    _check_shapes(model)
    if is_concrete(model.baseline):
        enforce(not_negative("baseline", np.asarray(model.baseline)))
    if isinstance(model.branching, Sparse):
        _check_links(model.branching, model.kernel)
    elif is_concrete(model.branching):
        enforce(excitation_rule("branching", np.asarray(model.branching)))
        model.kernel.enforce_rules(where=np.asarray(model.branching) > 0)
    if model.inhibition is not None and is_concrete(model.inhibition.weights):
        weights = np.asarray(model.inhibition.weights)
        enforce(not_negative("inhibition.weights", weights, " A weight is what is taken away."))
        (model.inhibition.kernel or model.kernel).enforce_rules(where=weights > 0)
    if model.space is not None:
        model.space.enforce_rules(where=is_concrete(model.branching) and np.asarray(model.branching) > 0)
    for profile in filter(None, (model.profile, model.branching_profile)):
        profile.enforce_rules()
    if model.marks is not None:
        model.marks.enforce_rules()
        check_scaling(model.marks)


def _check_links(branching: Sparse, kernel: Kernel) -> None:
    branching.with_weights(branching.weights)  # A map over the leaves may have changed their number.
    axes: set[int] = set()

    def note_axes(parameter: Array, tail: tuple[int, ...]) -> None:
        pair = (1, 1, *parameter.shape[: parameter.ndim - len(tail)])[-2:]
        axes.update(axis for axis in (0, 1) if pair[axis] > 1)

    kernel.map_pairs(note_axes)
    if len(axes) > 1:
        d = branching.n_types
        raise HawkesError(
            "The kernel's parameters vary by both source and target. With a Sparse branching, those that are not "
            f"shared must all have the shape ({d}, 1), by source, or all ({d},), by target. Otherwise give "
            "branching.to_dense()."
        )
    if not is_concrete(branching):
        return
    weights = np.asarray(branching.weights)
    for k in np.flatnonzero(~not_negative("branching", weights).holds)[:1]:
        enforce(not_negative(f"branching[{branching.sources[k]}, {branching.targets[k]}]", weights[k]))
    ends = branching.sources if 0 in axes else branching.targets
    used = np.bincount(ends, weights, branching.n_types) > 0
    kernel.enforce_rules(where=used[:, None] if 0 in axes else used[None])


@standard_promotion
def is_valid(model: "Hawkes") -> Scalar:
    """The checks on values as one traceable truth value."""
    links = weights_of(model.branching)
    valid = (
        not_negative("baseline", model.baseline).holds.all()
        & not_negative("branching", links).holds.all()
        & (beside_weights(model.branching, model.kernel.obeys_rules()) | (links == 0)).all()
    )
    if (inhibition := model.inhibition) is not None:
        valid &= not_negative("weights", inhibition.weights).holds.all()
        valid &= ((inhibition.kernel or model.kernel).obeys_rules() | (inhibition.weights == 0)).all()
    if (space := model.space) is not None:
        valid &= space.has_immigrants() & (space.spread.obeys_rules() | (model.branching == 0)).all()
    for part in (model.marks, model.profile, model.branching_profile):
        if part is not None:
            valid &= part.obeys_rules().all()
    return valid


def excitation_rule(name: str, value: Numbers) -> Rule:
    return not_negative(name, value, " For inhibition, give Hawkes(..., inhibition=Inhibition(weights)).")


def _check_shapes(model: "Hawkes") -> None:
    baseline, branching = model.baseline.shape, model.branching.shape
    if len(baseline) != 1 or baseline == (0,) or branching != baseline * 2:
        batched = len(branching) > 2 or (len(baseline) > 1 and baseline[-1:] * 2 == branching)
        raise HawkesError(
            f"baseline has shape {baseline} and branching has shape {branching}; a model of d ≥ 1 types needs "
            "(d,) and (d, d)." + " For a batch of models, use jax.vmap." * batched
        )
    if not isinstance(model.kernel, Kernel):
        raise HawkesError(f"kernel is {quote(model.kernel)}; it must be a Kernel, such as Exponential(decay).")
    if not isinstance(model.marks, Marks | None):
        raise HawkesError(
            f"marks is {quote(model.marks)}; it must be a law of marks, such as GutenbergRichter(beta, alpha). "
            "For a law that draws from given values, use EmpiricalMarks."
        )
    profiles = {"profile": model.profile, "branching_profile": model.branching_profile}
    for name, profile in profiles.items():
        if not isinstance(profile, Profile | None):
            raise HawkesError(
                f"{name} is {quote(profile)}; it must be Periodic(edges, factors) or Piecewise(edges, factors), "
                "Covariates(edges, values, coefficients), or a Profile of your own."
            )
        if isinstance(profile, Covariates) and profile.coefficients.shape[1:] not in ((), (1,), baseline):
            raise HawkesError(
                f"{name}.coefficients has shape {profile.coefficients.shape}; the model has {baseline[0]} types."
            )
    if model.inhibition is not None:
        _check_inhibition(model.inhibition, branching)
    if model.space is not None:
        if not isinstance(model.space, Space):
            raise HawkesError(f"space is {quote(model.space)}; it must be Space(region, spread).")
        _check_axes("space", model.space, model.space.map_pairs, branching)
    _check_axes("kernel", model.kernel, model.kernel.map_pairs, branching)
    for name, part in (("marks", model.marks), *profiles.items()):
        if part is not None:
            _check_axes(name, part, part.map_types, baseline)


def _check_inhibition(inhibition: object, pairs: tuple[int, ...]) -> None:
    if not isinstance(inhibition, Inhibition):
        raise HawkesError(f"inhibition is {quote(inhibition)}; it must be Inhibition(weights, kernel=None).")
    if inhibition.weights.shape != pairs:
        raise HawkesError(
            f"inhibition.weights has shape {inhibition.weights.shape}; it must have that of branching, {pairs}."
        )
    if inhibition.kernel is not None:
        _check_axes("inhibition.kernel", inhibition.kernel, inhibition.kernel.map_pairs, pairs)


def _check_axes(
    name: str, part: Record, map_parameters: Callable[[Mapper], object], full: tuple[int, ...]
) -> None:
    """Raise unless the leading axes of every parameter broadcast to `full`."""

    def check(parameter: Array, tail: tuple[int, ...]) -> None:
        axes = parameter.shape[: parameter.ndim - len(tail)]
        if len(axes) > len(full) or any(length not in (1, full[0]) for length in axes):
            path = next(path for path, leaf in jax.tree.leaves_with_path(part) if leaf is parameter)
            raise HawkesError(
                f"{name}{jax.tree_util.keystr(path)} has shape {parameter.shape}; "
                f"it must broadcast to {full + tail}."
                + " Declare a field that holds vectors with jh.per_pair."
                * (not type(part).__module__.startswith("jaxhawkes."))
            )

    map_parameters(check)
