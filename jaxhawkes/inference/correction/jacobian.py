"""The slope J of the equation in `indirect`, measured between pairs of simulated models."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

MOST_HALVINGS = 6
_FEWEST_PAIRS, _MOST_PAIRS = 5, 24
_REACH, _FAINT = 4.5, 2.0
"""In standard errors: how far from the estimate the models of a pair lie, and what is too near."""
_SIGNAL = 16.0
"""The change in F, over all pairs and in its own standard errors, that gives the slope to within 9%."""
_STRIDE, _DAMPING, _OPEN = 2.0, 1.5, 8.0
"""In `Limits.spans`: the longest step, the scale beyond which steps are damped, and the error of an open entry."""


class Scores(NamedTuple):
    """Gradients of minus the log-likelihood; `[copy, parameter]`."""

    working: np.ndarray
    exact: np.ndarray

    def rest(self, weights: np.ndarray) -> np.ndarray:
        """B S - A."""
        return self.exact @ weights.T - self.working


class Limits(NamedTuple):
    """Where the next models may lie."""

    low: np.ndarray
    high: np.ndarray
    spans: np.ndarray
    """For each entry, a change over which the mean score is nearly linear."""


class Simulator(Protocol):
    has_exact: bool
    """Whether its copies have exact scores. If not, their `exact` holds only the slope of the penalties."""

    limits: Callable[[np.ndarray], Limits]

    @property
    def most_copies(self) -> int:
        """How many copies of the data cost hardly more than one."""

    def scores(self, x: np.ndarray, copies: int, *, exact: bool = True) -> Scores | None:
        """Of new copies of the data, drawn from x, or None if none can be.

        Unless `exact`, an exact score whose mean does not change with x may be left at 0.
        """

    def information(self, x: np.ndarray) -> np.ndarray | None:
        """Of exact times."""


class ModelPair(NamedTuple):
    """The differences between two models, and between the mean scores of their copies."""

    change: np.ndarray
    scores: Scores


class Jacobian:
    """It starts as `curvature`, the slope without rounding, which also serves as the covariance of F."""

    def __init__(self, simulator: Simulator, curvature: np.ndarray) -> None:
        self.matrix, self.curvature, self._simulator = curvature, curvature, simulator
        self._root = np.linalg.cholesky(curvature)
        self._whitening, self._rng = np.linalg.inv(self._root), np.random.default_rng(0)

    @property
    def whitened(self) -> np.ndarray:
        """The slope of F in its own standard errors."""
        return self._whitening @ self.matrix

    def squares(self, gaps: np.ndarray) -> float:
        """The sum of the squares of these values of F, in its standard errors."""
        return float(np.sum((gaps @ self._whitening.T) ** 2))

    def step(self, x: np.ndarray, gap: np.ndarray, limits: Limits) -> np.ndarray:
        """Where F, which is `gap` at x, is least."""
        from scipy import optimize

        design = np.vstack([self.whitened * limits.spans, np.eye(len(x)) / _DAMPING])
        wanted = np.append(-self._whitening @ gap, np.zeros(len(x)))
        low, high = (limits.low - x) / limits.spans, (limits.high - x) / limits.spans
        found = optimize.lsq_linear(design, wanted, (low, np.maximum(high, low + 1e-12)), "bvls", max_iter=8)
        if (longest := abs(found.x).max()) > _STRIDE:
            return x + found.x * limits.spans * _STRIDE / longest
        inside = np.clip(x + found.x * limits.spans, limits.low, limits.high)
        return np.select([found.active_mask < 0, found.active_mask > 0], [limits.low, limits.high], inside)

    def inverse(self, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """J⁻¹ where the slope is steep, and a wide covariance for the directions in which it is flat."""
        whitened, precision = self.whitened, np.diag((_OPEN * spans) ** -2)
        inverse = np.linalg.inv(whitened.T @ whitened + precision)
        return inverse @ whitened.T @ self._whitening, inverse @ precision @ inverse

    def cloud(self, spans: np.ndarray) -> np.ndarray:
        """The covariance of the models that measure the slope: so wide that every direction shows."""
        whitened = self.whitened
        return np.linalg.inv(whitened.T @ whitened / _REACH**2 + np.diag(spans**-2))

    def learn(self, changes: np.ndarray, rises: np.ndarray) -> None:
        """The least change to the slope that fits these rows. For one row, that is Broyden's update."""
        surprises = rises - changes @ self.matrix.T
        self.matrix = self.matrix + np.linalg.lstsq(changes @ self._root, surprises)[0].T @ self._root.T

    def learn_from(self, pairs: Sequence[ModelPair], weights: np.ndarray) -> None:
        changes, rises = zip(*((pair.change, pair.scores.rest(weights)) for pair in pairs), strict=True)
        self.learn(np.array(changes), np.array(rises))

    def is_measured(self, pairs: Sequence[ModelPair], share: float = 1.0) -> bool:
        """Whether the pairs give the slope in every direction. It acts on this share of a variance."""
        if len(pairs) < len(self.matrix):
            return False
        weakest = np.linalg.svd([pair.change for pair in pairs] @ self.whitened.T, compute_uv=False).min()
        return bool(weakest >= _SIGNAL * share or len(pairs) >= _MOST_PAIRS)

    def pairs_all_round(self, x: np.ndarray, limits: Limits) -> list[ModelPair]:
        """In orthogonal mixtures of all entries, so that each path informs on every one."""
        root, n = np.linalg.cholesky(self.cloud(limits.spans)), max(len(x) + 1, _FEWEST_PAIRS)
        weakest = np.linalg.svd(self.whitened @ root, compute_uv=False).min()
        copies = round((_SIGNAL / max(2 * weakest, 0.1)) ** 2 / (2 * n))
        # Where even exact times hardly tell a pair apart, their score takes out most of the noise.
        exact = bool(np.linalg.eigvalsh(root.T @ self.curvature @ root).min() < _FAINT**2)
        changes = np.linalg.qr(self._rng.normal(size=(n, len(x))))[0] * np.sqrt(n) @ root.T
        return self._pairs(x, changes, limits, min(max(copies, 1), self._simulator.most_copies), exact)

    def _pairs(
        self, x: np.ndarray, changes: Iterable[np.ndarray], limits: Limits, copies: int, exact: bool
    ) -> list[ModelPair]:
        """A pair moves clear of the limits as a whole, and shrinks if a model of it explodes."""
        pairs, (low, high, _) = [], limits
        for change in changes:
            for halvings in range(MOST_HALVINGS):
                half = np.clip(change / 2**halvings, (low - high) / 2, (high - low) / 2)
                middle = np.clip(x, low + abs(half), high - abs(half))
                ends = (np.clip(middle + sign * half, low, high) for sign in (1, -1))
                up, down = (self._simulator.scores(end, copies, exact=exact) for end in ends)
                if up is not None and down is not None:
                    differences = (a.mean(0) - b.mean(0) for a, b in zip(up, down, strict=True))
                    pairs.append(ModelPair(2 * half, Scores(*differences)))
                    break
        return pairs
