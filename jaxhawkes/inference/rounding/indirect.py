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

from typing import NamedTuple

import numpy as np

from jaxhawkes.inference.rounding.slope import MOST_HALVINGS, Limits, Pair, Scores, Simulator, Slope

_MOST_APPROACHES, _MOST_ROUNDS = 12, 8
_FEW_COPIES, _COPIES_IN_A_ROUND, _MOST_COPIES = 3, 12, 36
_NEGLIGIBLE = 0.1
"""If rounding adds at most this share to every variance, J is within 5% of I and need not be measured."""
_MANY = 48
"""With more entries, all of J costs too much. B is then the identity, which overstates R by 2 / (1 + J / I)."""


class Solution(NamedTuple):
    x: np.ndarray
    covariance: np.ndarray
    exact_variances: np.ndarray
    """Those that exact times would give."""
    settled: bool


class _Round(NamedTuple):
    """Copies from one model, and pairs of models on either side of it."""

    x: np.ndarray
    scores: Scores
    information: np.ndarray
    pairs: list[Pair]


class Equation:
    """F(x) = 0. `seen` is the data's working score, and `curvature` its slope in the fixed point."""

    def __init__(self, simulator: Simulator, seen: np.ndarray, curvature: np.ndarray) -> None:
        self._simulator, self._seen, self._slope = simulator, seen, Slope(simulator, curvature)
        self._identity = np.eye(len(seen))

    def solve(self, x: np.ndarray) -> Solution | None:
        """From a start x. None if no copies can be drawn there."""
        if (approached := self._approach(x)) is None:
            return None
        (anchor, x), rounds, solution = approached, list[_Round](), None
        for _ in range(_MOST_ROUNDS):
            if (drawn := self._towards(anchor, x, _COPIES_IN_A_ROUND)) is None:
                break
            (anchor, scores), limits = drawn, self._simulator.limits(drawn[0])
            negligible = not rounds and self._loses_little(scores)
            rounds.append(self._round(anchor, scores, limits, rounds, negligible))
            solution = self._estimate(rounds, limits)
            # The mean score is taken as linear only as far as its slope was measured.
            x, reach = solution.x, 0.75 * np.sqrt(np.diag(self._slope.cloud(limits.spans)))
            rounds = [each for each in rounds if (abs(each.x - x) <= reach).all()]
            share = (1 - solution.exact_variances / np.diag(solution.covariance)).max()
            measured = negligible or len(x) > _MANY or self._slope.is_measured(_pairs_of(rounds), share)
            if rounds and measured and len(rounds) * _COPIES_IN_A_ROUND >= _MOST_COPIES * share**2:
                return solution._replace(settled=True)
        return solution

    def _approach(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The last step of Broyden's method on a few copies, which ends when steps are lost in their noise."""
        slope, last = self._slope, None
        for _ in range(_MOST_APPROACHES):
            if (drawn := self._towards(x if last is None else last[0], x, _FEW_COPIES)) is None:
                break
            x, gap = drawn[0], self._seen + drawn[1].rest(self._identity).mean(0)
            if last is not None and (moved := x - last[0]) @ slope.curvature @ moved > 4 * len(x):
                slope.learn(moved[None], (gap - last[1])[None])
            last, x = (x, gap), slope.step(x, gap, self._simulator.limits(x))
            if np.sum((slope.whitened @ (x - last[0])) ** 2) < len(x) + 1:
                break
        return None if last is None else (last[0], x)

    def _towards(self, known: np.ndarray, x: np.ndarray, copies: int) -> tuple[np.ndarray, Scores] | None:
        """Copies from x or, if it explodes, from a model on the way to it."""
        for _ in range(1 if x is known else MOST_HALVINGS):
            if (scores := self._simulator.scores(x, copies)) is not None:
                return x, scores
            x = (known + x) / 2
        return None

    def _loses_little(self, scores: Scores) -> bool:
        covariance = np.linalg.inv(self._slope.curvature)
        lost = (scores.rest(self._identity) @ covariance).var(0, ddof=1)
        return bool((lost <= _NEGLIGIBLE * np.diag(covariance)).all())

    def _round(self, x: np.ndarray, scores: Scores, limits: Limits, earlier: list[_Round], plain: bool) -> _Round:
        """If `plain`, the slope is that of exact times."""
        slope, information, pairs = self._slope, None, []
        if plain:
            slope.matrix = slope.curvature
        elif len(x) > _MANY:
            slope.learn_along(x, self._seen + scores.rest(self._identity), limits)
        else:
            information = self._simulator.information(x)
            pairs = [] if slope.is_measured(_pairs_of(earlier)) else slope.pairs_all_round(x, limits)
        return _Round(x, scores, slope.curvature if information is None else information, pairs)

    def _estimate(self, rounds: list[_Round], limits: Limits) -> Solution:
        """From rounds that lie close together. It renews the slope."""
        slope, information = self._slope, np.mean([each.information for each in rounds], 0)
        slope.learn_from(_pairs_of(rounds), self._weights(information, limits))
        x, weights = rounds[-1].x, self._weights(information, limits)
        rests = [each.scores.rest(weights) for each in rounds]
        gaps = [rest.mean(0) + slope.matrix @ (x - each.x) for rest, each in zip(rests, rounds, strict=True)]

        (inverse, flat), exact = slope.inverse(limits.spans), np.linalg.inv(information)
        errors = np.concatenate([rest - rest.mean(0) for rest in rests]) @ inverse.T
        # The mean of the copies has noise of its own. Two degrees fewer give the variance of Student's t.
        lost = errors.T @ errors / max(len(errors) - len(rounds) - 2, 1) * (1 + 1 / len(errors))
        estimate = slope.step(x, self._seen + np.mean(gaps, 0), limits)
        return Solution(estimate, exact + lost + flat, np.diag(exact), False)

    def _weights(self, information: np.ndarray, limits: Limits) -> np.ndarray:
        """B. Where exact times say next to nothing, dividing by I alone would magnify the slope's noise."""
        if len(information) > _MANY:
            return self._identity
        shrunk = np.linalg.inv(information + np.diag(limits.spans**-2))
        return self._identity + (self._slope.matrix - information) @ shrunk


def _pairs_of(rounds: list[_Round]) -> list[Pair]:
    return [pair for each in rounds for pair in each.pairs]
