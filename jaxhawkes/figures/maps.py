"""Maps of events, of a background and of a forecast. With a centre, the axes are longitude and latitude."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.events import Events
from jaxhawkes.figures.axes import axes_or_new, thin_out
from jaxhawkes.model import Hawkes, check_model
from jaxhawkes.places import expected_counts, places_of
from jaxhawkes.space.projection import Centre, unproject
from jaxhawkes.space.regions import bounding_box, checked_region, contains, following

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SIZE = 6.5, 5.5
_MOST_DOTS = 50_000
_PIXELS = 160
_CELLS = 60
_DECADES = 4
_NEAR_A_POLE = 85


def event_map(
    events: Events, *, region: ArrayLike | None = None, chances: ArrayLike | None = None, ax: "Axes | None" = None
) -> "Axes":
    """A dot for each event, which grows with its mark; of very many, an even selection and the greatest.

    `chances`, such as a fit's `immigrant_chances`, colour the dots. A `region` sets the extent.
    """
    places = places_of(events)
    shades = None if chances is None else np.asarray(chances, np.float64)
    if shades is not None and shades.shape != events.times.shape:
        raise HawkesError(f"chances is {quote(chances)}; it needs one for each of {len(places):,} events.")
    if region is None and not len(places):
        raise HawkesError("There are no events and no region, so there is no map to draw.")
    chart = _Chart(ax, bounding_box(places) if region is None else checked_region(region), events.centre)
    marks = np.zeros(len(places)) if events.marks is None else events.marks
    drawn = thin_out(marks, _MOST_DOTS, 100)
    height = (marks[drawn] - marks.min(initial=np.inf)) / (np.ptp(marks) or 1) if len(drawn) else marks
    sizes = (np.clip(100 / np.sqrt(len(drawn) + 1), 1.2, 4) + 14 * height**2) ** 2
    x, y = chart.to_axes(places[drawn]).T
    if shades is None:
        chart.ax.scatter(x, y, sizes, "C0", alpha=0.5, linewidths=0)
    else:
        dots = chart.ax.scatter(
            x, y, sizes, shades[drawn], vmin=0, vmax=1, alpha=0.7, linewidths=0, plotnonfinite=True
        )
        dots.set_cmap(dots.get_cmap().with_extremes(bad="0.75"))
        chart.ax.figure.colorbar(dots, ax=chart.ax, label="chance of being an immigrant", shrink=0.8)
    return chart.finish(outlined=region is not None)


def background_map(model: Hawkes, *, ax: "Axes | None" = None) -> "Axes":
    """The rate of immigrants of all types for each unit of area, without a profile's factor."""
    check_model(model)
    if model.space is None:
        raise HawkesError("The model has no space, so it has no map. Fit it with spread=, or give it space=.")
    chart = _Chart(ax, np.asarray(model.space.region, np.float64), model.space.centre)
    edges = chart.edges(_PIXELS)
    rates = float(np.sum(model.baseline)) * np.asarray(model.space.density(_middles(edges)))
    area = "unit of area" if model.space.centre is None else "km²"
    unit = model.unit if isinstance(model.unit, str) else "unit of time"
    return chart.shade(edges, rates, f"immigrants per {area} and {unit}")


def forecast_map(
    events: Events, region: ArrayLike, *, min_mark: float | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The mean number of events of a simulated path in each cell of the region, from `min_mark` up."""
    chart = _Chart(ax, checked_region(region), events.centre)
    edges = chart.edges(_CELLS)
    counts = expected_counts(events, *edges, min_mark=min_mark)
    counts[~contains(chart.region, _middles(edges).reshape(-1, 2)).reshape(counts.shape)] = 0
    cell = f"{np.diff(edges[0])[0]:.2g} by {np.diff(edges[1])[0]:.2g}{' km' * (events.centre is not None)}"
    least = "" if min_mark is None else f" from {min_mark:g} up"
    return chart.shade(edges, counts, f"expected events{least} in {cell}")


class _Chart:
    """Axes that show a region."""

    def __init__(self, ax: "Axes | None", region: np.ndarray, centre: Centre | None) -> None:
        self.ax, self.region, self.centre = axes_or_new(ax, _SIZE), region, centre
        along = np.linspace(0, 1, 17)[:, None]
        self.outline = (region[:, None] + along * (following(region) - region)[:, None]).reshape(-1, 2)
        self.in_degrees = False
        if centre is not None:
            # Meridians meet at a pole, so a map of one stays in km.
            farthest = np.hypot(*region.T).max() / 111.2
            self.in_degrees = abs(centre[1]) + farthest < _NEAR_A_POLE

    def to_axes(self, places: np.ndarray) -> np.ndarray:
        if self.centre is None or not self.in_degrees:
            return places
        degrees = unproject(places, self.centre)
        # Longitudes run on across the date line.
        degrees[..., 0] = self.centre[0] + (degrees[..., 0] - self.centre[0] + 180) % 360 - 180
        return degrees

    def edges(self, most: int) -> list[np.ndarray]:
        """Of cells that are nearly square, and cover the region."""
        low, high = self.region.min(0), self.region.max(0)
        counts = np.ceil(most * (high - low) / (high - low).max()).astype(int)
        return [np.linspace(a, b, n + 1) for a, b, n in zip(low, high, counts, strict=True)]

    def shade(self, edges: list[np.ndarray], values: np.ndarray, label: str) -> "Axes":
        from matplotlib.colors import LogNorm

        greatest = values.max() or 1.0
        least = np.clip(values.min(where=values > 0, initial=greatest), greatest / 10**_DECADES, greatest / 10)
        corners = self.to_axes(np.stack(np.meshgrid(*edges, indexing="ij"), -1))
        shades, norm = np.ma.masked_equal(values, 0), LogNorm(least, greatest)
        mesh = self.ax.pcolormesh(*np.moveaxis(corners, -1, 0), shades, norm=norm, cmap="magma_r", rasterized=True)
        self.ax.figure.colorbar(mesh, ax=self.ax, label=label.replace("$", r"\$"), shrink=0.8)
        return self.finish(outlined=True)

    def finish(self, outlined: bool) -> "Axes":
        outline = self.to_axes(self.outline)
        if outlined:
            self.ax.plot(*outline.T, color="0.3", linewidth=0.8)
        margin = 0.03 * np.where(np.ptp(outline, axis=0) > 0, np.ptp(outline, axis=0), 1)
        xlim, ylim = zip(outline.min(0) - margin, outline.max(0) + margin, strict=True)
        labels, aspect = ("x", "y"), 1.0
        if self.centre is not None and self.in_degrees:
            labels, aspect = ("longitude", "latitude"), 1 / np.cos(np.radians(self.centre[1]))
        elif self.centre is not None:
            labels = f"km east of {self.centre}", "km north"
        self.ax.set(xlim=xlim, ylim=ylim, xlabel=labels[0], ylabel=labels[1], aspect=aspect)
        self.ax.locator_params(nbins=5)
        self.ax.ticklabel_format(useOffset=False)
        return self.ax


def _middles(edges: list[np.ndarray]) -> np.ndarray:
    return np.stack(np.meshgrid(*((x[:-1] + x[1:]) / 2 for x in edges), indexing="ij"), -1)
