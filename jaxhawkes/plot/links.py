"""The branching matrix as a heat map."""

from typing import TYPE_CHECKING

import numpy as np

from jaxhawkes.model import Hawkes, check_model
from jaxhawkes.plot.axes import axes_or_new
from jaxhawkes.plot.labels import of_types

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED, _MOST_WRITTEN = 30, 8


def branching(model: Hawkes, *, ax: "Axes | None" = None) -> "Axes":
    """The mean number of children, with a row for each source and a column for each target.

    The weights of inhibition are taken off, so a pair that inhibits is blue.
    """
    check_model(model)
    matrix, d, signed = np.asarray(model.branching, np.float64), model.n_types, model.inhibition is not None
    if model.inhibition is not None:
        matrix = matrix - np.asarray(model.inhibition.weights)
    ax, top = axes_or_new(ax), abs(matrix).max() or 1.0
    image = ax.imshow(
        matrix, "RdBu_r" if signed else "Reds", vmin=-top * signed, vmax=top, interpolation="nearest"
    )
    ax.figure.colorbar(
        image,
        cax=ax.inset_axes((1.04, 0, 0.04, 1)),
        label="branching less inhibition" if signed else "mean children",
    )
    ax.set(xlabel="target: the child's type", ylabel="source: the parent's type")
    if d <= _MOST_NAMED:
        labels = list(map(str, range(d))) if model.names is None else of_types(model.names, d)
        size, turn = 9 if d <= _MOST_WRITTEN else 7, 90 * (sum(map(len, labels)) > 24)
        ax.set_xticks(range(d), labels, rotation=turn, fontsize=size, parse_math=False, usetex=False)
        ax.set_yticks(range(d), labels, fontsize=size, parse_math=False, usetex=False)
    if d <= _MOST_WRITTEN:
        for (i, j), value in np.ndenumerate(matrix):
            color = "white" if abs(value) > 0.6 * top else "black"
            ax.text(j, i, f"{value:.2g}", ha="center", va="center", color=color, fontsize=9)
    return ax
