"""What `forecast` returns."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxhawkes.core.columns import joined
from jaxhawkes.core.text import counted, paragraph, table, type_labels
from jaxhawkes.errors import HawkesError, shown
from jaxhawkes.events import Events
from jaxhawkes.inference import wording
from jaxhawkes.inference.draws import radius
from jaxhawkes.inference.futures import Futures, check_size, paths_of
from jaxhawkes.inference.mark_ranges import round_marks
from jaxhawkes.inference.places.matching import inside
from jaxhawkes.inference.places.outputs import expected_counts, write_csep
from jaxhawkes.io import timeline
from jaxhawkes.io.atomic import FilePath, atomic_write
from jaxhawkes.model import Hawkes
from jaxhawkes.sampling.run.pieces import Piece

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_MOST_PATHS_DRAWN = 10_000
_FEWEST_PAST_WINDOWS = 20


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast:
    """Many possible futures of one path. It prints as a table. Times count from the data's end, in its unit."""

    model: Hawkes
    past: Events
    """The path that is continued, with the model's types and on its own clock."""
    horizon: float
    unit: float | str | None
    path: int | None
    """Its number, if the events had several."""
    has_error: bool
    """Whether the parameters were drawn from a fit's error. Neighbouring paths then share a draw."""
    _futures: Futures
    _totals: np.ndarray
    _greatest: np.ndarray
    _kept: list[Piece] | None

    @property
    def n_paths(self) -> int:
        return len(self._totals)

    @property
    def origin(self) -> float | np.datetime64 | np.ndarray:
        """The end of the data, on its clock."""
        return timeline.on_clock(self.past, self.past.horizon)

    def pieces(self) -> Iterable[Piece]:
        """The events in parts of bounded size. Those of a very large forecast are drawn again, alike."""
        return self._futures.pieces() if self._kept is None else self._kept

    @functools.cached_property
    def events(self) -> Events:
        """The paths. Their `origin` is the end of the data."""
        pieces, work = list(self.pieces()), np.zeros(self.n_paths, np.int64)
        for piece in pieces:
            work[piece.first_path : piece.first_path + len(piece.work)] += piece.work
        return Events.from_columns(
            joined([piece.columns for piece in pieces]),
            offsets=np.append(0, np.cumsum(self._totals.sum(1))),
            work=work,
            n_types=self.model.n_types,
            horizon=self.horizon,
            names=self.model.names,
            origin=self.origin,
            unit=self.past.unit,
            utc_offset=self.past.utc_offset,
            centre=self.past.centre,
        )

    def counts(self, edges: ArrayLike | None = None, *, min_mark: float | None = None) -> np.ndarray:
        """Each path's events of each type, `(n_paths, d)`; or in the bins between `edges`, `(n_paths, bins, d)`.

        With `min_mark`, only events with that mark or a greater one count.
        """
        if edges is None and min_mark is None:
            return self._totals.copy()
        bounds, d = self._edges([0, self.horizon] if edges is None else edges), self.model.n_types
        least, bins = self._least(min_mark), len(bounds) - 1
        check_size(self.n_paths, bins * d)
        counts = np.zeros((self.n_paths, bins, d), np.int64)
        for piece in self.pieces():
            taken = (piece.times >= bounds[0]) & (piece.times <= bounds[-1])
            if piece.marks is not None:
                taken &= piece.marks >= least
            cells = paths_of(piece)[taken] * bins + np.searchsorted(bounds[1:-1], piece.times[taken], side="right")
            np.add.at(counts.reshape(-1), cells * d + piece.types[taken], 1)
        return counts[:, 0] if edges is None else counts

    def _steps(self, n_steps: int, pooled: bool) -> np.ndarray:
        """`[path, step, type]`: counts in equal steps of time for a picture, of at most 10,000 paths."""
        stride, d = -(-self.n_paths // _MOST_PATHS_DRAWN), 1 if pooled else self.model.n_types
        counts = np.zeros((-(-self.n_paths // stride), n_steps, d), np.int64)
        for piece in self.pieces():
            rows, skipped = np.divmod(paths_of(piece), stride)
            steps = np.minimum((piece.times / self.horizon * n_steps).astype(int), n_steps - 1)
            np.add.at(counts.reshape(-1), ((rows * n_steps + steps) * d + piece.types % d)[skipped == 0], 1)
        return counts

    def quantiles(self, q: ArrayLike = LEVELS, *, min_mark: float | None = None) -> np.ndarray:
        """Of each type's count; shape `(len(q), d)`."""
        return quantiles_of(self.counts(min_mark=min_mark), q)

    def chance(self, min_mark: float | None = None) -> float:
        """The chance of at least one event of any type, with that mark or a greater one."""
        least = self._least(min_mark)
        return float(np.mean(self._totals.any(1) if min_mark is None else self._greatest >= least))

    def grid(
        self, x_edges: ArrayLike, y_edges: ArrayLike, *, min_mark: float | None = None, degrees: bool = False
    ) -> np.ndarray:
        """The expected events in each cell, `[x, y]`. With `degrees`, the edges are longitudes and latitudes."""
        return expected_counts(self._placed("A grid"), x_edges, y_edges, min_mark=min_mark, degrees=degrees)

    def save_csep(self, file: FilePath) -> None:
        """Write the paths as the catalogues that pyCSEP's `load_catalog_forecast` reads."""
        events = self._placed("A file for pyCSEP")
        with atomic_write(file) as output:
            write_csep(output, events)

    def plot_map(self, *, min_mark: float | None = None, ax: "Axes | None" = None) -> "Axes":
        """Where the events are expected."""
        from jaxhawkes.plot.maps import forecast_map

        events = self._placed("A map")
        assert self.model.space is not None
        return forecast_map(events, np.asarray(self.model.space.region), min_mark=min_mark, ax=ax)

    def to_dict(self) -> dict[str, np.ndarray]:
        """The printed table as columns, for pandas or polars: a row for each type and, of several, one for all."""
        d = self.model.n_types
        counts, labels = wording.with_total(self._totals), wording.label_columns(self.model.names, d)
        points = {f"q{level:g}": row for level, row in zip(LEVELS, quantiles_of(counts, LEVELS), strict=True)}
        return labels | {"mean": counts.mean(0)} | points | {"p_any": (counts > 0).mean(0)}

    def cells(self) -> list[list[str]]:
        """The numbers of `to_dict` as text, row by row."""
        _, _, means, *points, chances = self.to_dict().values()
        decimals = int(np.clip(2 - np.floor(np.log10(means[means > 0].min(initial=100))), 1, 4))
        return [
            [f"{mean:.{decimals}f}", *map(str, own), f"{chance:.4f}"]
            for mean, *own, chance in zip(means, *points, chances, strict=True)
        ]

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """The recent count, continued by a fan of the paths' counts."""
        from jaxhawkes.plot.results import draw_forecast

        return draw_forecast(self, self._steps, figure)

    def __repr__(self) -> str:
        header = ["type", "mean", *(f"{100 * level:g}%" for level in LEVELS), "P(any)"]
        labels = [*type_labels(self.model.names, self.model.n_types), "all"]
        rows = [[label, *row] for label, row in zip(labels, self.cells(), strict=False)]
        which = "" if self.path is None else f"of path {self.path} "
        title = (
            f"Events {wording.which_events(self.model, self._futures.mark_step)}{which}in the next "
            f"{wording.length(self.horizon, self.unit)} after {wording.moment(self.past, self.past.horizon)}"
        )
        parts = [paragraph(title), table(header, rows), *self._large_marks(), paragraph(" ".join(self._notes()))]
        return "\n\n".join(parts)

    def _large_marks(self) -> Iterator[str]:
        """Beside what the past showed, since a law that suits most marks may still miss the few large ones."""
        marks, past = round_marks(self.model, self._greatest), self.past
        if not len(marks) or past.marks is None:
            return
        header, rows = ["mark", "P(any)"], [[f"{mark:g} or more", f"{self.chance(mark):.4f}"] for mark in marks]
        if (n := int(past.horizon / self.horizon)) >= _FEWEST_PAST_WINDOWS:
            windows = (past.horizon - past.times) // self.horizon
            counts = (windows < n) & (self.model.space is None or inside(self.model.space, past))
            header.append(f"share of {n:,} such spans in the past")
            for mark, row in zip(marks, rows, strict=True):
                row.append(f"{len(np.unique(windows[counts & (past.marks >= mark)])) / n:.4f}")
        yield table(header, rows)

    def _notes(self) -> Iterator[str]:
        yield f"From {counted(self.n_paths, 'path')}."
        yield wording.of_error(self.has_error)
        if radius(self.model) >= 1 and self.model.inhibition is None:
            yield f"The model is unstable (spectral radius {radius(self.model):.4g}), so distrust a long horizon."

    def _placed(self, purpose: str) -> Events:
        if self.model.space is None:
            raise HawkesError(f"{purpose} needs a model with places. Fit one with spread='power_law'.")
        return self.events

    def _edges(self, edges: ArrayLike) -> np.ndarray:
        bounds = wording.numbers_or_nan(edges)
        rising = bounds.ndim == 1 and len(bounds) > 1 and (np.diff(bounds) > 0).all()
        if not (rising and bounds[0] >= 0 and bounds[-1] <= self.horizon * (1 + 1e-6)):
            raise HawkesError(
                f"edges is {shown(edges)}; it must list two or more rising times from 0 to {self.horizon:g}."
            )
        return bounds

    def _least(self, min_mark: float | None) -> float:
        if min_mark is None:
            return -np.inf
        if self.model.marks is None:
            raise HawkesError(
                "min_mark is given, but the model has no marks. Fit one with marks=, or leave it out."
            )
        if (least := wording.numbers_or_nan(min_mark)).ndim or np.isnan(least):
            raise HawkesError(f"min_mark is {shown(min_mark)}; it must be one number.")
        return float(least)


def quantiles_of(counts: np.ndarray, q: ArrayLike, axis: int = 0) -> np.ndarray:
    """Quantiles that are counts themselves."""
    levels = wording.numbers_or_nan(q)
    if not ((levels >= 0) & (levels <= 1)).all():
        raise HawkesError(f"q is {shown(q)}; it must hold numbers from 0 to 1, such as [0.05, 0.5, 0.95].")
    return np.quantile(counts, levels, axis, method="inverted_cdf")
