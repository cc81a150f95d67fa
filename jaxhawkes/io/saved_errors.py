"""Between a fit's covariance and its table in a model file, which names each parameter by its place there."""

import re

import jax
import numpy as np

from jaxhawkes.core.covariance import Blocks, Covariance
from jaxhawkes.errors import HawkesError
from jaxhawkes.io.documents import Pairs, Table, array_at, fold, in_words, table_at
from jaxhawkes.model import Hawkes

KEYS = ("parameters", "matrix")

_LABEL = re.compile(r"(?P<leaf>.*?)(\[(?P<index>[0-9]{1,9}(,[0-9]{1,9})*)\])?")
_ROUNDING = 1e-4
"""How far correlations may be from symmetric and positive, as they are when someone types six digits."""


def covariance_table(covariance: Covariance, model: Hawkes) -> Table:
    leaves = _leaves(model)
    names, firsts = list(leaves), [first for first, _ in leaves.values()]
    labels = []
    for entry in covariance.entries:
        name = names[np.searchsorted(firsts, entry, "right") - 1]
        first, shape = leaves[name]
        labels.append(name + (str([int(k) for k in np.unravel_index(entry - first, shape)]) if shape else ""))
    if not covariance.is_in_blocks:
        return {"parameters": labels, "matrix": covariance.matrix.tolist()}
    rows, blocks, border, corner, _ = covariance.blocks
    kept = [k for k, own in enumerate(rows) if len(own)]
    matrix = {"rows": [rows[k].tolist() for k in kept], "blocks": [blocks[k].tolist() for k in kept]}
    shared = {"border": border.T.tolist(), "corner": corner.tolist()} if len(corner) else {}
    return {"parameters": labels, "matrix": matrix | shared}


def count_numbers(covariance: Covariance) -> int:
    """Those of its table, where a label counts as two."""
    n, (_, blocks, border, corner, _) = len(covariance.entries), covariance.blocks
    return 3 * n + (sum(block.size for block in (*blocks, border, corner)) if covariance.is_in_blocks else n**2)


def read_covariance(table: Table, model: Hawkes) -> Covariance:
    labels = table["parameters"]
    if not isinstance(labels, list):
        raise _refusal(f'covariance.parameters is {in_words(labels)}; it must list names such as "baseline[0]".')
    leaves = _leaves(model)
    entries = np.array([_entry(label, leaves) for label in labels], np.int64)
    if len(np.unique(entries)) < len(entries):
        raise _refusal("covariance.parameters names a parameter twice.")
    if isinstance(table["matrix"], dict | Pairs):
        covariance = Covariance(
            entries, _read_blocks(table_at(table["matrix"], "covariance.matrix"), len(entries))
        )
    elif (matrix := array_at(table["matrix"], "covariance.matrix")).shape == entries.shape * 2:
        covariance = Covariance(entries, matrix)
    else:
        raise _refusal(f"covariance.matrix has shape {matrix.shape}; its parameters need {entries.shape * 2}.")
    if not is_covariance(covariance):
        raise _refusal("covariance.matrix is no covariance; it must be finite, symmetric and positive definite.")
    return covariance


def _read_blocks(table: Table, n: int) -> Blocks:
    """The matrix is borderᵀ · corner · border, plus each of the `blocks` among its `rows`."""
    rows, blocks, border, corner = (
        [array_at(item, f"covariance.matrix.{key}[{k}]") for k, item in enumerate(own)]
        if isinstance(own, list)
        else []
        for key, own in ((key, table.get(key)) for key in ("rows", "blocks", "border", "corner"))
    )
    shapes = [own.shape for own in (*blocks, *border, *corner)]
    expected = [(own.size,) * 2 for own in rows] + [(n,)] * len(border) + [(len(border),)] * len(border)
    listed = np.concatenate([[], *(own.ravel() for own in rows)])
    if not rows or shapes != expected or np.isin(np.arange(n), listed).sum() != len(listed):
        raise _refusal("covariance.matrix must have rows, blocks, border and corner that suit its parameters.")
    places, k = tuple(own.ravel().astype(int) for own in rows), len(border)
    return Blocks(places, tuple(blocks), np.reshape(border, (k, n)).T, np.reshape(corner, (k, k)))


def is_covariance(covariance: Covariance) -> bool:
    """Of many parameters, each block is tested, and the diagonal."""
    _, blocks, border, corner, _ = covariance.blocks
    if len(blocks) == 1 and not len(corner) and len(blocks[0]) == len(border):
        return _is_positive(blocks[0])
    if not covariance.is_in_blocks:
        return _is_positive(covariance.matrix)
    is_finite = np.isfinite(border).all() and np.isfinite(corner).all()
    return bool(
        is_finite and (covariance.blocks.diagonal > 0).all() and all(map(_is_positive, filter(len, blocks)))
    )


def _is_positive(matrix: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diagonal(matrix))
        correlations = matrix / errors / errors[:, None]
    if not np.isfinite(correlations).all() or abs(correlations - correlations.T).max() > _ROUNDING:
        return False
    return bool(np.linalg.eigvalsh(correlations)[0] > -_ROUNDING)


def _leaves(model: Hawkes) -> dict[str, tuple[int, tuple[int, ...]]]:
    """Each leaf's first position and its shape."""
    leaves, first = {}, 0
    for path, leaf in jax.tree.leaves_with_path(model):
        leaves[jax.tree_util.keystr(path)[1:]] = first, leaf.shape
        first += leaf.size
    return leaves


def _entry(label: object, leaves: dict[str, tuple[int, tuple[int, ...]]]) -> int:
    found = _LABEL.fullmatch("".join(fold(label).split())) if isinstance(label, str) else None
    if found and found["leaf"] in leaves:
        first, shape = leaves[found["leaf"]]
        index = [int(k) for k in found["index"].split(",")] if found["index"] else []
        if len(index) == len(shape) and all(k < length for k, length in zip(index, shape, strict=True)):
            return first + (int(np.ravel_multi_index(index, shape)) if shape else 0)
    raise _refusal(f"covariance.parameters has {in_words(label)}, which is no single number of this model.")


def _refusal(problem: str) -> HawkesError:
    return HawkesError(f"{problem} Save the fit again, or remove 'covariance' to take the parameters as exact.")
