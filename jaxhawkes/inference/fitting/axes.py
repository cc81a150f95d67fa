"""The directions in which a correction by simulation moves the search's vector."""

import numpy as np

from jaxhawkes.core.covariance import Blocks
from jaxhawkes.inference.correction.jacobian import Limits
from jaxhawkes.inference.fitting.minimise import Curvature
from jaxhawkes.inference.fitting.search import Found

_SPAN_OF_A_LOGARITHM, _SPAN_OF_OTHERS = 0.35, 0.2
_LEAST_BASELINE = 0.1
"""Of the uncorrected one."""


class Axes:
    """Each entry that no bound holds, on its own. Vectors u have a coordinate for each axis."""

    def __init__(self, found: Found) -> None:
        self._objective, self._minimum = objective, minimum = found[:2]
        self._own = own = minimum.free
        self.start, self.names = minimum.x[own], objective.parameters.names[own]
        self._is_linear, self._low, self._high = (
            x[own] for x in (objective.parameters.is_linear, objective.low, objective.high)
        )

    def whole(self, u: np.ndarray) -> np.ndarray:
        """The search's vector."""
        x = self._minimum.x.copy()
        x[self._own] = u
        return x

    def slopes(self, gradient: np.ndarray) -> np.ndarray:
        return gradient[self._own]

    def curvature(self, curvature: Curvature) -> np.ndarray:
        return np.linalg.inv(curvature.inverse(self._own).among(np.flatnonzero(self._own)).dense())

    def curvature_of_the_data(self) -> np.ndarray:
        return np.linalg.inv(self._minimum.covariance.among(np.flatnonzero(self._own)).dense())

    def loose(self, x: np.ndarray) -> np.ndarray:
        """The part of a covariance that `errors_at` takes away for the scales that a penalty holds."""
        errors = self._objective.loose_scales(x)[:, self._own]
        return errors.T @ errors

    def covariance(self, x: np.ndarray, of_u: np.ndarray) -> Blocks:
        return Blocks((np.flatnonzero(self._own),), (of_u,), np.zeros((len(x), 0)), np.zeros((0, 0)))

    def sizes(self, u: np.ndarray) -> np.ndarray:
        return np.where(self._is_linear, np.maximum(abs(u), 1), 1)

    def limits(self, u: np.ndarray) -> Limits:
        spans = np.where(self._is_linear, _SPAN_OF_OTHERS, _SPAN_OF_A_LOGARITHM) * self.sizes(u)
        # At a baseline of 0, the exact score has no variance and not the mean 0.
        return Limits(np.where(self.names == "baseline", u / 4, self._low), self._high, spans)


class CommonFactors(Axes):
    """For a network: the kernel, the marks, and a factor each on the baselines, the loops and the other links.

    Rounding and an unseen past weaken all links alike, as those share their kernel. So a few copies measure that,
    where thousands would be needed for each link apart. What a type's links gain, its baseline gives up.
    """

    def __init__(self, found: Found) -> None:
        super().__init__(found)
        parameters, model, (x, _, free, *_) = found.objective.parameters, found.model, found.minimum
        nothing, rates = parameters.spread(0 * x, 0), found.objective.data.rates
        loops = np.diag(np.diag(model.branching))
        changes = [nothing._replace(baseline=model.baseline)]
        changes += [
            nothing._replace(baseline=-rates @ own, branching=own) for own in (loops, model.branching - loops)
        ]
        factors = np.array([parameters.means(change) * free / parameters.slopes(x) for change in changes])
        names, is_link = np.array(["baseline", "branching", "branching"]), parameters.names == "branching"
        used = np.array([factors[0].any(), *(factors[1:] * is_link).any(1)])
        self._own = free & (
            np.char.startswith(parameters.names, "kernel") | np.char.startswith(parameters.names, "marks")
        )
        units = np.arange(len(x)) == np.flatnonzero(self._own)[:, None]
        self._directions, n, kept = np.vstack([factors[used], units]).T, used.sum(), self._own[free]
        self.start, self.names = np.append(np.ones(n), self.start[kept]), np.append(names[used], self.names[kept])
        self._is_linear = np.append(np.ones(n, bool), self._is_linear[kept])
        self._low, self._high = (
            np.append(np.zeros(n), self._low[kept]),
            np.append(np.full(n, np.inf), self._high[kept]),
        )
        self._of_the_data = self.curvature(Curvature(found.objective, found.objective(x)))

    def whole(self, u: np.ndarray) -> np.ndarray:
        objective, x = self._objective, self._minimum.x
        low = np.where(objective.parameters.names == "baseline", _LEAST_BASELINE * x, objective.low)
        return np.clip(x + self._directions @ (u - self.start), low, objective.high)

    def slopes(self, gradient: np.ndarray) -> np.ndarray:
        return gradient @ self._directions

    def curvature(self, curvature: Curvature) -> np.ndarray:
        return _positive_definite(curvature.along(self._directions))

    def curvature_of_the_data(self) -> np.ndarray:
        return self._of_the_data

    def loose(self, x: np.ndarray) -> np.ndarray:
        return np.zeros((len(self.start),) * 2)

    def covariance(self, x: np.ndarray, of_u: np.ndarray) -> Blocks:
        """A link's error grows with the link. The axes add what the correction leaves open."""
        before, is_link = self._minimum.x, self._objective.parameters.names == "branching"
        growth = np.divide(x, before, out=np.ones(len(x)), where=is_link & (before != 0))
        values, vectors = np.linalg.eigh(of_u - np.linalg.inv(self._of_the_data))
        return self._minimum.covariance.scaled(growth).plus(self._directions @ vectors, np.diag(values.clip(0)))


def _positive_definite(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(abs(values), 1e-4) @ vectors.T
