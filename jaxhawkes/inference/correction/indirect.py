"""Indirect inference: the parameters whose own rounded paths have on average the data's score.

The *working score* A is the gradient of the ordinary likelihood at one fixed point, for events that were rounded
and then placed within their steps. A simulated path also has its *exact score* S, at its own parameters and times.
S has the mean 0, and its covariance is the information I. So the estimate is the x at which

    F(x) = A(data) + the mean of (B S - A) over paths from x

is 0, for any matrix B. The slope J of F is also the covariance of A and S. With B = J I⁻¹, B S is therefore all
of A that exact times explain, and only the rest, with the covariance R, is noise in F. The estimate's covariance
is I⁻¹ + J⁻¹ R J⁻ᵀ: that of exact times, and what rounding has lost. As the step shrinks, so does R, and estimate
and errors become those of maximum likelihood.

A window on a running process has no exact score, since its past is not drawn. S is then 0, R is the covariance of
A itself, and the estimate's is J⁻¹ R J⁻ᵀ.
"""

from typing import NamedTuple

import numpy as np

from jaxhawkes.inference.correction.jacobian import MOST_HALVINGS, Jacobian, Limits, ModelPair, Scores, Simulator

_MOST_APPROACHES, _MOST_STAGES = 12, 8
_FEW_COPIES, _COPIES_IN_A_STAGE, _MOST_COPIES = 3, 12, 36
_NEGLIGIBLE = 0.1
"""If rounding adds at most this share to every variance, J is within 5% of I and need not be measured."""
_MANY, _MODEST, _NEARLY_ALL = 48, 0.5, 0.9
"""Above 48 parameters, J is not measured if rounding adds at most 50% to 90% of the variances. The errors are then
up to 7% low."""
_MOST_WITHOUT_EXACT = 150
"""Measuring J takes two copies for each parameter. Beyond this, it is taken to be the data's curvature."""


class Solution(NamedTuple):
    x: np.ndarray
    covariance: np.ndarray
    exact_variances: np.ndarray
    """Those that exact times would give."""
    settled: bool


class _Stage(NamedTuple):
    """Copies from one model, and pairs of models on either side of it."""

    x: np.ndarray
    scores: Scores
    information: np.ndarray
    pairs: list[ModelPair]


def solve(simulator: Simulator, seen: np.ndarray, curvature: np.ndarray, x: np.ndarray) -> Solution | None:
    """From a start x, for data with the working score `seen`. None if no copies can be drawn there."""
    information = simulator.information(x) if simulator.has_exact else curvature
    if information is None:
        return None
    # Data that the model suits badly can have a flatter likelihood than its copies, and steps by that overshoot.
    root = np.linalg.cholesky(curvature)
    ratios, axes = np.linalg.eigh(np.linalg.solve(root, np.linalg.solve(root, information).T))
    steeper = root @ (axes * np.maximum(ratios, 1)) @ (root @ axes).T
    return _Equation(simulator, seen, curvature, Jacobian(simulator, steeper)).solve(x)


class _Equation:
    """F(x) = 0. `curvature` is that of the data's likelihood."""

    def __init__(self, simulator: Simulator, seen: np.ndarray, curvature: np.ndarray, slope: Jacobian) -> None:
        self._simulator, self._seen, self._curvature, self._slope = simulator, seen, curvature, slope
        self._identity = np.eye(len(seen))

    def solve(self, x: np.ndarray) -> Solution | None:
        if (approached := self._approach(x)) is None:
            return None
        (anchor, x), stages, solution = approached, list[_Stage](), None
        for _ in range(_MOST_STAGES):
            if (drawn := self._towards(anchor, x, _COPIES_IN_A_STAGE)) is None:
                break
            (anchor, scores), limits = drawn, self._simulator.limits(drawn[0])
            negligible = not _pairs_of(stages) and self._loses_little(scores)
            stages.append(self._stage(anchor, scores, limits, stages, negligible))
            solution = self._estimate(stages, limits)
            # The mean score is taken as linear only as far as its slope was measured.
            x, reach = solution.x, 0.75 * np.sqrt(np.diag(self._slope.cloud(limits.spans)))
            stages = [each for each in stages if (abs(each.x - x) <= reach).all()]
            known = solution.exact_variances * self._simulator.has_exact
            share = (1 - known / np.diag(solution.covariance)).max()
            measured = negligible or self._slope.is_measured(_pairs_of(stages), share)
            if stages and measured and len(stages) * _COPIES_IN_A_STAGE >= _MOST_COPIES * share**2:
                return solution._replace(settled=True)
        return solution

    def _approach(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        """The last step of Broyden's method on a few copies, which ends when steps are lost in their noise."""
        slope, last = self._slope, None
        for _ in range(_MOST_APPROACHES):
            if (drawn := self._towards(x if last is None else last[0], x, _FEW_COPIES)) is None:
                break
            x, rests = drawn[0], drawn[1].rest(self._identity)
            gap, scatter = self._seen + rests.mean(0), slope.squares(rests - rests.mean(0))
            noise = 2 + min(len(x) - 1, 4 * scatter / (len(rests) * (len(rests) - 1)))
            if last is not None and (moved := x - last[0]) @ slope.curvature @ moved > 4 * noise:
                slope.learn(moved[None], (gap - last[1])[None])
            last, x = (x, gap), slope.step(x, gap, self._simulator.limits(x))
            if slope.squares(slope.matrix @ (x - last[0])) < noise:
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
        if not self._simulator.has_exact:
            return len(self._seen) > _MOST_WITHOUT_EXACT
        covariance = np.linalg.inv(self._slope.curvature)
        shares = (scores.rest(self._identity) @ covariance).var(0, ddof=1) / np.diag(covariance)
        many = len(shares) > _MANY
        return bool(np.quantile(shares, _NEARLY_ALL) <= _MODEST if many else shares.max() <= _NEGLIGIBLE)

    def _stage(self, x: np.ndarray, scores: Scores, limits: Limits, earlier: list[_Stage], plain: bool) -> _Stage:
        """If `plain`, the slope is that of exact times."""
        slope, information, pairs = self._slope, None, []
        if plain:
            slope.matrix = slope.curvature
        else:
            information = self._simulator.information(x) if self._simulator.has_exact else None
            pairs = [] if slope.is_measured(_pairs_of(earlier)) else slope.pairs_all_round(x, limits)
        return _Stage(x, scores, self._curvature if information is None else information, pairs)

    def _estimate(self, stages: list[_Stage], limits: Limits) -> Solution:
        """From stages that lie close together. It renews the slope."""
        slope, information = self._slope, np.mean([each.information for each in stages], 0)
        x, weights = stages[-1].x, self._identity
        if pairs := _pairs_of(stages):
            slope.learn_from(pairs, self._weights(information, limits))
            weights = self._weights(information, limits)
        rests = [each.scores.rest(weights) for each in stages]
        gaps = [rest.mean(0) + slope.matrix @ (x - each.x) for rest, each in zip(rests, stages, strict=True)]

        (inverse, flat), exact = slope.inverse(limits.spans), np.linalg.inv(information)
        errors = np.concatenate([rest - rest.mean(0) for rest in rests]) @ inverse.T
        # The mean of the copies has noise of its own. Two degrees fewer give the variance of Student's t.
        lost = errors.T @ errors / max(len(errors) - len(stages) - 2, 1) * (1 + 1 / len(errors))
        estimate = slope.step(x, self._seen + np.mean(gaps, 0), limits)
        return Solution(estimate, exact * self._simulator.has_exact + lost + flat, np.diag(exact), False)

    def _weights(self, information: np.ndarray, limits: Limits) -> np.ndarray:
        """B. Where exact times say next to nothing, dividing by I alone would magnify the slope's noise."""
        if not self._simulator.has_exact:
            return self._identity
        shrunk = np.linalg.inv(information + np.diag(limits.spans**-2))
        return self._identity + (self._slope.matrix - information) @ shrunk


def _pairs_of(stages: list[_Stage]) -> list[ModelPair]:
    return [pair for each in stages for pair in each.pairs]
