"""Where a model's marks begin and end, beside those of the events."""

import math

import numpy as np

from jaxhawkes.events import Events
from jaxhawkes.inference.fitting.bins import grid_step
from jaxhawkes.marks import GutenbergRichter, ParetoMarks
from jaxhawkes.model import Hawkes

_MOST_LISTED = 5
_IMPOSSIBLE = 1e-9


def least_mark(model: Hawkes) -> float | None:
    """The threshold of a law that has one, if all types share it."""
    if not isinstance(model.marks, GutenbergRichter | ParetoMarks):
        return None
    lower = np.asarray(model.marks.lower, np.float64)
    return None if np.ptp(lower) else float(lower.min())


def binned_step(model: Hawkes, events: Events) -> float | None:
    """The step of the events' marks, if the law begins half a step off their grid, so that they stand for bins."""
    lower = least_mark(model)
    if lower is None or events.marks is None or not len(events.marks) or not (step := grid_step(events.marks)):
        return None
    halves = np.array([lower / step + 0.5, events.marks[0] / step])
    return float(step) if np.allclose(halves, halves.round(), rtol=0, atol=1e-3) else None


def threshold_warning(model: Hawkes, events: Events) -> str | None:
    """A model of small events expects their children too, so a past without them gives too low a forecast."""
    lower = least_mark(model)
    if model.marks is None or lower is None or events.marks is None or not len(events.marks):
        return None
    least = float(events.marks.min())
    below = float(np.min(model.marks.cdf(least - grid_step(events.marks) / 2)))
    if below < 0.2 or (1 - below) ** len(events.marks) > _IMPOSSIBLE:
        return None
    return (
        f"The events' marks begin at {least:g}, and the model has {below:.0%} of its events between {lower:g} and "
        "that. The forecast counts such events, though the past lacks them. Give all events from the model's "
        "least mark on, or fit a model to these."
    )


def with_room_for_records(model: Hawkes, events: Events) -> Hawkes:
    """The model with room for a record mark. An event of any mark keeps its number of children."""
    law = model.marks
    if not isinstance(law, GutenbergRichter | ParetoMarks) or events.marks is None:
        return model
    if (record := events.marks.max(initial=-np.inf)) <= np.min(law.upper):
        return model
    wider = law._replace(upper=np.maximum(law.upper, record))
    ratios = np.reshape(np.asarray(law.impact(law.lower)) / np.asarray(wider.impact(law.lower)), (-1, 1))
    inhibition = model.inhibition and model.inhibition._replace(weights=model.inhibition.weights * ratios)
    return model._replace(marks=wider, branching=model.branching * ratios, inhibition=inhibition)


def round_marks(model: Hawkes, greatest: np.ndarray) -> np.ndarray:
    """A few round marks, from one that most paths reach to one that few do. `greatest` is each path's."""
    greatest = greatest[np.isfinite(greatest)]
    if model.marks is None or not len(greatest):
        return np.zeros(0)
    low, high = np.quantile(greatest, [0.1, 0.9995])
    if low > 0 and high > 20 * low and not isinstance(model.marks, GutenbergRichter):
        marks = 10.0 ** np.arange(math.ceil(math.log10(low)), math.floor(math.log10(high)) + 1)
        return marks[:: -(-len(marks) // _MOST_LISTED)]
    if high == low:
        return np.zeros(0)
    steps = np.array([1, 2, 5, 10]) * 10.0 ** math.floor(math.log10((high - low) / _MOST_LISTED))
    step = steps[steps * _MOST_LISTED >= high - low][0]
    return np.round(step * np.arange(math.ceil(low / step), math.floor(high / step) + 1), 12)
