"""`forecast`, and its result."""

import dataclasses
import functools
import operator
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, BinaryIO

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxhawkes.clock import units
from jaxhawkes.core.atomic import FilePath, atomic_write
from jaxhawkes.core.columns import Columns, joined
from jaxhawkes.core.numbers import are_edges, numbers_or_nan
from jaxhawkes.core.pytrees import as_count
from jaxhawkes.core.text import paragraph, plural, table, type_labels
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.events import Events
from jaxhawkes.figures.axes import figure_or_new
from jaxhawkes.figures.forecasts import LEVELS, MOST_FANS, draw_forecast
from jaxhawkes.figures.maps import forecast_map
from jaxhawkes.inference import futures
from jaxhawkes.inference.fitting import Fit
from jaxhawkes.inference.futures import Futures, check_size, paths_of, quantiles_of
from jaxhawkes.inference.marks import observed_quantiles, round_marks
from jaxhawkes.inference.matching import FitOrModel
from jaxhawkes.io.csep import write_csep
from jaxhawkes.model import Hawkes
from jaxhawkes.places import expected_counts, inside
from jaxhawkes.sampling.limits import MAX_EVENTS
from jaxhawkes.sampling.pieces import Piece

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_EVENTS_KEPT = 10**7
_MOST_PATHS_DRAWN, _FAN_STEPS = 10_000, 50
_FEWEST_PAST_WINDOWS = 20


def forecast(
    key: Array,
    fit_or_model: FitOrModel,
    events: Events,
    horizon: object,
    n_paths: int = 10_000,
    *,
    path: int = -1,
    covariates: object = None,
    max_events: float = MAX_EVENTS,
) -> "Forecast":
    """Paths that continue one path of `events` from the end of its window, for `horizon` more.

    `horizon` is a number in the events' unit, or words such as "7 days". From a `Fit`, or from the name of a file
    that a fit was saved to, the parameters are drawn too, so the paths carry the fit's error. The events are first
    brought onto the model's types, unit, clock, projection and least mark. The work is done in float64.
    `covariates` is a table of the values of a model's covariates, if its own end before the forecast does.

    >>> import jaxhawkes as jh
    >>> events = jh.as_events([1.0, 8.5, 9.0], start=0, end=10)
    >>> ahead = forecast(jax.random.key(0), jh.Hawkes(1.0, 0.5, jh.Exponential(2.0)), events, 5.0)
    >>> ahead.counts().shape, ahead.quantiles([0.05, 0.95]).shape
    ((10000, 1), (2, 1))
    """
    random, n_paths = futures.generator_of(key), as_count("n_paths", n_paths, least=1)
    with jax.enable_x64(True):
        matched = futures.match_to_forecast(fit_or_model, events)
        path, span, model = _path_number(path, len(events)), matched.span(horizon), matched.model
        check_size(n_paths, model.n_types)
        models = futures.models_of(random, fit_or_model, matched, n_paths, span * matched.scale)
        exact, step = matched.events, futures.mark_step_of(fit_or_model, matched)
        ahead = np.array([[path, exact.ends[path], exact.ends[path] + span * matched.scale]])
        models = futures.with_covariates(models, matched, covariates, ahead)
        start = futures.history_of(exact, path, exact.ends[path], futures.memory_of(model, exact))
        observed = observed_quantiles(model.marks, fit_or_model._data) if isinstance(fit_or_model, Fit) else None
    by_step = futures.steps_for(matched)
    drawn = Futures(key, models, start, span, matched.scale, n_paths, max_events, step, by_step, observed)
    totals, kept, n_events = np.zeros((n_paths, model.n_types), np.int64), [], 0
    greatest = np.full(n_paths, -np.inf)
    if by_step is not None:
        totals = drawn.step_counts().sum(1)
    for piece in () if by_step else drawn.pieces():
        futures.add_counts(totals, piece)
        n_events += len(piece.times)
        if piece.marks is not None:
            np.maximum.at(greatest, paths_of(piece), piece.marks)
        kept.append(piece)
        if n_events > _MOST_EVENTS_KEPT:
            kept.clear()
    return Forecast(
        model=model,
        past=matched.on_given_clock()[path : path + 1],
        horizon=span,
        unit=matched.unit,
        path=path if len(events) > 1 else None,
        has_error=matched.covariance is not None,
        _futures=drawn,
        _totals=totals,
        _greatest=greatest,
        _kept=kept if n_events <= _MOST_EVENTS_KEPT and not by_step else None,
    )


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
        return self.past.clock.date_of(self.past.horizon)

    def pieces(self) -> Iterable[Piece]:
        """The events in bounded parts. Those of a table or a very large forecast are drawn again, alike."""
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
            centre=self.past.centre,
            **self.past.clock.shifted(self.past.horizon).as_fields(),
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
        return expected_counts(
            self._events_with_places("A grid"), x_edges, y_edges, min_mark=min_mark, degrees=degrees
        )

    def save_csep(self, file: FilePath) -> None:
        """Write the paths as the catalogues that pyCSEP's `load_catalog_forecast` reads."""
        with atomic_write(file) as output:
            self.write_csep(output)

    def write_csep(self, output: BinaryIO) -> None:
        """`save_csep`, to a file that is open."""
        events = self._events_with_places("A file for pyCSEP")
        assert self.model.space is not None
        write_csep(output, events, region=np.asarray(self.model.space.region))

    def plot_map(self, *, min_mark: float | None = None, ax: "Axes | None" = None) -> "Axes":
        """Where the events are expected."""
        events = self._events_with_places("A map")
        assert self.model.space is not None
        return forecast_map(events, np.asarray(self.model.space.region), min_mark=min_mark, ax=ax)

    def to_dict(self) -> dict[str, np.ndarray]:
        """The printed table as columns, for pandas or polars: a row for each type and, of several, one for all."""
        types = list(map(str, range(self.model.n_types)))
        names = list(self.model.names or [""] * len(types))
        if len(types) > 1:
            types, names = [*types, "all"], [*names, ""]
        return {"type": np.array(types), "name": np.array(names)} | self._figures(np.arange(self.model.n_types))

    def _figures(self, types: np.ndarray) -> dict[str, np.ndarray]:
        """The numbers of `to_dict` for these types. It takes a few at a time, which bounds the copies."""

        def figures_of(counts: np.ndarray) -> Columns:
            points = {f"q{level:g}": row for level, row in zip(LEVELS, quantiles_of(counts, LEVELS), strict=True)}
            return {"mean": counts.mean(0)} | points | {"p_any": (counts > 0).mean(0)}

        parts = [figures_of(self._totals[:, some]) for some in np.array_split(types, 1 + len(types) // 64)]
        return joined(parts + [figures_of(self._totals.sum(1, keepdims=True))] * (self.model.n_types > 1))

    def cells(self, types: np.ndarray | None = None) -> list[list[str]]:
        """The numbers of `to_dict` as text, row by row; of all types, or of some."""
        means, *points, chances = self._figures(np.arange(self.model.n_types) if types is None else types).values()
        decimals = int(np.clip(2 - np.floor(np.log10(means[means > 0].min(initial=100))), 1, 4))
        return [
            [f"{mean:.{decimals}f}", *map(str, own), f"{chance:.4f}"]
            for mean, *own, chance in zip(means, *points, chances, strict=True)
        ]

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """The recent count, continued by a fan of the paths' counts."""
        figure = figure_or_new(figure, *self.figure_size)
        stride, n_fans = -(-self.n_paths // _MOST_PATHS_DRAWN), self._n_fans
        counts = np.zeros((-(-self.n_paths // stride), _FAN_STEPS, n_fans), np.int64)
        for piece in self.pieces():
            rows, skipped = np.divmod(paths_of(piece), stride)
            steps = np.minimum((piece.times / self.horizon * _FAN_STEPS).astype(int), _FAN_STEPS - 1)
            np.add.at(
                counts.reshape(-1), ((rows * _FAN_STEPS + steps) * n_fans + piece.types % n_fans)[skipped == 0], 1
            )
        draw_forecast(figure, self.past, counts, self.horizon, self.unit)
        return figure

    @property
    def figure_size(self) -> tuple[float, float]:
        """In inches, of the figure that `plot` makes."""
        return 9, 1.8 + 2.2 * self._n_fans

    @property
    def _n_fans(self) -> int:
        return self.model.n_types if self.model.n_types <= MOST_FANS else 1

    def __repr__(self) -> str:
        header = ["type", "mean", *(f"{100 * level:g}%" for level in LEVELS), "P(any)"]
        types, left_out = futures.types_to_print(self._totals.sum(0))
        labels = [*np.array(type_labels(self.model.names, self.model.n_types), object)[types], "all"]
        rows = [[label, *row] for label, row in zip(labels, self.cells(types), strict=False)]
        length, clock = units.length_in_words(self.horizon, self.unit), self.past.clock
        which = "" if self.path is None else f"of path {self.path} "
        title = (
            f"Events {futures.which_events(self.model, self._futures.mark_step)}{which}in the next "
            f"{length} after {clock.in_words(self.past.horizon)}"
        )
        notes = f"From {plural(self.n_paths, 'path')}. {futures.error_note(self.has_error)}{left_out}"
        if (by_step := self._futures.by_step) and by_step[1]:
            notes += f" Each step's count has noise in reporting of {by_step[1]:.0%}."
        if self._futures.observed_marks is not None:
            notes += " The marks are drawn from those that were fitted, since their law does not suit them."
        if unstable := futures.instability(self.model, self._futures.start):
            notes += f" {unstable}, so distrust a long horizon."
        return "\n\n".join([paragraph(title), table(header, rows), *self._large_marks(), paragraph(notes)])

    def __getstate__(self) -> dict:
        """A pickle names only public classes."""
        kept = None if self._kept is None else [tuple(piece) for piece in self._kept]
        return vars(self) | {"_futures": tuple(self._futures), "_kept": kept}

    def __setstate__(self, state: dict) -> None:
        kept = state["_kept"] and [Piece(*piece) for piece in state["_kept"]]
        vars(self).update(state, _futures=Futures(*state["_futures"]), _kept=kept)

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

    def _events_with_places(self, purpose: str) -> Events:
        if self.model.space is None:
            raise HawkesError(f"{purpose} needs a model with places. Fit one with `spread='power_law'`.")
        return self.events

    def _edges(self, edges: ArrayLike) -> np.ndarray:
        bounds = numbers_or_nan(edges)
        if not (are_edges(bounds) and bounds[0] >= 0 and bounds[-1] <= self.horizon * (1 + 1e-6)):
            raise HawkesError(
                f"edges is {quote(edges)}; it must list two or more rising times from 0 to {self.horizon:g}."
            )
        return bounds

    def _least(self, min_mark: float | None) -> float:
        if min_mark is None:
            return -np.inf
        if self.model.marks is None:
            raise HawkesError("min_mark is given, but the model has no marks. Fit with `marks`, or leave it out.")
        if (least := numbers_or_nan(min_mark)).ndim or np.isnan(least):
            raise HawkesError(f"min_mark is {quote(min_mark)}; it must be one number.")
        return float(least)


def _path_number(path: int, n_paths: int) -> int:
    try:
        return range(n_paths)[operator.index(path)]
    except (IndexError, TypeError):
        raise HawkesError(
            f"The events have {plural(n_paths, 'path')}, so there is no path {quote(path)}; they count from 0."
        ) from None
