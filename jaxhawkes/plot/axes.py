"""Where a picture goes."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_or_new(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib, which comes with the plot extra: pip install "jaxhawkes[plot]".'
        ) from error
    return pyplot.subplots(figsize=(8, 4), layout="constrained")[1]
