"""What the pictures share: new figures, axes of time, legends, and names that stay plain text."""

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from jaxhawkes.clock import Clock, units
from jaxhawkes.core.text import printable
from jaxhawkes.events import Events

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

GRID_POINTS = 1000
MOST_TYPES = 10
"""Beyond this many, colours cannot tell types apart, so a picture pools them."""
MOST_ROWS = 200
"""Beyond this many types, a row for each is about a pixel high, so a picture has dots."""
_LONGEST = 24


def axes_or_new(ax: "Axes | None", size: tuple[float, float] = (8, 4)) -> "Axes":
    return _pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def figure_or_new(figure: "Figure | None", width: float, height: float) -> "Figure":
    return _pyplot().figure(figsize=(width, height), layout="constrained") if figure is None else figure


def label_time(ax: "Axes", clock: Clock, n_paths: int = 1, unit: float | str | None = None) -> None:
    """For x in times on the clock, with the paths end to end. One path with dates shows those."""
    if n_paths == 1 and add_dates(ax, clock, 0.0, "bottom"):
        ax.tick_params(axis="x", which="both", bottom=False, labelbottom=False)
        ax.set_xlabel("")
        return
    joined = ", with the paths end to end" * (n_paths > 1)
    ax.set_xlabel(f"time{in_brackets(unit or clock.unit)}{joined}", parse_math=False, usetex=False)
    ax.locator_params(axis="x", nbins=6)


def add_dates(ax: "Axes", clock: Clock, zero: float, side: str) -> bool:
    """An axis of dates for an x that counts from the time `zero` of one path, if that has dates."""
    from matplotlib import dates

    first = clock.date_of(zero)
    if not isinstance(first, np.datetime64):
        return False
    start = float(dates.date2num(first + np.timedelta64(int(clock.offset_at(zero)), "s")))
    days = units.length_of(clock.unit) / 86_400
    other = ax.secondary_xaxis(
        "top" if side == "top" else "bottom",
        functions=(lambda x: start + np.asarray(x) * days, lambda day: (np.asarray(day) - start) / days),
    )
    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    other.xaxis.set_major_locator(locator)
    other.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return True


def in_brackets(unit: float | str | None) -> str:
    return "" if unit is None or unit == 1 else f" (unit: {units.in_words(unit)})"


def end_to_end(events: Events, times: np.ndarray, paths: np.ndarray) -> np.ndarray:
    """Times within paths, as times on one axis along which the paths follow each other."""
    return times + (np.cumsum(events.ends) - events.ends)[paths]


def thin_out(sizes: np.ndarray, most: int, n_greatest: int) -> np.ndarray:
    """The rows to draw, from the least to the greatest: at `most` an even selection, and the greatest besides."""
    ranks = np.arange(len(sizes))
    return np.argsort(sizes, kind="stable")[np.union1d(ranks[:: 1 + len(sizes) // most], ranks[-n_greatest:])]


def use_log_counts(ax: "Axes", axis: str) -> None:
    """A scale that has room for 0 and for a heavy tail."""
    from matplotlib import ticker

    (ax.set_xscale if axis == "x" else ax.set_yscale)("symlog", linthresh=1, linscale=0.4)
    own = ax.xaxis if axis == "x" else ax.yaxis
    own.set_major_formatter("{x:,.0f}")
    own.set_minor_locator(ticker.SymmetricalLogLocator(base=10, linthresh=1, subs=range(2, 10)))


def type_names(names: Sequence[str] | None, n_types: int) -> list[str]:
    if names is None:
        return [f"type {j}" for j in range(n_types)]
    # A control character would make an SVG file invalid.
    plain = [printable(str(name)) for name in names]
    # Long names often differ only at the end, so it is the middle that goes.
    half = _LONGEST // 2
    return [name if len(name) <= _LONGEST else f"{name[:half]}…{name[-half:]}" for name in plain]


def curve_names(names: Sequence[str] | None, n_types: int, most: int = MOST_TYPES) -> list[str]:
    """One for each type or, for more than `most`, one for their total."""
    return [f"all {n_types:,} types"] if n_types > most else type_names(names, n_types)


def add_legend(ax: "Axes", handles: Sequence["Artist"], labels: Sequence[str]) -> None:
    """A legend beside the Axes, whose labels are shown as they are."""
    # Labels are set afterwards: matplotlib drops one that starts with "_", and reads "$" as mathematics.
    legend = ax.legend(handles, ["-"] * len(labels), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, parse_math=False, usetex=False)


def _pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib, which comes with the plot extra: pip install "jaxhawkes[plot]".'
        ) from error
    return pyplot
