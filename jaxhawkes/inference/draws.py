"""Models drawn from the error of a fit.

The draws are normal in the parameters themselves, as draws in their logarithms would raise a forecast's mean.
"""

import jax
import numpy as np

from jaxhawkes.core.covariance import Covariance
from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.likelihood.data import Data
from jaxhawkes.model import Hawkes, check_model
from jaxhawkes.moments.rates import radius_of

_AMOUNTS = ("baseline", "branching", "factors", "weights", "impacts", "intercept")
"""Fields that cannot be negative, of which a large model has many within an error of 0."""
_TRIES_AT_FULL_SIZE = 20
_STEP = 1e-5
_MARKS_TO_AVERAGE, _AGES_TO_AVERAGE = 64, 256
_MOST_CUTS_TO_FOLLOW = 100


def draw_models(
    random: np.random.Generator, model: Hawkes, covariance: Covariance, n: int, events: Events
) -> list[Hawkes]:
    """n valid models, which are stable if `model` is. `events` say which delays and marks matter."""
    leaves, structure = jax.tree.flatten_with_path(model)
    centre = np.concatenate([np.ravel(leaf) for _, leaf in leaves]).astype(np.float64)
    sizes, entries = [np.size(leaf) for _, leaf in leaves], covariance.entries
    is_amount = np.repeat([jax.tree_util.keystr(path).endswith(_AMOUNTS) for path, _ in leaves], sizes)
    # Cutting both sides keeps the mean. Cutting at 0 alone would add up to a greater branching over many pairs.
    reach = np.where(is_amount & (centre > 0), centre, np.inf)[entries]
    errors = np.sqrt(np.diag(covariance.matrix))
    values, vectors = np.linalg.eigh(covariance.matrix / np.outer(errors, errors))
    root = errors[:, None] * vectors * np.sqrt(np.maximum(values, 0))
    most_radius, yields = 1.0 if radius_of(model.branching) < 1 else np.inf, _yields(model, events)

    def model_at(step: np.ndarray) -> Hawkes:
        flat = centre.copy()
        flat[entries] += step
        parts = np.split(flat, np.cumsum(sizes)[:-1])
        parts = [part.reshape(np.shape(leaf)) for part, (_, leaf) in zip(parts, leaves, strict=True)]
        return jax.device_put(jax.tree.unflatten(structure, parts))

    def draw() -> Hawkes:
        # Where nearly all of the normal law is invalid, ever shorter steps lead back to the fit.
        for size in [1.0] * _TRIES_AT_FULL_SIZE + [0.9**k for k in range(1, 400)]:
            step = _cut(size * root @ random.standard_normal(len(entries)), reach, covariance.matrix)
            if _is_valid(drawn := model_at(step)):
                drawn = _straighten(model, drawn, model_at(_STEP * step), yields, events)
                if (
                    _is_valid(drawn)
                    and radius_of(drawn.branching) < most_radius
                    and np.asarray(drawn.baseline).any() == has_immigrants
                ):
                    return drawn
        raise HawkesError("No valid model lies within the fit's error. Give `fit.model` to do without it.")

    has_immigrants = np.asarray(model.baseline).any()
    return [draw() for _ in range(n)]


def _cut(step: np.ndarray, reach: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """The step within its reach. The other entries follow those that are cut, or they would leave a ridge."""
    cut = np.flatnonzero(abs(step) > reach)
    if 0 < len(cut) <= _MOST_CUTS_TO_FOLLOW:
        errors, back = np.sqrt(covariance[cut, cut]), np.clip(step[cut], -reach[cut], reach[cut]) - step[cut]
        correlations = covariance[np.ix_(cut, cut)] / np.outer(errors, errors)
        step = step + covariance[:, cut] @ (np.linalg.lstsq(correlations, back / errors, 1e-8)[0] / errors)
    return np.clip(step, -reach, reach)


def pin_counts(random: np.random.Generator, model: Hawkes, drawn: Hawkes, data: Data) -> Hawkes:
    """The draw with the baselines at which it expects the fit's counts, give or take their square root.

    The events determine that much, however little they say of baseline and branching apart. The curvature of a
    likelihood knows it, but the errors of a fit to rounded times come from simulations, which blur it.
    """
    ages = (data.windows.ends[data.paths] - data.times)[:: -(-len(data.times) // _AGES_TO_AVERAGE)]

    def expected(one: Hawkes) -> tuple[np.ndarray, np.ndarray]:
        born = np.asarray(one.kernel.cdf(np.resize(ages, _AGES_TO_AVERAGE)[:, None, None]))[: len(ages)].mean(0)
        return np.asarray(one.immigrants.total(*data.windows)), data.sources @ (np.asarray(one.branching) * born)

    (immigrants, children), noise = expected(drawn), random.standard_normal(model.n_types) * np.sqrt(data.counts)
    wanted = np.maximum(sum(expected(model)) + noise - children, immigrants / 10)
    return drawn._replace(baseline=drawn.baseline * wanted / np.where(immigrants > 0, immigrants, 1))


def _is_valid(model: Hawkes) -> bool:
    try:
        check_model(model)
    except HawkesError:
        return False
    return True


def _yields(model: Hawkes, events: Events) -> np.ndarray:
    """`[source, target]`: at a branching of 1, the children of a usual event within the window's length."""
    yields = np.asarray(model.kernel.cdf(np.float64(events.horizon)))
    if model.marks is not None and events.marks is not None and len(events.marks):
        marks = events.marks[np.linspace(0, len(events.marks) - 1, _MARKS_TO_AVERAGE).astype(int)]
        yields = yields * np.asarray(model.marks.impact(marks[:, None])).mean(0)[:, None]
    return yields


def _straighten(model: Hawkes, drawn: Hawkes, near: Hawkes, yields: np.ndarray, events: Events) -> Hawkes:
    """The draw with the branching that makes branching · yield, which the events determine, linear in the step.

    Under a heavy tail of delays or marks, most of the branching is never seen. It is then far from linear in the
    other parameters, and a plain normal draw would have a wrong number of children in the short run too.
    """
    branching = np.asarray(model.branching)
    with np.errstate(all="ignore"):
        slope = (_yields(near, events) - yields) / _STEP
        straight = (np.asarray(drawn.branching) * yields + branching * slope) / _yields(drawn, events)
    known = np.isfinite(straight) & (yields > 1e-9)
    return drawn._replace(branching=jax.device_put(np.where(known, np.maximum(straight, 0), drawn.branching)))
