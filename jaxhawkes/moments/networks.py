"""The spectral radius and the sums over clusters of a SciPy sparse matrix M ≥ 0, on the host and in float64.

No one method serves every network. Iterations are quick on one that mixes well, whose LU factors would be dense.
On a chain, a ring or a lattice they need a step for each type, and the factors stay sparse.
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from jaxhawkes.errors import warn_caller

Matrix: TypeAlias = Any

_TOLERANCE = 1e-13
_RADIUS_TOLERANCE = 1e-10
_PLAIN_STEPS, _FRESH_STARTS = 60, 8
_RESTARTS, _CYCLES, _REFINEMENTS = 40, 3, 4
_POWER_STEPS = 200
"""Each shrinks an entry by 3 at most, so none underflows."""
_MOST_SHIFTS, _SOLVES_FOR_A_SHIFT = 500, 8
_MOST_FILL = 2**26
"""The envelope bounds the LU factors. That of a square lattice of 100,000 types has 2²⁴ entries."""


def sum_over_generations(matrix: Matrix, values: np.ndarray) -> np.ndarray:
    """(I - M)⁻¹ v for a stable M and v ≥ 0. It is all `+inf` if it is too large to be found."""
    solve = _Solver(matrix)
    solution, residual = np.zeros(len(values)), values
    with np.errstate(all="ignore"):
        # A Krylov method is accurate beside the largest entry. Refining makes it so for far smaller ones too.
        for _ in range(_REFINEMENTS):
            solution = np.maximum(solution + solve(residual), 0)
            residual = values + matrix @ solution - solution
            if not (residual := np.where(abs(residual) <= 100 * _TOLERANCE * solution, 0, residual)).any():
                break
        solved = abs(residual).max() <= _RADIUS_TOLERANCE * solution.max() < np.inf
    return solution if solved else np.full(len(values), np.inf)


def cluster_sizes(matrix: Matrix) -> np.ndarray:
    """(I - M)⁻¹ 1, the mean size of a cluster by its root. It is all `+inf` unless ρ(M) < 1."""
    ones = np.ones(matrix.shape[0])
    sizes, converged = _iterate(_system(matrix), ones)
    if converged and (sizes > 0).all():  # M v < v for a positive v proves stability.
        return sizes
    is_stable = not converged and next((high < 1 for low, high in _bounds(matrix) if high < 1 or low >= 1), False)
    return sum_over_generations(matrix, ones) if is_stable else np.inf * ones


def perron_root(matrix: Matrix) -> float:
    """ρ(M), to about ten digits."""
    *_, (_, high) = _bounds(matrix)
    return high


def _bounds(matrix: Matrix) -> Iterator[tuple[float, float]]:
    """Ever closer bounds on ρ(M). For x > 0, a class's radius lies between its least and greatest (M x) / x."""
    classes, matrix = _within_classes(matrix)
    n = len(classes)

    def bounds_of(ratios: np.ndarray) -> tuple[float, float]:
        least = np.full(classes.max() + 1, np.inf)
        np.minimum.at(least, classes, ratios)
        return float(least.max()), float(ratios.max())

    x = np.ones(n)
    for _ in range(_POWER_STEPS):
        yield (bounds := bounds_of((image := matrix @ x) / x))
        if (high := bounds[1]) - bounds[0] <= _RADIUS_TOLERANCE * high:
            return
        x = (x + 2 * image / high) / 3  # With a part of x left in place, a periodic class converges too.
    # Noda's iteration: inverse iteration, shifted by the upper bound. The vector may span more than floats do,
    # so it is moved into the matrix, whose eigenvalues stay.
    for _ in range(_MOST_SHIFTS):
        matrix = sparse.csr_array(sparse.diags_array(1 / x) @ matrix @ sparse.diags_array(x))
        solve, x, earlier = _Solver(matrix / (high * (1 + _RADIUS_TOLERANCE))), np.ones(n), high
        for _ in range(_SOLVES_FOR_A_SHIFT):
            x = np.fmax(solve(x), x)
            low, high = bounds_of(matrix @ x / x)
            if not solve.is_direct:
                break
        yield low, (high := min(high, earlier))
        if min(high - low, earlier - high) <= _RADIUS_TOLERANCE * high:
            if not solve.is_finished and high - low > 1e-6 * high:
                warn_caller(f"The spectral radius lies between {low:.7g} and {high:.7g}; the greater is taken.")
            return


def _within_classes(matrix: Matrix) -> tuple[np.ndarray, Matrix]:
    """Each type's class of types that lead to each other, and the matrix without the links between classes."""
    links = sparse.coo_array(matrix > 0)
    classes = csgraph.connected_components(links, connection="strong")[1]
    inner = classes[links.row] == classes[links.col]
    return classes, sparse.csr_array(matrix * sparse.coo_array((inner, links.coords), links.shape))


def _system(matrix: Matrix) -> Matrix:
    return linalg.LinearOperator(matrix.shape, lambda x: x - matrix @ x, dtype=float)


def _iterate(system: Matrix, values: np.ndarray) -> tuple[np.ndarray, bool]:
    """Some steps of BiCGSTAB, and whether they have solved the system."""
    scale, solution = abs(values).max() or 1.0, np.zeros(len(values))
    with np.errstate(all="ignore"):
        # It breaks down while its first residual has few entries. Each fresh start has reached more types.
        for _ in range(_FRESH_STARTS):
            solution, info = linalg.bicgstab(
                system, values / scale, solution, rtol=_TOLERANCE, maxiter=_PLAIN_STEPS
            )
            if info >= 0:
                break
        solution = scale * solution
        # The residual that the method keeps can drift from the true one.
        return solution, bool(abs(system @ solution - values).max() <= 1e-7 * scale)


class _Solver:
    """Solves (I - M) x = v. It factorises only once plain iterations have failed."""

    def __init__(self, matrix: Matrix) -> None:
        self._matrix, self._system, self.is_direct = matrix, _system(matrix), False
        self.is_finished = True
        self._inverse: Callable[[np.ndarray], np.ndarray] | None = None

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self._inverse is None:
            solution, converged = _iterate(self._system, values)
            if converged:
                return solution
            self.is_direct = _envelope(self._matrix) <= _MOST_FILL
            self._inverse = (
                _factorise(self._matrix, "COLAMD") if self.is_direct else _factorise_forest(self._matrix)
            )
        if not np.isfinite(solution := self._inverse(values)).all() or self.is_direct:
            return solution
        kept: list[object] = []
        inverse = linalg.LinearOperator(self._matrix.shape, self._inverse, dtype=float)
        # Near singularity, the residual cannot be smaller than the rounding of the solution.
        for _ in range(_RESTARTS):
            floor = _TOLERANCE * np.linalg.norm(solution)
            solution, unfinished = linalg.gcrotmk(
                self._system, values, solution, rtol=0, atol=floor, maxiter=_CYCLES, M=inverse, CU=kept
            )
            if not unfinished:
                break
        self.is_finished = not unfinished
        return solution


def _envelope(matrix: Matrix) -> int:
    """The entries between the diagonal and each row's first link, in an order that makes them few."""
    links = sparse.coo_array(matrix + matrix.T)
    place = np.argsort(csgraph.reverse_cuthill_mckee(links.tocsr(), symmetric_mode=True))
    widths = np.zeros(len(place), np.int64)
    np.maximum.at(widths, links.row, place[links.row] - place[links.col])
    return int(widths.sum())


def _factorise(matrix: Matrix, ordering: str) -> Callable[[np.ndarray], np.ndarray]:
    """A stable I - M needs no exchanges of rows, and without them even its tiniest sums keep their digits."""
    system = sparse.csc_array(sparse.eye_array(matrix.shape[0]) - matrix)
    try:
        return linalg.splu(system, ordering, diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
    except RuntimeError:  # It is singular to within rounding.
        return lambda values: np.full(len(values), np.nan)


def _factorise_forest(matrix: Matrix) -> Callable[[np.ndarray], np.ndarray]:
    """Of the strongest links that span the network. They hold its chains, and leaves first they add no entries."""
    forest = csgraph.minimum_spanning_tree(sparse.csr_array(-(matrix + matrix.T))) != 0
    forest = sparse.csr_array(forest + forest.T + sparse.eye_array(matrix.shape[0], dtype=bool))
    order = csgraph.reverse_cuthill_mckee(forest, symmetric_mode=True)
    solve, place = _factorise(sparse.csr_array(matrix * forest)[order][:, order], "NATURAL"), np.argsort(order)
    return lambda values: solve(values[order])[place]
