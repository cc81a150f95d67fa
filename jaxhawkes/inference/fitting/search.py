"""Minimising within bounds: L-BFGS-B from afar, and Newton's method near the minimum."""

from typing import NamedTuple

import numpy as np

from jaxhawkes.inference.fitting.blocks import Blocks
from jaxhawkes.inference.fitting.curvature import Curvature
from jaxhawkes.inference.fitting.objective import Objective

_TOLERANCE = 1e-7
"""The search has converged when Newton's step promises to gain less log-likelihood than this."""
_ROUNDING = 1e-14
"""Of the objective, for each event."""
_NEAR = 1e-4
"""Within this gain of the minimum, the curvature is that of the minimum."""
_MOST_ROUNDS = 30
_MOST_STEPS_IN_A_ROUND = 40
_LONGEST_STEP = 2.0
"""Of a logarithm."""


class Point(NamedTuple):
    x: np.ndarray
    value: float
    gradient: np.ndarray


class Minimum(NamedTuple):
    x: np.ndarray
    covariance: Blocks
    """Of x."""
    free: np.ndarray
    """False for an entry at a bound."""
    converged: bool
    gain: float
    """What Newton's step still promises."""


def approach(objective: Objective, x: np.ndarray, curvature: Curvature | None = None) -> Point:
    """One round of L-BFGS-B, on entries that are scaled by their curvature."""
    from scipy import optimize  # It takes half a second to import.

    parameters, start = objective.parameters, Point(x, *objective(x))
    if not len(x) or start.value == np.inf:
        return start
    curvature = curvature or Curvature(objective, x, start.gradient)
    # A power of two keeps a bound exact.
    scale = 2 ** np.round(np.log2(np.maximum(curvature.diagonal, 1)) / 2)
    best = start

    def scaled(y: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        point = Point(y / scale, *objective(y / scale))
        best = min(best, point, key=lambda point: point.value)
        # The line search cannot step back from infinity.
        return (point.value - start.value if point.value < np.inf else objective.stiffness), point.gradient / scale

    bounds = optimize.Bounds(parameters.low * scale, parameters.high * scale)
    options = {"maxiter": _MOST_STEPS_IN_A_ROUND, "maxcor": 30, "ftol": 0, "gtol": 0.01}
    optimize.minimize(scaled, x * scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best


def minimise(objective: Objective, point: Point) -> Minimum:
    if not len(point.x):
        return Minimum(point.x, Blocks.of(np.zeros((0, 0))), np.zeros(0, bool), True, 0.0)
    tolerance = max(_TOLERANCE, _ROUNDING * (objective.stiffness + abs(point.value)))
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        curvature, before = Curvature(objective, point.x, point.gradient), point
        gain = first_gain = _newton(objective, curvature, point)[2]
        if rounds_left:
            # From afar another round follows, whose Hessian finishes the descent in a step.
            enough = tolerance * 1e-3 if first_gain < _NEAR else _NEAR / 10
            point, gain = _descend(objective, curvature, point, tolerance, enough)
        if gain < tolerance and first_gain < _NEAR:
            break
        if gain >= (tolerance if first_gain < _NEAR else _NEAR) and rounds_left:
            point = approach(objective, point.x, curvature)
        if not point.value < before.value:
            break
    free, inverse, gain = _newton(objective, curvature, point)
    return Minimum(point.x, inverse, free, gain < _NEAR and inverse.definite, gain)


def _newton(objective: Objective, curvature: Curvature, point: Point) -> tuple[np.ndarray, Blocks, float]:
    """The entries that no bound holds, the inverse Hessian among them, and the gain that its step promises."""
    x, _, gradient = point
    low, high = objective.parameters.low, objective.parameters.high
    free = ~(((x <= low) & (gradient >= 0)) | ((x >= high) & (gradient <= 0)))
    inverse = curvature.inverse(free)
    return free, inverse, float(gradient @ inverse.apply(gradient)) / 2


def _descend(
    objective: Objective, curvature: Curvature, point: Point, tolerance: float, enough: float
) -> tuple[Point, float]:
    """Newton's steps with one Hessian, for as long as each at least halves the gain that is left."""
    parameters, last_gain = objective.parameters, np.inf
    while True:
        free, inverse, gain = _newton(objective, curvature, point)
        if not enough < gain < last_gain / 2:
            return point, gain
        step, last_gain = -inverse.apply(point.gradient), gain
        blocked = ((point.x <= parameters.low) & (step < 0)) | ((point.x >= parameters.high) & (step > 0))
        if blocked.any():
            step = -curvature.inverse(free & ~blocked).apply(point.gradient)
        step /= max(1, abs(step[~parameters.is_linear]).max(initial=0) / _LONGEST_STEP)
        for length in (1, 1 / 4, 1 / 16):
            x = np.clip(point.x + length * step, parameters.low, parameters.high)
            trial = Point(x, *objective(x))
            if trial.value < point.value + (tolerance if gain < tolerance else 0):
                point = trial
                break
        else:
            return point, gain
