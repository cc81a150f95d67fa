"""The error of a fit, without the square of the number of its parameters."""

import functools
from typing import NamedTuple, Self

import numpy as np

_MOST_IN_A_SQUARE = 512
"""Parameters. Their square takes 7 MB of text."""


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
        """The covariance of these entries alone, in their order. They may repeat."""
        owners, places = np.full((2, len(self.border)), len(self.rows))
        for k, rows in enumerate(self.rows):
            owners[rows], places[rows] = k, np.arange(len(rows))
        order = np.argsort(owners[chosen], kind="stable")
        rows_now = np.split(order, owners[chosen][order].searchsorted(np.arange(len(self.rows)), "right"))[:-1]
        kept = (places[chosen[rows]] for rows in rows_now)
        blocks = tuple(block[own[:, None], own] for block, own in zip(self.blocks, kept, strict=True))
        return self._replace(rows=tuple(rows_now), blocks=blocks, border=self.border[chosen])

    def scaled(self, factors: np.ndarray) -> Self:
        """The covariance of the entries times `factors`."""
        pairs = zip(self.rows, self.blocks, strict=True)
        blocks = tuple(block * np.outer(factors[rows], factors[rows]) for rows, block in pairs)
        return self._replace(blocks=blocks, border=self.border * factors[:, None])

    def plus(self, border: np.ndarray, corner: np.ndarray) -> Self:
        """With border · corner · borderᵀ added."""
        whole = np.pad(self.corner, (0, len(corner)))
        whole[len(self.corner) :, len(self.corner) :] = corner
        return self._replace(border=np.column_stack([self.border, border]), corner=whole)


class Covariance:
    """Of those of a model's parameters that were estimated.

    `entries` are their positions when the model's leaves are laid end to end. Those of a fit have a block for each
    target type, and a border for the parameters that all types share.
    """

    def __init__(self, entries: np.ndarray, blocks: Blocks | np.ndarray) -> None:
        self.entries, self.blocks = entries, blocks if isinstance(blocks, Blocks) else Blocks.of(blocks)

    @property
    def is_in_blocks(self) -> bool:
        """Otherwise files and draws take the square, so that a saved fit gives the forecasts of the original."""
        return len(self.entries) > _MOST_IN_A_SQUARE and len(self.blocks.rows) > 1

    @functools.cached_property
    def matrix(self) -> np.ndarray:
        """Of shape `(entry, entry)`, in float64."""
        return self.blocks.dense()

    @functools.cached_property
    def errors(self) -> np.ndarray:
        return np.sqrt(self.blocks.diagonal)

    @property
    def n_directions(self) -> int:
        """The independent standard normals that a draw takes."""
        return sum(root.shape[1] for _, root in self._roots)

    def deviation(self, normals: np.ndarray) -> np.ndarray:
        """A draw of the error, from `n_directions` standard normals."""
        total, first = np.zeros(len(self.entries)), 0
        for rows, root in self._roots:
            total[rows] += root @ normals[first : first + root.shape[1]]
            first += root.shape[1]
        return total

    @functools.cached_property
    def _roots(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """Rows and a matrix R for each part, whose R Rᵀ add up to the covariance."""
        parts = self.blocks if self.is_in_blocks else Blocks.of(self.matrix)
        rows, blocks, border, corner, _ = parts.scaled(1 / self.errors)
        basis, triangle = np.linalg.qr(border)
        roots = [*map(_root, blocks), basis @ _root(triangle @ corner @ triangle.T)]
        rows += (np.arange(len(border)),)
        return [(own, self.errors[own, None] * root) for own, root in zip(rows, roots, strict=True)]


def _root(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))
