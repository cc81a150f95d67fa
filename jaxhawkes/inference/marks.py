"""A model's marks beside those of the events: where they begin and end, and whether their law holds."""

import math

import jax
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.events import Events
from jaxhawkes.inference.findings import Finding, find_distance, find_heavy_tail
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.inputs import padded, padded_length
from jaxhawkes.likelihood.mark_bins import grid_step, middles
from jaxhawkes.marks import EmpiricalMarks, GammaMarks, GutenbergRichter, Marks, ParetoMarks
from jaxhawkes.model import Hawkes

_MOST_LISTED = 5
_IMPOSSIBLE = 1e-9
_FEWEST_DRAWS = 2**14
_GROSS_MISS, _QUANTILES = 0.1, 4096
"""The distance is twice that from which a verdict is poor."""


def least_mark(model: Hawkes) -> float | None:
    """The threshold of a law that has one, if all types share it."""
    if not isinstance(model.marks, GutenbergRichter | ParetoMarks):
        return None
    lower = np.asarray(model.marks.lower, np.float64)
    return None if np.ptp(lower) else float(lower.min())


def binned_step(model: Hawkes, events: Events, fitted_step: float = 0.0) -> float | None:
    """The width of the bins that the model's marks stand for, if its law begins half of one off their grid.

    A `lower` such as 1.95 says so by itself, unless the events' marks lie off that grid. Coarser bins, whose
    `lower` may as well be an exact threshold, must be the `fitted_step` or show in the events.
    """
    if (lower := least_mark(model)) is None:
        return None
    if fitted_step and _are_whole(lower / fitted_step + 0.5):
        return fitted_step
    marks = np.zeros(0) if events.marks is None else events.marks
    for step in (0.1, 0.01, 0.001, grid_step(marks)):
        if step and _are_whole(lower / step + 0.5) and _are_whole(marks / step).sum() >= 0.9 * len(marks):
            return float(step)
    return None


def _are_whole(values: float | np.ndarray) -> np.ndarray:
    return abs(values - np.round(values)) < 1e-3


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


def examine_marks(law: Marks | None, data: Data) -> dict[str, Finding]:
    """Kolmogorov and Smirnov's distance of the marks in the windows from their law, and a test of its tail.

    A mark on a grid is spread over its bin. A law without a continuous `cdf` is compared with its own draws.
    """
    if law is None or data.marks is None or not data.counted.any():
        return {}
    types, marks, step = data.types[data.counted], data.marks[data.counted], data.mark_step
    law = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), law)
    if law.defines_method("cdf") and not isinstance(law, EmpiricalMarks):
        own, centres = (padded(x, padded_length(len(x)), x[0]) for x in (types, middles(marks, step)))
        low, high = (np.asarray(_cdf(law, own, centres + k * step / 2))[: len(marks)] for k in (-1, 1))
        beyond = 1 - np.random.default_rng(0).uniform(low, np.maximum(low, high))
        # Under the law, these are Exp(1). A mark at the law's very end says nothing of the tail's weight.
        values = -np.log(np.maximum(beyond, 1e-300))
        return {"marks": find_distance(values), "tail": find_heavy_tail(values[beyond > 0])}
    if not law.defines_method("sample"):
        return {}
    from scipy import stats  # It takes a second to import.

    types = np.tile(types, -(-_FEWEST_DRAWS // len(types)))
    keys = jax.random.split(jax.random.key(0), len(types))
    draws = np.asarray(law.for_types(types).call_each("sample", types.shape, keys))
    test = stats.ks_2samp(marks.astype(np.float32), draws.astype(np.float32), method="asymp")
    return {"marks": Finding(float(test.statistic), float(test.pvalue))}


def observed_quantiles(law: Marks | None, data: Data) -> tuple[np.ndarray, np.ndarray] | None:
    """If the law is far from the marks that it was fitted to, what takes each of its draws to one of those.

    Both are `[quantile, type]`: the edges between equally likely ranges of the law, and the mark of each.
    Magnitudes keep their law, since their forecast must reach beyond the record.
    """
    if not isinstance(law, ParetoMarks | GammaMarks) or data.marks is None or not data.counts.all():
        return None
    distance, chance, *_ = examine_marks(law, data)["marks"]
    if distance < _GROSS_MISS or chance > 0.01:
        return None
    levels = np.arange(1, _QUANTILES)[:, None] / _QUANTILES
    logs = np.zeros((_QUANTILES - 1, len(data.counts)))
    for step in 64 * 0.5 ** np.arange(32):  # Bisection, in the logarithm.
        logs += np.where(np.asarray(law.cdf(np.exp(logs))) < levels, step, -step)
    own = (data.marks[data.counted & (data.types == j)] for j in range(len(data.counts)))
    shares = (np.arange(_QUANTILES) + 0.5) / _QUANTILES
    return np.exp(logs), np.column_stack([np.quantile(marks, shares, method="inverted_cdf") for marks in own])


@cached_jit(compiler_options=for_the_engine)
@standard_promotion
def _cdf(law: Marks, types: Array, marks: Array) -> Array:
    return law.for_types(types).cdf(marks)
