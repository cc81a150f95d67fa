"""A covariance of many parameters, without the square of their number."""

from typing import NamedTuple, Self

import numpy as np


class Blocks(NamedTuple):
    """The matrix border · corner · borderᵀ, plus `blocks` among their `rows`."""

    rows: tuple[np.ndarray, ...]
    blocks: tuple[np.ndarray, ...]
    border: np.ndarray
    corner: np.ndarray
    definite: bool = True
    """False if it is the inverse of a curvature that had to be made positive."""

    @classmethod
    def of(cls, matrix: np.ndarray) -> Self:
        return cls((np.arange(len(matrix)),), (matrix,), np.zeros((len(matrix), 0)), np.zeros((0, 0)))

    @property
    def diagonal(self) -> np.ndarray:
        diagonal = ((self.border @ self.corner) * self.border).sum(1)
        for rows, block in zip(self.rows, self.blocks, strict=True):
            diagonal[rows] += np.diag(block)
        return diagonal

    def apply(self, vector: np.ndarray) -> np.ndarray:
        result = self.border @ (self.corner @ (vector @ self.border))
        for rows, block in zip(self.rows, self.blocks, strict=True):
            result[rows] += block @ vector[rows]
        return result

    def dense(self) -> np.ndarray:
        matrix = self.border @ self.corner @ self.border.T
        for rows, block in zip(self.rows, self.blocks, strict=True):
            matrix[np.ix_(rows, rows)] += block
        return (matrix + matrix.T) / 2

    def among(self, chosen: np.ndarray) -> Self:
        """The covariance of these entries alone, in their order."""
        places = np.full(len(self.border), -1)
        places[chosen] = np.arange(len(chosen))
        kept = [places[rows] >= 0 for rows in self.rows]
        return self._replace(
            rows=tuple(places[rows[own]] for rows, own in zip(self.rows, kept, strict=True)),
            blocks=tuple(block[np.ix_(own, own)] for block, own in zip(self.blocks, kept, strict=True)),
            border=self.border[chosen],
        )

    def scaled(self, factors: np.ndarray) -> Self:
        """The covariance of the entries times `factors`."""
        pairs = zip(self.rows, self.blocks, strict=True)
        blocks = tuple(block * np.outer(factors[rows], factors[rows]) for rows, block in pairs)
        return self._replace(blocks=blocks, border=self.border * factors[:, None])

    def minus(self, vector: np.ndarray) -> Self:
        """Less vector · vectorᵀ."""
        corner = np.pad(self.corner, (0, 1))
        corner[-1, -1] = -1
        return self._replace(border=np.column_stack([self.border, vector]), corner=corner)
