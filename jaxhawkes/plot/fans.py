"""The picture of a forecast."""

from typing import TYPE_CHECKING

import numpy as np

from jaxhawkes.plot.labels import add_legend

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID_POINTS = 1000


def draw_fan(ax: "Axes", past: np.ndarray, span: float, steps: np.ndarray, horizon: float, color: str) -> None:
    """The count over the last `span` before 0, and then the quantiles of the paths' counts `steps[path, step]`."""
    grid = np.linspace(-span, 0, _GRID_POINTS)
    so_far = np.searchsorted(past, grid, side="right") - np.searchsorted(past, -span)
    (seen,) = ax.plot(grid, so_far, color="0.15", linewidth=1.2, drawstyle="steps-post")
    ahead = np.linspace(0, horizon, steps.shape[1] + 1)
    counts = np.pad(steps.cumsum(1), ((0, 0), (1, 0))) + so_far[-1]
    lowest, low, median, high, highest = np.quantile(
        counts, [0.025, 0.25, 0.5, 0.75, 0.975], 0, method="inverted_cdf"
    )
    wide = ax.fill_between(ahead, lowest, highest, color=color, alpha=0.18, linewidth=0)
    narrow = ax.fill_between(ahead, low, high, color=color, alpha=0.35, linewidth=0)
    (middle,) = ax.plot(ahead, median, color=color)
    ax.axvline(0, color="0.6", linewidth=0.6)
    ax.set(xlim=(-span, horizon), ylim=(0, 1.05 * highest[-1] + 0.5), ylabel="events so far")
    ax.locator_params(axis="y", integer=True)
    add_legend(ax, [seen, middle, narrow, wide], ["observed", "median", "50% of paths", "95% of paths"])
