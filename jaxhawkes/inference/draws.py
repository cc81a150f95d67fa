"""Models drawn from the error of a fit.

Events determine how many children their sources had in the windows far better than the branching, the kernel or
the marks' impact apart. So a draw is normal in that number, which keeps it on the ridge of the likelihood. Draws
in the logarithms of the baseline or the branching would raise a forecast's mean.
"""

from typing import NamedTuple

import jax
import numpy as np

from jaxhawkes.core.covariance import Blocks, Covariance
from jaxhawkes.core.parameters import flat, shaped_like
from jaxhawkes.core.sparse import Sparse, beside_weights, weights_of
from jaxhawkes.errors import HawkesError
from jaxhawkes.likelihood.data import Data
from jaxhawkes.model import Hawkes, check_model, pair_kernel
from jaxhawkes.moments.rates import radius_of

_AMOUNTS = ("baseline", "branching", "factors", "weights", "impacts", "intercept")
"""Fields that cannot be negative, of which a large model has many within an error of 0."""
_SCALES = ("decay", "scale", "taper", "kernel.rate", "sigma")
"""Fields that are positive, and of which events often tell only the order of magnitude."""
_TRIES_AT_FULL_SIZE = 20
_STEP = 1e-5
_SOURCES, _GREATEST_SOURCES = 256, 64
_MOST_CUTS_TO_FOLLOW = 100
_MOST_DENSE_TYPES, _MOST_LINKED_SHARE = 128, 0.1
"""Beyond these types, dense tables cost more than a forecast does. A link costs as much as some ten entries."""


class _Sources(NamedTuple):
    """A weighted sample of the events. A few great marks may have most of the children, so those are all in it."""

    marks: np.ndarray | None
    ages: np.ndarray
    """`[begin or end, event]`: at its window's two ends."""
    weights: np.ndarray

    @staticmethod
    def of(data: Data) -> "_Sources":
        n, (begins, ends, _) = len(data.times), map(np.asarray, data.windows)
        if not n:
            return _Sources(None, np.array([[0.0], [data.end]]), np.ones(1))
        order = np.arange(n) if data.marks is None else np.argsort(data.marks)
        n_small = n if data.marks is None else max(n - _GREATEST_SOURCES, 1)
        even = (np.arange(size := _SOURCES - (n - n_small)) + 0.5) * n_small / size
        if data.weights is not None:  # A row stands for the events of a step.
            even = np.searchsorted(np.cumsum(data.weights), even / n * data.weights.sum())
        rows = np.append(np.sort(order[:n_small])[even.astype(int)], order[n_small:])
        ages = np.stack([begins[data.paths[rows]], ends[data.paths[rows]]]) - data.times[rows]
        weights = np.where(np.arange(_SOURCES) < size, n_small / size, 1) / n
        return _Sources(None if data.marks is None else data.marks[rows], np.maximum(ages, 0), weights)

    def yields(self, model: Hawkes) -> np.ndarray:
        """Beside the branching's weights: at a weight of 1, an event's mean number of children in its window."""
        early, late = np.asarray(model.kernel.cdf(self.ages[..., None, None]))
        born = late - early
        if model.marks is not None and self.marks is not None:
            born = born * np.asarray(model.marks.impact(self.marks[:, None]))[..., None]
        return beside_weights(model.branching, np.tensordot(self.weights, born, 1))


def as_sparse(model: Hawkes, covariance: Covariance | None) -> tuple[Hawkes, Covariance | None]:
    """The same with a `Sparse` branching, if it has many types and few links, and nothing else goes by pair."""
    if model.n_types <= _MOST_DENSE_TYPES or model.inhibition is not None or model.space is not None:
        return model, covariance
    if min(np.broadcast_shapes((1, 1), *(leaf.shape[:2] for leaf in jax.tree.leaves(pair_kernel(model))))) > 1:
        return model, covariance
    branching, entries = (
        np.asarray(model.branching),
        np.zeros(0, int) if covariance is None else covariance.entries,
    )
    positions = shaped_like(model, np.arange(len(flat(model))))
    is_link = (branching != 0) | np.isin(positions.branching, entries, kind="table")
    if is_link.mean() > _MOST_LINKED_SHARE:
        return model, covariance
    sources, targets = np.nonzero(is_link)
    network = model._replace(branching=Sparse.from_links(sources, targets, branching[is_link], model.n_types))
    kept = flat(positions._replace(branching=positions.branching[is_link]))
    return network, covariance and Covariance(np.searchsorted(kept, entries), covariance.blocks)


def draw_models(
    random: np.random.Generator, model: Hawkes, covariance: Covariance, n: int, data: Data
) -> list[Hawkes]:
    """n valid models, which are stable if `model` is. `data` say which delays and marks matter."""
    leaves, entries = jax.tree.flatten_with_path(model)[0], covariance.entries
    centre, sizes = flat(model).astype(np.float64), [np.size(leaf) for _, leaf in leaves]

    def named(*endings: str) -> np.ndarray:
        return np.repeat([jax.tree_util.keystr(path).endswith(endings) for path, _ in leaves], sizes)

    # Cutting both sides keeps the mean. Cutting at 0 alone would add up to a greater branching over many pairs.
    reach = np.where(named(*_AMOUNTS) & (centre > 0), centre, np.inf)[entries]
    is_scale, is_link = (
        named(*_SCALES) & (centre > 0) & np.isfinite(centre),
        named(".branching", ".branching.weights"),
    )
    sources, branching = _Sources.of(data), np.asarray(weights_of(model.branching), np.float64)
    is_stable = model.branching_profile is None and radius_of(model.branching) < 1
    yields, most_radius = sources.yields(model), 1.0 if is_stable else np.inf

    def model_at(step: np.ndarray) -> Hawkes:
        steps = np.zeros(len(centre))
        steps[entries] = step
        moved = centre + steps
        moved[is_scale] = centre[is_scale] * np.exp(np.arcsinh(steps[is_scale] / centre[is_scale]))
        return jax.device_put(shaped_like(model, moved))

    def growth(other: Hawkes) -> np.ndarray:
        with np.errstate(all="ignore"):
            ratios = sources.yields(other) / yields
        return np.where(np.isfinite(ratios) & (ratios > 0) & (yields > 1e-9), ratios, 1)

    def draw(size: float) -> Hawkes | None:
        step, followed = (
            size * covariance.deviation(random.standard_normal(covariance.n_directions)),
            np.zeros(len(centre)),
        )
        # From here on, a branching's entry stands for its product with the yield.
        followed[is_link] = (branching * (growth(model_at(_STEP * step)) - 1) / _STEP).ravel()
        drawn = model_at(_cut(step + followed[entries], reach, covariance.blocks))
        if not _is_valid(drawn):
            return None
        followed[entries] = 0
        product = np.maximum(
            np.asarray(weights_of(drawn.branching)) + followed[is_link].reshape(branching.shape), 0
        )
        drawn = drawn._replace(
            branching=jax.device_put(shaped_like(drawn.branching, (product / growth(drawn)).ravel()))
        )
        has_immigrants = np.asarray(drawn.baseline).any() == np.asarray(model.baseline).any()
        return drawn if has_immigrants and radius_of(drawn.branching) < most_radius else None

    def draw_valid() -> Hawkes:
        # Where nearly all of the normal law is invalid, ever shorter steps lead back to the fit.
        for size in [1.0] * _TRIES_AT_FULL_SIZE + [0.9**k for k in range(1, 400)]:
            if (drawn := draw(size)) is not None:
                return drawn
        raise HawkesError("No valid model lies within the fit's error. Give `fit.model` to do without it.")

    return [draw_valid() for _ in range(n)]


def _cut(step: np.ndarray, reach: np.ndarray, covariance: Blocks) -> np.ndarray:
    """The step within its reach. The other entries follow those that are cut, or they would leave a ridge."""
    cut = np.flatnonzero(abs(step) > reach)
    if 0 < len(cut) <= _MOST_CUTS_TO_FOLLOW:
        own, pull = covariance.among(cut).dense(), np.zeros(len(step))
        errors, back = np.sqrt(np.diag(own)), np.clip(step[cut], -reach[cut], reach[cut]) - step[cut]
        pull[cut] = np.linalg.lstsq(own / np.outer(errors, errors), back / errors, 1e-8)[0] / errors
        step = step + covariance.apply(pull)
    return np.clip(step, -reach, reach)


def pin_counts(random: np.random.Generator, model: Hawkes, draws: list[Hawkes], data: Data) -> list[Hawkes]:
    """The draws with the baselines at which they expect the fit's counts, give or take their square root.

    The events determine that much, however little they say of baseline and branching apart. The curvature of a
    likelihood knows it, but the errors of a fit to rounded times blur it, and so does a ridge that bends.
    """
    sources, pinned = _Sources.of(data), []

    def expected(one: Hawkes) -> tuple[np.ndarray, np.ndarray]:
        each = np.asarray(weights_of(one.branching)) * sources.yields(one)
        matrix = one.branching.with_weights(each).to_scipy() if isinstance(one.branching, Sparse) else each
        return np.asarray(one.immigrants.total(*data.windows)), data.sources @ matrix

    due = sum(expected(model))
    for drawn in draws:
        immigrants, children = expected(drawn)
        wanted = np.maximum(random.normal(due, np.sqrt(data.counts)) - children, immigrants / 10)
        pinned.append(drawn._replace(baseline=drawn.baseline * wanted / np.where(immigrants > 0, immigrants, 1)))
    return pinned


def _is_valid(model: Hawkes) -> bool:
    try:
        check_model(model, sparse=True)
    except HawkesError:
        return False
    return True
