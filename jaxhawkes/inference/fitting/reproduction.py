"""R(t) of a fit: the spectral radius of its branching at each time, with its standard error."""

from typing import TYPE_CHECKING

import numpy as np

from jaxhawkes.clock import Clock
from jaxhawkes.core.covariance import Covariance
from jaxhawkes.core.parameters import flat, shaped_like
from jaxhawkes.figures import axes
from jaxhawkes.likelihood.interface import float64
from jaxhawkes.model import Hawkes
from jaxhawkes.moments.rates import radius_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEP = 1e-4
_MOST_DIRECTIONS = 256


def reproduction(model: Hawkes, covariance: Covariance, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At times on the profile's clock. The error is to first order; of very many parameters, from random steps."""

    def radii(one: Hawkes) -> np.ndarray:
        with float64():
            factors, rows = np.unique(np.asarray(one.branching_factors.rates(times)), axis=0, return_inverse=True)
        return np.array([radius_of(one.branching * own) for own in factors])[rows.ravel()]

    centre, variances, n = radii(model), np.zeros(len(times)), covariance.n_directions
    random = np.random.default_rng(0).normal(0, _MOST_DIRECTIONS**-0.5, (_MOST_DIRECTIONS, n))
    for direction in map(covariance.deviation, random if n > _MOST_DIRECTIONS else np.eye(n)):
        moved = flat(model).astype(np.float64)
        moved[covariance.entries] += _STEP * direction
        variances += ((radii(shaped_like(model, moved)) - centre) / _STEP) ** 2
    return centre, np.sqrt(variances)


def draw_reproduction(ax: "Axes", times: np.ndarray, radii: np.ndarray, errors: np.ndarray, clock: Clock) -> None:
    low, high = np.maximum(radii - 1.96 * errors, 0), radii + 1.96 * errors
    band = ax.fill_between(times, low, high, color="C0", alpha=0.25, linewidth=0)
    ax.axhline(1, color="0.4", linestyle="--", linewidth=0.8)
    # A span with few events may have a band that would flatten all else.
    ax.set(xlim=times[[0, -1]], ylim=(0, 1.05 * max(min(high.max(), 2 * radii.max()), 1)), ylabel="R(t)")
    axes.label_time(ax, clock)
    axes.add_legend(ax, [*ax.plot(times, radii, color="C0"), band], ["estimate", "95% interval"])
