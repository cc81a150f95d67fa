"""From the end of a search to a `Fit`: the standard errors, and what there is to warn of."""

from collections.abc import Sequence

import numpy as np

from jaxhawkes.inference.fitting.advice import are_cascades
from jaxhawkes.inference.fitting.errors import errors_at, with_inhibition
from jaxhawkes.inference.fitting.labels import labels_of, listed_entries, type_names
from jaxhawkes.inference.fitting.result import Fit
from jaxhawkes.inference.fitting.task import Found, Task
from jaxhawkes.kernels import PowerLaw
from jaxhawkes.model import Hawkes

_MOST_LISTED = 5
_NEARLY_ONE = 1.02
"""An exponent below this leaves most of an untapered power law's mass beyond any window."""


def judged(
    task: Task,
    found: Found,
    *,
    signed: bool = False,
    residuals: np.ndarray | None = None,
    immigrant_chances: np.ndarray | None = None,
) -> Fit:
    """With `signed`, negative branching is inhibition. `residuals` replace those of the temporal model."""
    objective, minimum = found.objective, found.minimum
    parameters, data, x = objective.parameters, objective.data, minimum.x
    model, errors = found.model, errors_at(objective, minimum)
    if signed:
        model, errors = with_inhibition(model, errors)
    model, at_bound = task.labelled(model), ~minimum.free
    names = np.array(labels_of(model), object)[np.searchsorted(listed_entries(model), errors.entries)]
    # A pair that does not interact, or a bin that is empty, is an ordinary finding.
    unused = (
        at_bound & (x == 0) & parameters.is_linear & ~np.isin(parameters.names, ["baseline", "marks.intercept"])
    )

    notes, doubts = list(found.notes), list(found.doubts)
    if task.events.marks is not None and model.marks is None:
        notes.insert(0, "The events' marks were not used, as no family of marks was chosen.")
    too_flat = _is_too_flat(model) and (parameters.names == "kernel.exponent").any()
    if not minimum.converged and not too_flat:
        doubts.insert(0, (
            "The search has not converged, so the estimates and their errors may be far off. "
            "Try a simpler kernel, fix a parameter, or give another initial."
        ))  # fmt: skip
    if not data.counts.all():
        absent = np.array(type_names(model), object)[data.counts == 0]
        doubts.append(f"These types have no events to fit, so their fitted rates are 0: {_listed(absent)}.")
    if (parameters.names == "branching").any() and not found.model.branching.any():
        doubts.append("Every branching ran to its bound of 0: the fit is a Poisson process.")
    elif unused.any():
        notes.append(f"These estimates are 0 and have no standard error: {_listed(names[unused])}.")
    if too_flat:
        doubts.append(
            "The exponent ran down to 1, below which a power law has no finite mass, so the branching means "
            'little. The events call for a taper, which allows any exponent: fit "tapered_power_law".'
        )
    if (stopped := at_bound & ~unused & ~(too_flat & (parameters.names == "kernel.exponent"))).any():
        if set(parameters.names[stopped]) == {"baseline"} and are_cascades(data):
            notes.append(f"These rates are 0, so every such event has a parent: {_listed(names[stopped])}.")
        else:
            doubts.append(
                f"These parameters ran to a bound and have no standard error: {_listed(names[stopped])}. "
                "The events may call for another kernel or model."
            )
    if errors.undetermined.any():
        doubts.append(
            f"The events do not determine these parameters: {_listed(names[errors.undetermined])}. "
            "Fix them, or choose a simpler model."
        )
    if radius(model) >= 1 and model.inhibition is not None:
        doubts.append(
            f"Without its inhibition the fit is unstable, with a spectral radius of {radius(model):.4g}, so it "
            "has no stationary start. History and Empty can still sample it."
        )
    elif radius(model) >= 1:
        cause = "" if too_flat else "A trend in the events, or a tail longer than the window, can cause that. "
        doubts.append(
            f"The fit is unstable: its spectral radius is {radius(model):.4g}, and a stationary process needs "
            f"less than 1. {cause}History and Empty can still sample it."
        )
    return Fit(
        model=model,
        stderr=task.labelled(errors.stderr),
        log_likelihood=objective.evaluate(found.model)[1],
        converged=minimum.converged,
        message=" ".join(["The search converged."] * minimum.converged + doubts + notes),
        warnings=tuple(doubts),
        n_parameters=parameters.n_effective,
        spectral_radius=radius(model),
        _data=data,
        immigrant_chances=immigrant_chances,
        _entries=errors.entries,
        _covariance=errors.covariance,
        _residuals=residuals,
    )


def radius(model: Hawkes) -> float:
    """`spectral_radius`, without the checks that a trial model need not pass."""
    return float(abs(np.linalg.eigvals(np.asarray(model.branching))).max())


def _is_too_flat(model: Hawkes) -> bool:
    kernel = model.kernel
    if not (isinstance(kernel, PowerLaw) and kernel.is_untapered):
        return False
    return bool(((kernel.exponent < _NEARLY_ONE) & (model.branching > 0)).any())


def _listed(names: Sequence[str] | np.ndarray) -> str:
    more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more
