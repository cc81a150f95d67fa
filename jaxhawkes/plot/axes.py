"""New figures, and axes of time."""

from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from jaxhawkes.events import Events
from jaxhawkes.inference.wording import unit_in_words
from jaxhawkes.io import timeline
from jaxhawkes.io.text import units

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure


def axes_or_new(ax: "Axes | None", size: tuple[float, float] = (8, 4)) -> "Axes":
    return _pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def figure_or_new(figure: "Figure | None", width: float, height: float) -> "Figure":
    return _pyplot().figure(figsize=(width, height), layout="constrained") if figure is None else figure


def label_time(ax: "Axes", events: Events, unit: float | str | None = None) -> None:
    """For x in times of the events, with their paths end to end. One path with dates shows those."""
    if len(events) == 1 and add_dates(ax, events, 0.0, "bottom"):
        ax.tick_params(axis="x", which="both", bottom=False, labelbottom=False)
        ax.set_xlabel("")
        return
    end_to_end = ", with the paths end to end" * (len(events) > 1)
    ax.set_xlabel(f"time{in_brackets(unit or events.unit)}{end_to_end}", parse_math=False, usetex=False)
    ax.locator_params(axis="x", nbins=6)


def add_dates(ax: "Axes", events: Events, zero: float, side: str) -> bool:
    """An axis of dates for an x that counts from the time `zero` of one path, if that has dates."""
    from matplotlib import dates

    first = timeline.on_clock(events, zero)
    if not isinstance(first, np.datetime64):
        return False
    start = float(dates.date2num(first + np.timedelta64(events.utc_offset or 0, "s")))
    days = units.length_of(events.unit) / 86_400
    other = ax.secondary_xaxis(
        "top" if side == "top" else "bottom",
        functions=(lambda x: start + np.asarray(x) * days, lambda day: (np.asarray(day) - start) / days),
    )
    _show_dates(other.xaxis)
    return True


def in_brackets(unit: float | str | None) -> str:
    return "" if unit is None or unit == 1 else f" (unit: {unit_in_words(unit)})"


def use_log_counts(ax: "Axes", axis: str) -> None:
    """A scale that has room for 0 and for a heavy tail."""
    from matplotlib import ticker

    (ax.set_xscale if axis == "x" else ax.set_yscale)("symlog", linthresh=1, linscale=0.4)
    own = ax.xaxis if axis == "x" else ax.yaxis
    own.set_major_formatter("{x:,.0f}")
    own.set_minor_locator(ticker.SymmetricalLogLocator(base=10, linthresh=1, subs=range(2, 10)))


def _show_dates(axis: "Axis") -> None:
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    axis.set_major_locator(locator)
    axis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            'Plots need matplotlib, which comes with the plot extra: pip install "jaxhawkes[plot]".'
        ) from error
    return pyplot
