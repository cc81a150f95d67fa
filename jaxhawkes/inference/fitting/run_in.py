"""Whether the process was running before its window, which the likelihood takes to start empty."""

import math

import numpy as np

from jaxhawkes.core.shapes import Numbers
from jaxhawkes.inference.fitting.advice import are_cascades
from jaxhawkes.inference.fitting.search import Minimum, Point, minimise
from jaxhawkes.inference.fitting.task import Found
from jaxhawkes.kernels import Exponential, ExponentialMixture, Gamma, Histogram, PowerLaw
from jaxhawkes.model import Hawkes, pair_kernel

_WORTH_A_TEST = 0.3
"""A rough bound on the bias, in standard errors."""
_DELAYS_OF_RUN_IN = 5
_CLEAR = 2.5
"""In standard errors of the difference between the two fits. A smaller rise gets only a note."""


def with_run_in_doubt(found: Found) -> Found:
    """Hausman's test: an unseen past lowers the mean number of children, but not in a fit that begins later."""
    objective, model = found.objective, found.model
    data, parameters = objective.data, objective.parameters
    delay = _typical_delay(model)
    if data.begin > 0 or delay is None or are_cascades(data) or not found.minimum.converged:
        return found
    shares = np.broadcast_to(data.sources[:, None] / data.sources.sum(), model.branching.shape)
    weights = parameters.gather(parameters.spread(np.zeros(len(parameters.start)), 0)._replace(branching=shares))

    def children(minimum: Minimum) -> tuple[float, float]:
        """The mean for an event, and its variance."""
        slopes = weights * parameters.slopes(minimum.x)
        mean = (shares * parameters.model(minimum.x).branching).sum()
        return float(mean), max(float(slopes @ minimum.covariance.apply(slopes)), 0)

    mean, variance = children(found.minimum)
    if data.n_paths * data.rates.sum() * delay * mean * math.sqrt(variance) < _WORTH_A_TEST:
        return found
    begin, (_, ends, phases) = float(f"{min(_DELAYS_OF_RUN_IN * delay, data.end / 3):.2g}"), data.windows
    later = data._replace(
        begin=begin, by_path=np.stack([np.full(len(ends), begin), np.maximum(ends, begin), phases])
    )
    other, x = objective.on(later.with_events(data.times, data.types, data.marks, data.paths)), found.minimum.x
    later_mean, later_variance = children(minimum := minimise(other, Point(x, *other(x))))
    if not (minimum.converged and later_mean - mean > math.sqrt(variance)):
        return found
    effect = (
        f"an event has {mean:.2f} children, but {later_mean:.2f} if the first events only excite. "
        f"Choose begin={begin:g} or later."
    )
    if later_mean - mean < _CLEAR * math.sqrt(max(later_variance - variance, 0)):
        return found._replace(notes=(*found.notes, f"If the process ran before time 0, that matters: {effect}"))
    doubt = f"The process seems to have been running before time 0, which biases the fit: {effect}"
    return found._replace(doubts=(*found.doubts, doubt))


def _typical_delay(model: Hawkes) -> float | None:
    """The longest among the pairs, or None if it is unknown."""
    kernel = model.kernel
    delays: Numbers
    if type(kernel) is PowerLaw:  # Its mean may be infinite. Without a taper, 63% of the delays are below this.
        delays = kernel.scale * np.expm1(1 / np.maximum(kernel.exponent - 1, 0.05))
        delays = delays if kernel.is_untapered else np.minimum(delays, kernel.taper / 10)
    elif type(kernel) is Exponential:
        delays = 1 / kernel.decay
    elif type(kernel) in (ExponentialMixture, Gamma, Histogram):
        delays = np.asarray(pair_kernel(model).find_mean_delay())
    else:
        return None
    return float(np.where(model.branching > 0, delays, 0).max())
