"""Names of types in a picture. They are plain text, whatever they hold."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from jaxhawkes.core.text import printable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

MOST_TYPES = 10
"""Beyond this many, colours cannot tell types apart, so a picture pools them."""
_LONGEST = 24


def of_types(names: Sequence[str] | None, n_types: int) -> list[str]:
    if names is None:
        return [f"type {j}" for j in range(n_types)]
    # A control character would make an SVG file invalid.
    plain = [printable(str(name)) for name in names]
    # Long names often differ only at the end, so it is the middle that goes.
    half = _LONGEST // 2
    return [name if len(name) <= _LONGEST else f"{name[:half]}…{name[-half:]}" for name in plain]


def add_legend(ax: "Axes", handles: Sequence["Artist"], labels: Sequence[str]) -> None:
    """A legend beside the Axes, whose labels are shown as they are."""
    # Labels are set afterwards: matplotlib drops one that starts with "_", and reads "$" as mathematics.
    legend = ax.legend(handles, ["-"] * len(labels), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False, usetex=False)
