"""Minimising within bounds: L-BFGS-B from afar, and Newton's method near the minimum."""

from typing import NamedTuple

import numpy as np

from jaxhawkes.core.covariance import Blocks
from jaxhawkes.inference.fitting.objective import Objective, Point
from jaxhawkes.inference.fitting.parameters import SHARED
from jaxhawkes.likelihood.network import NetworkLikelihood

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
_STEP = 1e-6
_RIDGE = 1e-4
"""Added to the diagonal, so that a parameter without any effect has a standard error of 100."""
_NOISE = 1e-3
"""An eigenvalue of a correlation-like matrix counts as negative below minus this."""


class Minimum(NamedTuple):
    x: np.ndarray
    covariance: Blocks
    """Of x."""
    free: np.ndarray
    """False for an entry at a bound."""
    converged: bool
    gain: float
    """What Newton's step still promises."""


class Curvature:
    """The objective's second derivatives, from differences of its gradient.

    The likelihood is a sum over target types, and most parameters act on one target. The Hessian is therefore a
    block for each target, with a border for the shared parameters. One gradient gives a column of every block at
    once, so d types need about d gradients, and not d². A network's likelihood knows its blocks, and needs none.
    """

    def __init__(self, objective: Objective, point: Point, factor: float = 1.0) -> None:
        """Times a `factor`, if the objective is that of a part of the events."""
        parameters, (x, _, gradient) = objective.parameters, point
        self._shared = np.flatnonzero(parameters.targets == SHARED)
        targets = np.unique(parameters.targets[parameters.targets != SHARED])
        self._blocks = [np.flatnonzero(parameters.targets == j) for j in targets]
        self._width = max(map(len, self._blocks), default=0)
        self._column = np.zeros(len(x), int)
        for block in self._blocks:
            self._column[block] = np.arange(len(block))
        self._column[self._shared] = self._width + np.arange(len(self._shared))
        steps = _STEP * np.where(parameters.is_linear, np.maximum(abs(x), 0.01), 1)
        steps = np.where(x + steps > objective.high, -steps, steps)

        self._changes = np.zeros((len(x), self._column.max() + 1))
        is_linear = np.isin(parameters.names, ("baseline", "branching")) | (parameters.targets == SHARED)
        has_blocks = isinstance(objective.likelihood, NetworkLikelihood) and is_linear.all()
        for rows, block in objective.curvatures(x) if has_blocks else ():
            self._changes[rows[:, None], self._column[rows]] = block * steps[rows]
        for column in range(self._width * has_blocks, self._changes.shape[1]):
            for sign in (1, -1):  # The other side serves where this one is invalid.
                _, value, moved = objective(x + sign * np.where(self._column == column, steps, 0))
                if value < np.inf:
                    self._changes[:, column] = sign * (moved - gradient)
                    break
        self._changes *= factor
        self._steps, self._latest = steps, (np.zeros(0, bool), Blocks.of(np.zeros((0, 0))))
        self.diagonal = abs(self._changes[np.arange(len(x)), self._column] / steps)

    def _part(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._changes[rows][:, self._column[columns]] / self._steps[columns]

    def along(self, directions: np.ndarray) -> np.ndarray:
        """The Hessian in the coefficients of these columns."""
        shared, every = self._shared, np.arange(len(directions))
        across = directions.T @ self._part(every, shared) @ directions[shared]
        total = across + across.T - directions[shared].T @ self._part(shared, shared) @ directions[shared]
        total += sum(directions[block].T @ self._part(block, block) @ directions[block] for block in self._blocks)
        return (total + total.T) / 2

    def inverse(self, free: np.ndarray) -> Blocks:
        """Among the free entries, with negative curvature turned round, by the Schur complement of the blocks."""
        if np.array_equal(free, self._latest[0]):
            return self._latest[1]
        shared, blocks = self._shared[free[self._shared]], [block[free[block]] for block in self._blocks]
        inverses, definite = (
            zip(*(_invert(self._part(block, block)) for block in blocks), strict=True) if blocks else ((), ())
        )
        complement, leaning = self._part(shared, shared), np.zeros((len(free), len(shared)))
        leaning[shared] = -np.eye(len(shared))
        for block, inverse in zip(blocks, inverses, strict=True):
            leaning[block] = inverse @ self._part(block, shared)
            complement -= self._part(block, shared).T @ leaning[block]
        corner, corner_definite = _invert(complement, self.diagonal[shared])
        self._latest = (
            free,
            Blocks(tuple(blocks), tuple(inverses), leaning, corner, all(definite) and corner_definite),
        )
        return self._latest[1]


def _invert(matrix: np.ndarray, sizes: np.ndarray | None = None) -> tuple[np.ndarray, bool]:
    """The inverse of a nearly symmetric matrix whose eigenvalues are made positive, and whether they were."""
    scale = np.sqrt((abs(np.diag(matrix)) if sizes is None else sizes) + _RIDGE)
    values, vectors = np.linalg.eigh(
        ((matrix + matrix.T) / 2 + _RIDGE * np.eye(len(matrix))) / np.outer(scale, scale)
    )
    vectors = vectors / scale[:, None]
    return vectors / np.maximum(abs(values), 1e-10) @ vectors.T, bool((values > -_NOISE).all())


def approach(objective: Objective, x: np.ndarray, curvature: Curvature | None = None) -> Point:
    """One round of L-BFGS-B, on entries that are scaled by their curvature."""
    start = objective.choose_sides(objective(x))
    if not len(x) or start.value == np.inf:
        return start
    diagonal = (curvature or Curvature(objective, start)).diagonal
    return quasi_newton(objective, start, diagonal, np.ones(len(x), bool), _MOST_STEPS_IN_A_ROUND, 0.01)


def quasi_newton(
    objective: Objective, start: Point, diagonal: np.ndarray, moves: np.ndarray, n_steps: int, least_slope: float
) -> Point:
    """Steps of L-BFGS-B in the entries that a mask picks. `diagonal` is about their curvature."""
    from scipy import optimize  # It takes half a second to import.

    # A power of two keeps a bound exact.
    best, scale = start, 2 ** np.round(np.log2(np.maximum(diagonal, 1)) / 2)

    def scaled(y: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        x = start.x.copy()
        x[moves] = y / scale
        point = start if (x == start.x).all() else objective(x)
        best = min(best, point, key=lambda point: point.value)
        # The line search cannot step back from infinity.
        rise = point.value - start.value if point.value < np.inf else objective.stiffness
        return rise, point.gradient[moves] / scale

    bounds = optimize.Bounds(objective.low[moves] * scale, objective.high[moves] * scale)
    options = {"maxiter": n_steps, "maxcor": 30, "ftol": 0, "gtol": least_slope}
    optimize.minimize(scaled, start.x[moves] * scale, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best


def go_on_from(part: Objective, point: Point, whole: Objective) -> Point:
    """Newton's steps for all events, from the minimum for a part of them and with that part's curvature."""
    if not len(point.x) or (start := whole(point.x)).value == np.inf:
        return whole(point.x)
    curvature = Curvature(part, point, len(whole.data.times) / len(part.data.times))
    return _descend(whole, curvature, start, _TOLERANCE, _NEAR / 10)[0]


def minimise(objective: Objective, point: Point) -> Minimum:
    if not len(point.x):
        return Minimum(point.x, Blocks.of(np.zeros((0, 0))), np.zeros(0, bool), True, 0.0)
    tolerance = max(_TOLERANCE, _ROUNDING * (objective.stiffness + abs(point.value)))
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        point = before = objective.choose_sides(point)
        curvature = Curvature(objective, point)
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
    free = ~(((x <= objective.low) & (gradient >= 0)) | ((x >= objective.high) & (gradient <= 0)))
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
        blocked = ((point.x <= objective.low) & (step < 0)) | ((point.x >= objective.high) & (step > 0))
        if blocked.any():
            step = -curvature.inverse(free & ~blocked).apply(point.gradient)
        step /= max(1, abs(step[~parameters.is_linear]).max(initial=0) / _LONGEST_STEP)
        for length in (1, 1 / 4, 1 / 16):
            trial = objective(np.clip(point.x + length * step, objective.low, objective.high))
            if trial.value < point.value + (tolerance if gain < tolerance else 0):
                point = trial
                break
        else:
            return point, gain
