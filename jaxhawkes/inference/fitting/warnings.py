"""What there is to say of a fit beside its numbers."""

from collections.abc import Sequence

import numpy as np

from jaxhawkes.core.text import listing
from jaxhawkes.inference.fitting.completeness import find_floor
from jaxhawkes.inference.fitting.errors import Errors
from jaxhawkes.inference.fitting.labels import labels_of, type_names
from jaxhawkes.inference.fitting.parameters import LINKS
from jaxhawkes.inference.fitting.places import warnings_of_repeats
from jaxhawkes.inference.fitting.search import Found
from jaxhawkes.inference.fitting.tallies import has_short_delays
from jaxhawkes.inference.fitting.task import Task
from jaxhawkes.kernels import PowerLaw
from jaxhawkes.model import Hawkes
from jaxhawkes.sampling.planning import stability_radius

_MOST_LISTED = 5
_NEARLY_ONE = 1.02
"""An exponent below this leaves most of an untapered power law's mass beyond any window."""
_MANY_REPEATS = 0.01
_MOST_PATHS = 0.9
_LONG_SILENCE = 3
"""Times the longest gap of the path, and the usual wait for a first event."""
_FEWEST_EVENTS = 20
_MUCH_TIME = 0.05


def review(task: Task, found: Found, model: Hawkes, errors: Errors) -> Found:
    """With all its notes and warnings. `model` and `errors` are those that the user will see."""
    found = _review_estimates(found, model, errors)
    notes = list(task.placing.notes if task.placing else ())
    if task.events.marks is not None and model.marks is None:
        notes.append("The events' marks were not used, as no family of marks was chosen.")
    warnings = warnings_of_repeats(model, task.whole, task.placing.lengths.step) if task.placing else []
    if task.by_steps and has_short_delays(model, task.data.step):
        warnings.append(
            f"Most delays come out shorter than a step of {task.data.step:g}, so the counts hardly tell the "
            'baseline from the branching. If you know the delays, give their kernel, with `fixed="kernel"`.'
        )
    if task.selects and task.steps and not task.by_steps and has_short_delays(model, task.steps.width / 2):
        warnings.append(
            f"Most children come within their parent's step of {task.steps.width:g}, where the order is unknown. "
            "So a link may point the wrong way, or join two children of one source."
        )
    if task.arguments.known_marks != (-np.inf, np.inf):
        warnings += [remedy for remedy in task.remedies if remedy.startswith("No magnitude")]
    if (repeats := count_repeats(task)) > 1:
        warnings.append(
            "Many events repeat the time and the type of another, which no rounding explains. The errors allow "
            f"for batches of {repeats:.2g}. If the rows are duplicates, the baseline is too high: remove them."
        )
    if stopped := count_stopped_paths(task):
        warnings.append(
            f"{stopped:,} of {task.whole.n_paths:,} paths fall silent long before the end of the window, "
            f"{task.whole.end:g}. If they were observed for different lengths of time, the fit is biased: "
            "read the events with an end for each path."
        )
    if task.given.exclude is None and (floor := find_floor(task, model.marks)) is not None:
        warnings.append(
            f"Small marks are missing: the marks follow their law only from {floor:g} on, which biases the fit "
            f"and its forecasts. Read the events with `min_mark={floor:g}`, and give initial that lower."
        )
    return found.adding(notes=tuple(notes), warnings=tuple(warnings))


def _review_estimates(found: Found, model: Hawkes, errors: Errors) -> Found:
    parameters, data, minimum = found.objective.parameters, found.objective.data, found.minimum
    labels = np.array(labels_of(model, errors.entries[parameters.firsts]), object)
    # A pair that does not interact, a type without immigrants or an empty bin is an ordinary finding.
    zero = ~minimum.free & (minimum.x == 0) & parameters.is_amount
    is_exponent = parameters.names == "kernel.exponent"
    too_flat, notes, warnings = _is_too_flat(model) and is_exponent.any(), [], []
    if not minimum.converged and not too_flat:
        warnings.append(
            "The search has not converged, so the estimates and their errors may be far off. "
            "Try a simpler kernel, fix a parameter, or give another initial."
        )
    if len(absent := np.array(type_names(model), object)[(data.counts == 0) & (model.baseline == 0)]):
        warnings.append(f"These types have no events to fit, so their fitted rates are 0: {_listed(absent)}.")
    if np.isin(parameters.names, LINKS).any() and not found.has_links:
        notes.append("Every branching is 0, so the fit is a Poisson process, and its kernel means nothing.")
    elif zero.any():
        notes.append(f"These estimates are 0 and have no standard error: {_listed(labels[zero])}.")
    if too_flat:
        warnings.append(
            "The exponent ran down to 1, below which a power law has no finite mass, so the branching means "
            'little. The events call for a taper, which allows any exponent: fit "tapered_power_law".'
        )
    # Without links, nothing shows the kernel or the spread.
    shows = found.has_links | parameters.is_amount
    if (endless := ~minimum.free & (minimum.x > parameters.low) & (parameters.names == "kernel.taper")).any():
        notes.append("The window shows no taper, so it is the longest that the fit allows.")
    shows &= ~endless & (minimum.free | (parameters.names != "branching"))
    if (stopped := ~minimum.free & ~zero & ~(too_flat & is_exponent) & shows).any():
        warnings.append(
            f"These parameters ran to a bound and have no standard error: {_listed(labels[stopped])}. "
            "The events may call for another kernel or model."
        )
    if (undetermined := errors.undetermined & shows).any():
        warnings.append(
            f"The events do not determine these parameters: {_listed(labels[undetermined])}. "
            "Fix them, or choose a simpler model."
        )
    radius = stability_radius(model._replace(space=None))
    if radius >= 1 and model.branching_profile is not None:
        notes.append(f"At its greatest the spectral radius is {radius:.4g}, so the model has no stationary start.")
    elif radius >= 1:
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
    return listing(list(names), _MOST_LISTED, ", ")


def count_repeats(task: Task) -> float:
    """The size of a usual event's batch, if many rows repeat the time and the type of another; otherwise 1."""
    data = task.whole
    is_tied = (np.diff(data.times) == 0) & (np.diff(data.paths) == 0)
    if task.arguments.resolution is not None or is_tied.sum() <= _MANY_REPEATS * len(data.times):
        return 1.0
    _, sizes = np.unique(np.cumsum(np.append(0, ~is_tied)) * len(data.counts) + data.types, return_counts=True)
    return float(sizes @ sizes / sizes.sum()) if len(sizes) < (1 - _MANY_REPEATS) * len(data.times) else 1.0


def count_stopped_paths(task: Task) -> int:
    """The paths that fall silent early, if no end was given and that leaves much of the time empty."""
    data, events, firsts = task.whole, task.events, task.whole.firsts
    # The reader's end is the last event unless it is told another.
    ends_are_known = np.ptp(events.ends) > 0 or data.times.max() + (events.resolution or 0) < data.end * (1 - 1e-6)
    # Cascades, whose roots are given, fall silent by nature.
    if data.n_paths < 2 or ends_are_known or data.counted[firsts].mean() < 1 - _MOST_PATHS:
        return 0
    lasts = np.append(firsts[1:], len(data.times)) - 1
    gaps = np.diff(data.times, prepend=0)
    gaps[firsts] = np.quantile(data.times[firsts], _MOST_PATHS)
    silences = data.end - data.times[lasts]
    long = silences > _LONG_SILENCE * np.maximum.reduceat(gaps, firsts)
    matters = (lasts - firsts)[long].sum() >= _FEWEST_EVENTS and silences[long].sum() > _MUCH_TIME * data.exposure
    return int(long.sum()) if matters else 0
