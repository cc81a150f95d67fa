"""The objective's second derivatives, from differences of its gradient.

The likelihood is a sum over target types, and most parameters act on one target. The Hessian is therefore a block
for each target, with a border for the shared parameters. One gradient gives a column of every block at once, so d
types need about d gradients, and not d².
"""

import numpy as np

from jaxhawkes.inference.fitting.blocks import Blocks
from jaxhawkes.inference.fitting.objective import Objective
from jaxhawkes.inference.fitting.parameters import SHARED

_STEP = 1e-6
_RIDGE = 1e-4
"""Added to the diagonal, so that a parameter without any effect has a standard error of 100."""
_NOISE = 1e-3
"""An eigenvalue of a correlation-like matrix counts as negative below minus this."""


class Curvature:
    def __init__(self, objective: Objective, x: np.ndarray, gradient: np.ndarray) -> None:
        parameters = objective.parameters
        self._shared = np.flatnonzero(parameters.targets == SHARED)
        self._blocks = [np.flatnonzero(parameters.targets == j) for j in range(parameters.targets.max() + 1)]
        self._width = max(map(len, self._blocks), default=0)
        self._column = np.zeros(len(x), int)
        for block in self._blocks:
            self._column[block] = np.arange(len(block))
        self._column[self._shared] = self._width + np.arange(len(self._shared))
        steps = _STEP * np.where(parameters.is_linear, np.maximum(abs(x), 0.01), 1)

        self._changes = np.zeros((len(x), self._column.max() + 1))
        for column in range(self._changes.shape[1]):
            for sign in (1, -1):  # The other side serves where this one is invalid.
                value, moved = objective(x + sign * np.where(self._column == column, steps, 0))
                if value < np.inf:
                    self._changes[:, column] = sign * (moved - gradient)
                    break
        self._steps = steps
        self.diagonal = abs(self._changes[np.arange(len(x)), self._column] / steps)

    def _part(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._changes[rows][:, self._column[columns]] / self._steps[columns]

    def inverse(self, free: np.ndarray) -> Blocks:
        """Among the free entries, with negative curvature turned round, by the Schur complement of the blocks."""
        shared, blocks = self._shared[free[self._shared]], [block[free[block]] for block in self._blocks]
        inverses, definite = (
            zip(*(_inverted(self._part(block, block)) for block in blocks), strict=True) if blocks else ((), ())
        )
        complement, leaning = self._part(shared, shared), np.zeros((len(free), len(shared)))
        leaning[shared] = -np.eye(len(shared))
        for block, inverse in zip(blocks, inverses, strict=True):
            leaning[block] = inverse @ self._part(block, shared)
            complement -= self._part(block, shared).T @ leaning[block]
        corner, corner_definite = _inverted(complement, self.diagonal[shared])
        return Blocks(tuple(blocks), tuple(inverses), leaning, corner, all(definite) and corner_definite)


def _inverted(matrix: np.ndarray, sizes: np.ndarray | None = None) -> tuple[np.ndarray, bool]:
    """The inverse of a nearly symmetric matrix whose eigenvalues are made positive, and whether they were."""
    scale = np.sqrt((abs(np.diag(matrix)) if sizes is None else sizes) + _RIDGE)
    values, vectors = np.linalg.eigh(
        ((matrix + matrix.T) / 2 + _RIDGE * np.eye(len(matrix))) / np.outer(scale, scale)
    )
    vectors = vectors / scale[:, None]
    return vectors / np.maximum(abs(values), 1e-10) @ vectors.T, bool((values > -_NOISE).all())
