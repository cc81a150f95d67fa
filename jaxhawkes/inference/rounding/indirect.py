"""Indirect inference: the parameters whose own rounded paths have on average the data's score.

The *working score* A is the gradient of the ordinary likelihood at one fixed point, for events that were rounded
and then placed within their steps. A simulated path also has its *exact score* S, at its own parameters and times.
S has the mean 0, and its covariance is the information I. So the estimate is the x at which

    F(x) = A(data) + the mean of (B S - A) over paths from x

is 0, for any matrix B. The slope J of F is also the covariance of A and S. With B = J I⁻¹, B S is therefore all
of A that exact times explain, and only the rest, with the covariance R, is noise in F. The estimate's covariance
is I⁻¹ + J⁻¹ R J⁻ᵀ: that of exact times, and what rounding has lost. As the step shrinks, so does R, and estimate
and errors become those of maximum likelihood.
"""

from typing import NamedTuple, Protocol

import numpy as np

_MOST_APPROACHES, _MOST_ROUNDS, _MOST_HALVINGS = 12, 8, 6
_FEW_COPIES, _COPIES_IN_A_ROUND, _MOST_COPIES = 3, 12, 36
_FEWEST_PAIRS, _MOST_PAIRS = 5, 24
_REACH = 4.5
"""In standard errors: how far from the estimate the models lie that measure the slope."""
_SIGNAL = 20.0
"""The change in F, over all pairs and in its own standard errors, that gives the slope to within 7%."""
_NEGLIGIBLE = 0.1
"""If rounding adds at most this share to every variance, J is within 5% of I and need not be measured."""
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
    @property
    def most_copies(self) -> int:
        """How many copies of the data cost hardly more than one."""

    def scores(self, x: np.ndarray, copies: int, batch: int, *, exact: bool = True) -> Scores | None:
        """Of copies of the data drawn from x, or None if none can be. `batch` picks the random numbers.

        Unless `exact`, an exact score whose mean does not change with x may be left at 0.
        """

    def information(self, x: np.ndarray, batch: int) -> np.ndarray | None:
        """Of exact times."""

    def limits(self, x: np.ndarray) -> Limits: ...


class Solution(NamedTuple):
    x: np.ndarray
    covariance: np.ndarray
    exact_variances: np.ndarray
    """Those that exact times would give."""
    settled: bool


class _Round(NamedTuple):
    """Copies from one model, and the differences within pairs of models on either side of it."""

    x: np.ndarray
    scores: Scores
    information: np.ndarray
    changes: np.ndarray
    differences: Scores


class Equation:
    """F(x) = 0. `seen` is the data's working score, and `curvature` its slope in the fixed point."""

    def __init__(self, simulator: Simulator, seen: np.ndarray, curvature: np.ndarray) -> None:
        self._simulator, self._seen, self._curvature = simulator, seen, curvature
        self._whitening = np.linalg.inv(np.linalg.cholesky(curvature))
        self._slope, self._rng, self._batches = curvature, np.random.default_rng(0), 0

    def solve(self, x: np.ndarray) -> Solution | None:
        """From a start x. None if no copies can be drawn near it."""
        if (approached := self._approach(x)) is None:
            return None
        (anchor, x), rounds, solution = approached, list[_Round](), None
        for _ in range(_MOST_ROUNDS):
            if (drawn := self._towards(anchor, x, _COPIES_IN_A_ROUND)) is None:
                break
            (anchor, scores), limits = drawn, self._simulator.limits(drawn[0])
            negligible = not rounds and self._loses_little(scores)
            information = None if negligible else self._simulator.information(anchor, self._batches)
            information, cloud = self._curvature if information is None else information, self._cloud(limits.spans)
            n_pairs = 0 if negligible or self._is_measured(rounds) else max(len(x) + 1, _FEWEST_PAIRS)
            pairs = self._pairs(anchor, cloud, limits, n_pairs)
            rounds.append(_Round(anchor, scores, information, *pairs))
            solution = self._estimate(rounds, limits)
            # The mean score is taken as linear only as far as its slope was measured.
            x, reach = solution.x, 0.75 * np.sqrt(np.diag(self._cloud(limits.spans)))
            rounds = [each for each in rounds if (abs(each.x - x) <= reach).all()]
            share = (1 - solution.exact_variances / np.diag(solution.covariance)).max()
            enough = len(rounds) * _COPIES_IN_A_ROUND >= _MOST_COPIES * share**2
            if rounds and enough and (negligible or self._is_measured(rounds, share)):
                return solution._replace(settled=True)
        return solution

    def _approach(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The last step of Broyden's method on a few copies, which ends when steps are lost in their noise."""
        last: tuple[np.ndarray, np.ndarray] | None = None
        for _ in range(_MOST_APPROACHES):
            if (drawn := self._towards(x if last is None else last[0], x, _FEW_COPIES)) is None:
                break
            x, gap = drawn[0], self._seen + drawn[1].rest(np.eye(len(x))).mean(0)
            if last is not None and (size := (moved := x - last[0]) @ self._curvature @ moved) > 4 * len(x):
                surprise = gap - last[1] - self._slope @ moved
                self._slope = self._slope + np.outer(surprise, self._curvature @ moved) / size
            last, x = (x, gap), self._step(x, gap, self._simulator.limits(x))
            if np.sum((self._whitening @ self._slope @ (x - last[0])) ** 2) < len(x) + 1:
                break
        return last and (last[0], x)

    def _loses_little(self, scores: Scores) -> bool:
        covariance = self._whitening.T @ self._whitening
        lost = ((scores.exact - scores.working) @ covariance).var(0, ddof=1)
        return bool((lost <= _NEGLIGIBLE * np.diag(covariance)).all())

    def _is_measured(self, rounds: list[_Round], share: float = 1.0) -> bool:
        """Whether the pairs give the slope in every direction. It acts on this share of a variance."""
        changes = [change for each in rounds for change in each.changes]
        if len(changes) < len(self._seen):
            return False
        weakest = np.linalg.svd(changes @ (self._whitening @ self._slope).T, compute_uv=False).min()
        return bool(weakest >= _SIGNAL * share or len(changes) >= _MOST_PAIRS)

    def _towards(self, known: np.ndarray, x: np.ndarray, copies: int) -> tuple[np.ndarray, Scores] | None:
        """Copies from x or, if it explodes, from a model on the way to it."""
        self._batches += 1
        for _ in range(_MOST_HALVINGS):
            if (scores := self._simulator.scores(x, copies, self._batches)) is not None:
                return x, scores
            if x is known:
                break
            x = (known + x) / 2
        return None

    def _step(self, x: np.ndarray, gap: np.ndarray, limits: Limits) -> np.ndarray:
        """Where F, which is `gap` at x, is least by its slope."""
        from scipy import optimize

        design = np.vstack([self._whitening @ self._slope * limits.spans, np.eye(len(x)) / _DAMPING])
        wanted = np.append(-self._whitening @ gap, np.zeros(len(x)))
        low, high = (limits.low - x) / limits.spans, (limits.high - x) / limits.spans
        found = optimize.lsq_linear(design, wanted, (low, np.maximum(high, low + 1e-12)), method="bvls")
        if (longest := abs(found.x).max()) > _STRIDE:
            return x + found.x * limits.spans * _STRIDE / longest
        inside = np.clip(x + found.x * limits.spans, limits.low, limits.high)
        return np.select([found.active_mask < 0, found.active_mask > 0], [limits.low, limits.high], inside)

    def _cloud(self, spans: np.ndarray) -> np.ndarray:
        """The covariance of the models that measure the slope: so wide that every direction shows."""
        whitened = self._whitening @ self._slope
        return np.linalg.inv(whitened.T @ whitened / _REACH**2 + np.diag(spans**-2))

    def _pairs(self, x: np.ndarray, cloud: np.ndarray, limits: Limits, n: int) -> tuple[np.ndarray, Scores]:
        """Central differences in n orthogonal mixtures of all entries, so that each path informs on every one."""
        rows = []
        if n:
            root = np.linalg.cholesky(cloud)
            weakest = np.linalg.svd(self._whitening @ self._slope @ root, compute_uv=False).min()
            copies = int(
                np.clip(np.round((_SIGNAL / max(2 * weakest, 0.1)) ** 2 / (2 * n)), 1, self._simulator.most_copies)
            )
            mixtures = np.linalg.qr(self._rng.normal(size=(n, len(x))))[0] * np.sqrt(n)
            rows = [row for change in mixtures @ root.T if (row := self._pair(x, change, limits, copies))]
        changes, working, exact = np.reshape(rows, (-1, 3, len(x))).swapaxes(0, 1)
        return changes, Scores(working, exact)

    def _pair(self, x: np.ndarray, change: np.ndarray, limits: Limits, copies: int) -> list[np.ndarray] | None:
        self._batches += 1
        room = (limits.high - limits.low) / 2
        for _ in range(_MOST_HALVINGS):
            change = np.clip(change, -room, room)
            middle = np.clip(x, limits.low + abs(change), limits.high - abs(change))
            ends = (np.clip(middle + sign * change, limits.low, limits.high) for sign in (1, -1))
            up, down = (self._simulator.scores(end, copies, self._batches, exact=False) for end in ends)
            if up is not None and down is not None:
                return [2 * change, *(a.mean(0) - b.mean(0) for a, b in zip(up, down, strict=True))]
            change = change / 2
        return None

    def _estimate(self, rounds: list[_Round], limits: Limits) -> Solution:
        """From rounds that lie close together. It renews the slope."""
        information, spans = np.mean([each.information for each in rounds], 0), limits.spans
        changes = np.concatenate([each.changes for each in rounds])
        differences = Scores(*map(np.concatenate, zip(*(each.differences for each in rounds), strict=True)))
        # Where exact times say next to nothing, dividing by their information only magnifies the slope's noise.
        shrunk = np.linalg.inv(information + np.diag(spans**-2))

        def weights() -> np.ndarray:
            return np.eye(len(spans)) + (self._slope - information) @ shrunk

        if not len(changes):
            self._slope = information
        else:
            surprises = differences.rest(weights()) - changes @ self._slope.T
            self._slope = self._slope + np.linalg.lstsq(changes / spans, surprises)[0].T / spans
        x, rests = rounds[-1].x, [each.scores.rest(weights()) for each in rounds]
        gaps = [rest.mean(0) + self._slope @ (x - each.x) for rest, each in zip(rests, rounds, strict=True)]

        whitened, open_precision = self._whitening @ self._slope, np.diag((_OPEN * spans) ** -2)
        inverse = np.linalg.inv(whitened.T @ whitened + open_precision)
        errors = (
            np.concatenate([rest - rest.mean(0) for rest in rests]) @ (inverse @ whitened.T @ self._whitening).T
        )
        # The mean of the copies has noise of its own. Two degrees fewer give the variance of Student's t.
        lost = errors.T @ errors / (len(errors) - len(rounds) - 2) * (1 + 1 / len(errors))
        exact = np.linalg.inv(information)
        covariance = exact + lost + inverse @ open_precision @ inverse
        return Solution(self._step(x, self._seen + np.mean(gaps, 0), limits), covariance, np.diag(exact), False)
