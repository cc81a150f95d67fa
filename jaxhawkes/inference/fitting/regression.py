"""One target's weights, given the kernel. They maximise Σ log(w · x) - w · exposures, which is concave."""

from typing import NamedTuple

import numpy as np

_TOLERANCE = 0.02
"""In log-likelihood. The step that promises less is still taken, and leaves about the square of that."""
_MOST_STEPS = 50
_RIDGE = 1e-9


class Regression(NamedTuple):
    causes: np.ndarray
    """`[cause, event]`: x. The first cause is positive at every event."""
    exposures: np.ndarray
    counts: np.ndarray | None
    """The events that each column stands for, unless that is one."""

    def only(self, kept: np.ndarray) -> "Regression":
        return self._replace(causes=self.causes[kept], exposures=self.exposures[kept])

    def total(self, values: np.ndarray) -> np.ndarray:
        """Over the events, which are the last axis."""
        return values.sum(-1) if self.counts is None else values @ self.counts

    def information(self, shares: np.ndarray) -> np.ndarray:
        """Minus the Hessian, from the causes over the rates."""
        matrix = (shares if self.counts is None else shares * self.counts) @ shares.T
        matrix.flat[:: len(matrix) + 1] += _RIDGE * (matrix.diagonal() + self.exposures**2 / shares.shape[1])
        return matrix

    def maximise(self, weights: np.ndarray) -> np.ndarray:
        """Newton's method from these weights. Each step maximises the quadratic among weights of at least 0."""
        from scipy.linalg.lapack import dposv, dtrtrs
        from scipy.optimize import nnls

        causes, exposures = self.causes, self.exposures
        n = causes.shape[1] if self.counts is None else self.counts.sum()
        weights = np.append(max(weights[0], 0.01 * n / exposures[0]), weights[1:])
        weights *= n / (weights @ exposures)
        rates = weights @ causes
        for _ in range(_MOST_STEPS):
            shares = causes / rates
            slopes = self.total(shares) - exposures
            root, step, _ = dposv(self.information(shares), slopes)
            if (weights + step).min() < 0:
                root = np.triu(root)
                scale = root.diagonal() + abs(root).max(0)
                step = nnls(root / scale, root @ weights + dtrtrs(root, slopes, trans=1)[0])[0] / scale - weights
            change, promise = step @ shares, slopes @ step
            # No rate falls below a quarter, where the logarithm is far from its quadratic.
            length = 0.75 / max(-change.min(), 0.75)
            weights, rates = np.maximum(weights + length * step, 0), rates * (1 + length * change)
            if promise < 2 * _TOLERANCE:
                break
        return weights

    def gains(self, weights: np.ndarray, first: int, enough: float) -> np.ndarray:
        """At the maximum, the log-likelihood that is lost without each cause from the `first` on.

        Wald's estimate is low, since a rate is better known the lower it is. Unless it is `enough`, the loss is
        the least of three ways to a weight of 0: along the curvature's valley, with all else raised alike, and
        with the first cause raised in its place.
        """
        used = np.append(
            0, 1 + np.flatnonzero(weights[1:])
        )  # Even from 0, the first cause can take a link's place.
        own, kept = self.only(used), weights[used]
        shares = own.causes / (rates := kept @ own.causes)
        covariance, gains = np.linalg.inv(own.information(shares)), np.zeros(len(weights))
        gains[used] = kept**2 / covariance.diagonal() / 2
        if len(close := np.flatnonzero((gains[used] < enough) & (used >= first))):
            steps = covariance[close] * -(kept / covariance.diagonal())[close, None]
            n, children, lost = (
                kept @ own.exposures,
                (kept * own.exposures)[close],
                kept[close, None] * shares[close],
            )
            with np.errstate(all="ignore"):
                in_the_valley = steps @ own.exposures - own.total(np.log1p(steps @ shares))
                raised = n * np.log1p(-children / n) - own.total(np.log1p(-lost))
            replaced = -own.total(np.log1p(np.outer(children, self.causes[0] / rates / self.exposures[0]) - lost))
            gains[used[close]] = np.fmin(
                np.fmin(in_the_valley, np.where(children < 0.99 * n, raised, np.nan)), replaced
            )
        return gains[first:]
