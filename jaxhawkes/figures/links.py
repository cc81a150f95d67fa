"""The picture of a branching matrix."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxhawkes.core.sparse import Sparse
from jaxhawkes.figures import axes
from jaxhawkes.model import Hawkes, check_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED, _MOST_WRITTEN = 30, 8
_MOST_DOTS = 50_000


def branching(model: Hawkes, *, ax: "Axes | None" = None) -> "Axes":
    """The mean number of children, with a row for each source and a column for each target.

    The weights of inhibition are taken off, so a pair that inhibits is blue. With more than 200 types each link is
    a dot; of very many links, an even selection and the strongest.
    """
    check_model(model, sparse=True)
    d, signed = model.n_types, model.inhibition is not None
    sources, targets, weights = _links(model)
    ax, top = axes.axes_or_new(ax), abs(weights).max(initial=0) or 1.0
    colors: dict[str, Any] = {"cmap": "RdBu_r" if signed else "Reds", "vmin": -top * signed, "vmax": top}
    if d > axes.MOST_ROWS:
        drawn = axes.thin_out(abs(weights), _MOST_DOTS, 1000)
        size = np.clip(20_000 / (len(drawn) + 1), 0.5, 9)
        image: Any = ax.scatter(targets[drawn], sources[drawn], size, weights[drawn], linewidths=0, **colors)
        image.set_rasterized(True)
        ax.set(xlim=(-0.5, d - 0.5), ylim=(d - 0.5, -0.5), aspect="equal")
        ax.locator_params(nbins=4)
    else:
        matrix = np.zeros((d, d))
        matrix[sources, targets] = weights
        image = ax.imshow(matrix, interpolation="nearest", **colors)
        _label_cells(ax, model, matrix, top)
    label = "branching less inhibition" if signed else "mean children"
    ax.figure.colorbar(image, cax=ax.inset_axes((1.04, 0, 0.04, 1)), label=label)
    ax.set(xlabel="target: the child's type", ylabel="source: the parent's type")
    return ax


def _links(model: Hawkes) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Their sources, targets and weights."""
    if isinstance(links := model.branching, Sparse):
        return np.asarray(links.sources), np.asarray(links.targets), np.asarray(links.weights, np.float64)
    matrix = np.asarray(links, np.float64)
    if model.inhibition is not None:
        matrix = matrix - np.asarray(model.inhibition.weights)
    sources, targets = np.nonzero(matrix)
    return sources, targets, matrix[sources, targets]


def _label_cells(ax: "Axes", model: Hawkes, matrix: np.ndarray, top: float) -> None:
    d = model.n_types
    if d <= _MOST_NAMED:
        labels = list(map(str, range(d))) if model.names is None else axes.type_names(model.names, d)
        size, turn = 9 if d <= _MOST_WRITTEN else 7, 90 * (sum(map(len, labels)) > 24)
        ax.set_xticks(range(d), labels, rotation=turn, fontsize=size, parse_math=False, usetex=False)
        ax.set_yticks(range(d), labels, fontsize=size, parse_math=False, usetex=False)
    if d <= _MOST_WRITTEN:
        for (i, j), value in np.ndenumerate(matrix):
            color = "white" if abs(value) > 0.6 * top else "black"
            ax.text(j, i, f"{value:.2g}", ha="center", va="center", color=color, fontsize=9)
