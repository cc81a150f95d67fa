"""From the minimum to a `Fit`: the standard errors, and what there is to warn of."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxhawkes.inference.fitting.objective import Objective
from jaxhawkes.inference.fitting.result import Fit, labels_of, type_names
from jaxhawkes.inference.fitting.search import Minimum
from jaxhawkes.model import Hawkes

_UNDETERMINED = 10.0
"""A standard error beyond this, of a logarithm or of an entry of order 1, says that the events leave it open."""
_MOST_LISTED = 5


def judged(
    objective: Objective, minimum: Minimum, labels: dict[str, Any], notes: list[str], doubts: list[str]
) -> Fit:
    """`notes` go into the message, and `doubts` are warned of too."""
    parameters, data, x = objective.parameters, objective.data, minimum.x
    unlabelled = parameters.model(x)
    model, errors = unlabelled._replace(**labels), np.sqrt(_variances(objective, minimum))
    at_bound = np.isnan(errors)
    undetermined = errors > _UNDETERMINED * np.where(parameters.is_linear, np.maximum(abs(x), 1), 1)
    names = np.array(labels_of(model), object)[parameters.free]
    # A pair that does not interact, or a bin that is empty, is an ordinary finding.
    unused = (
        at_bound & (x == 0) & parameters.is_linear & ~np.isin(parameters.names, ["baseline", "marks.intercept"])
    )

    doubts = list(doubts)
    if not minimum.converged:
        doubts.insert(0, (
            "The search has not converged, so the estimates and their errors may be far off. "
            "Try a simpler kernel, fix a parameter, or give another initial."
        ))  # fmt: skip
    if not data.counts.all():
        absent = np.array(type_names(model), object)[data.counts == 0]
        doubts.append(f"These types have no events to fit, so their fitted rates are 0: {_listed(absent)}.")
    if (parameters.names == "branching").any() and not model.branching.any():
        doubts.append("Every branching ran to its bound of 0: the fit is a Poisson process.")
    elif unused.any():
        notes = [*notes, f"These estimates are 0 and have no standard error: {_listed(names[unused])}."]
    if (at_bound & ~unused).any():
        doubts.append(
            f"These parameters ran to a bound and have no standard error: {_listed(names[at_bound & ~unused])}. "
            "The events may call for another kernel or model."
        )
    if undetermined.any():
        doubts.append(
            f"The events do not determine these parameters: {_listed(names[undetermined])}. "
            "Fix them, or choose a simpler model."
        )
    if radius(model) >= 1:
        doubts.append(
            f"The fit is unstable: its spectral radius is {radius(model):.4g}, and a stationary process needs "
            "less than 1. A trend in the events, or a tail longer than the window, can cause that. History and "
            "Empty can still sample it."
        )
    return Fit(
        model=model,
        stderr=parameters.spread(np.where(undetermined, np.nan, errors) * parameters.slopes(x), 0)._replace(
            **labels
        ),
        log_likelihood=objective.evaluate(unlabelled)[1],
        converged=minimum.converged,
        message=" ".join(["The search converged."] * minimum.converged + doubts + notes),
        warnings=tuple(doubts),
        n_parameters=parameters.n_effective,
        spectral_radius=radius(model),
        _data=data,
    )


def radius(model: Hawkes) -> float:
    """`spectral_radius`, without the checks that a trial model need not pass."""
    return float(abs(np.linalg.eigvals(np.asarray(model.branching))).max())


def _variances(objective: Objective, minimum: Minimum) -> np.ndarray:
    """Of the entries of x, without the part that is only the give of a gauge's spring."""
    variances = minimum.variances.copy()
    for gauge in objective.parameters.gauges:
        scaled = np.concatenate([gauge.members, gauge.opposite])
        variances[scaled] -= minimum.x[scaled] ** 2 / objective.stiffness
    return np.maximum(variances, 0)


def _listed(names: Sequence[str] | np.ndarray) -> str:
    more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more
