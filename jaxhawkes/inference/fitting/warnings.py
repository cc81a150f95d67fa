"""What there is to say of a fit beside its numbers."""

from collections.abc import Sequence

import numpy as np

from jaxhawkes.inference.correction.steps import grid_matters
from jaxhawkes.inference.fitting.errors import Errors
from jaxhawkes.inference.fitting.labels import labels_of, listed_entries, type_names
from jaxhawkes.inference.fitting.marks import warnings_of_marks
from jaxhawkes.inference.fitting.parameters import LINKS
from jaxhawkes.inference.fitting.places import warnings_of_repeats
from jaxhawkes.inference.fitting.search import Found
from jaxhawkes.inference.fitting.task import Task
from jaxhawkes.kernels import PowerLaw
from jaxhawkes.likelihood.data import Data
from jaxhawkes.model import Hawkes
from jaxhawkes.sampling.planning import stability_radius

_MOST_LISTED = 5
_NEARLY_ONE = 1.02
"""An exponent below this leaves most of an untapered power law's mass beyond any window."""
_MOST_PATHS = 0.9
_LONG_SILENCE = 3
"""Times the longest gap of the path, and the usual wait for a first event."""
_FEWEST_EVENTS = 20
_MUCH_TIME = 0.05


def review(task: Task, found: Found, model: Hawkes, errors: Errors) -> Found:
    """With all its notes and warnings. `model` and `errors` are those that the user will see."""
    found, data = _review_estimates(found, model, errors), found.objective.data
    notes = list(task.placing.notes if task.placing else ())
    if task.events.marks is not None and model.marks is None:
        notes.append("The events' marks were not used, as no family of marks was chosen.")
    warnings = warnings_of_windows(task, data) + warnings_of_marks(model.marks, data)
    warnings += warnings_of_repeats(model, data, task.placing.lengths.step) if task.placing else []
    if task.steps is None and (step := grid_matters(data, model)):
        warnings.append(
            f"The times lie on a grid of {step:.12g}, which is coarse enough to bias this fit, as it takes them "
            f"to be exact. If they were rounded, or stand for counts, give resolution={step:.12g}."
        )
    return found.adding(notes=tuple(notes), warnings=tuple(warnings))


def _review_estimates(found: Found, model: Hawkes, errors: Errors) -> Found:
    parameters, data, minimum = found.objective.parameters, found.objective.data, found.minimum
    labels = np.array(labels_of(model), object)[np.searchsorted(listed_entries(model), errors.entries)]
    # A pair that does not interact, a type without immigrants or an empty bin is an ordinary finding.
    zero = ~minimum.free & (minimum.x == 0) & parameters.is_amount
    is_exponent = parameters.names == "kernel.exponent"
    too_flat, notes, warnings = _is_too_flat(model) and is_exponent.any(), [], []
    if not minimum.converged and not too_flat:
        warnings.append(
            "The search has not converged, so the estimates and their errors may be far off. "
            "Try a simpler kernel, fix a parameter, or give another initial."
        )
    if not data.counts.all():
        absent = np.array(type_names(model), object)[data.counts == 0]
        warnings.append(f"These types have no events to fit, so their fitted rates are 0: {_listed(absent)}.")
    if np.isin(parameters.names, LINKS).any() and not found.has_links:
        warnings.append("Every branching ran to its bound of 0: the fit is a Poisson process.")
    elif zero.any():
        notes.append(f"These estimates are 0 and have no standard error: {_listed(labels[zero])}.")
    if too_flat:
        warnings.append(
            "The exponent ran down to 1, below which a power law has no finite mass, so the branching means "
            'little. The events call for a taper, which allows any exponent: fit "tapered_power_law".'
        )
    if (stopped := ~minimum.free & ~zero & ~(too_flat & is_exponent)).any():
        warnings.append(
            f"These parameters ran to a bound and have no standard error: {_listed(labels[stopped])}. "
            "The events may call for another kernel or model."
        )
    if errors.undetermined.any():
        warnings.append(
            f"The events do not determine these parameters: {_listed(labels[errors.undetermined])}. "
            "Fix them, or choose a simpler model."
        )
    if (radius := stability_radius(model._replace(space=None))) >= 1:
        cause = "" if too_flat else "A trend in the events, or a tail longer than the window, can cause that. "
        what = "its spectral radius" if model.inhibition is None else "the spectral radius of what excites"
        warnings.append(
            f"The fit is unstable: {what} is {radius:.4g}, and a stationary start needs less than 1. "
            f"{cause}History and Empty can still sample it."
        )
    return found.adding(notes=tuple(notes), warnings=tuple(warnings))


def _is_too_flat(model: Hawkes) -> bool:
    kernel = model.kernel
    if not (isinstance(kernel, PowerLaw) and kernel.is_untapered):
        return False
    return bool(((kernel.exponent < _NEARLY_ONE) & (model.branching > 0)).any())


def _listed(names: Sequence[str] | np.ndarray) -> str:
    more = f" and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more


def warnings_of_windows(task: Task, data: Data) -> list[str]:
    if data.n_paths < 2:
        return []
    events, firsts, warnings = task.events, data.firsts, []
    at_zero = data.times[firsts] == 0
    if len(firsts) > 1 and are_cascades(data) and data.counted[firsts].any() and not events.resolution:
        warnings.append(
            f"{at_zero.sum():,} of {data.n_paths:,} paths have an event at time 0, as cascades do. The fit takes "
            "those for chance, which biases it. To take them as given, choose begin=1e-9."
        )
    # The reader's end is the last event unless it is told another.
    ends_are_known = np.ptp(events.ends) > 0 or data.times.max() + (events.resolution or 0) < data.end * (1 - 1e-6)
    given_roots = are_cascades(data) and not data.counted[firsts].any()  # Those fall silent by nature.
    if not (ends_are_known or given_roots) and (stopped := _stopped_early(data, firsts)):
        warnings.append(
            f"{stopped:,} of {data.n_paths:,} paths fall silent long before the end of the window, {data.end:g}. "
            "If they were observed for different lengths of time, the fit is biased: read the events with an end "
            "for each path."
        )
    return warnings


def are_cascades(data: Data) -> bool:
    """Whether the paths begin with an event at 0."""
    return bool(np.mean(data.times[data.firsts] == 0) >= _MOST_PATHS)


def _stopped_early(data: Data, firsts: np.ndarray) -> int:
    """The number of paths that end in a long silence, if that is much of the time and they have many events."""
    lasts = np.append(firsts[1:], len(data.times)) - 1
    gaps = np.diff(data.times, prepend=0)
    gaps[firsts] = np.quantile(data.times[firsts], _MOST_PATHS)
    silences = data.end - data.times[lasts]
    long = silences > _LONG_SILENCE * np.maximum.reduceat(gaps, firsts)
    matters = (lasts - firsts)[long].sum() >= _FEWEST_EVENTS and silences[long].sum() > _MUCH_TIME * data.exposure
    return int(long.sum()) if matters else 0
