"""`backtest`, and its result."""

import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from jaxhawkes.clock.units import length_in_words
from jaxhawkes.core.numbers import numbers_or_nan
from jaxhawkes.core.progress import progress_bar
from jaxhawkes.core.pytrees import as_count
from jaxhawkes.core.text import paragraph, plural, table, type_labels
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.events import Events
from jaxhawkes.figures import axes
from jaxhawkes.figures.forecasts import LEVELS, draw_ranks, draw_windows
from jaxhawkes.inference import futures
from jaxhawkes.inference.checking import has_seen
from jaxhawkes.inference.fitting import Fit, fit
from jaxhawkes.inference.matching import FitOrModel, Matched
from jaxhawkes.model import Hawkes
from jaxhawkes.places import inside
from jaxhawkes.sampling.limits import MAX_EVENTS
from jaxhawkes.sampling.request import as_key

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_WINDOWS = 10_000
_MODELS_FOR_A_WINDOW = 10
_MOST_WINDOWS_LISTED = 20
_COUNTS_AT_ONCE = 2**22


def backtest(
    key: Array,
    fit_or_model: FitOrModel,
    events: Events,
    horizon: object,
    *,
    begin: object,
    n_paths: int = 1000,
    covariates: object = None,
    max_events: float = MAX_EVENTS,
) -> "Backtest":
    """Forecasts of consecutive windows of length `horizon`, each from its own past, beside what happened.

    The windows run from `begin`, a time or a date, to the end of each path. A `Fit` that has seen them is fitted
    again, with the same arguments, to the events before `begin`; `fit.model` is taken as it is. The other
    arguments are those of `forecast`.

    >>> import jaxhawkes as jh
    >>> model = jh.Hawkes(1.0, 0.5, jh.Exponential(2.0))
    >>> events = jh.simulate(jax.random.key(0), model, 100.0)
    >>> backtest(jax.random.key(1), model, events, 5.0, begin=50).seen.shape
    (10, 1)
    """
    random, n_paths = futures.generator_of(key), as_count("n_paths", n_paths, least=1)
    with jax.enable_x64(True):
        matched = futures.match_to_forecast(fit_or_model, events)
        span, d = matched.span(horizon), matched.model.n_types
        paths, starts = _windows(matched, begin, span)
        futures.check_size(n_paths, len(starts) * d)
        if (earlier_fit := _fit_before(fit_or_model, matched, events, begin)) is not None:
            fit_or_model, matched = earlier_fit, futures.match_to_forecast(earlier_fit, events)
        scale, by_step = matched.scale, futures.steps_for(matched)
        exact, models = matched.events, futures.models_of(random, fit_or_model, matched, n_paths, span * scale)
        if covariates is None and isinstance(fit_or_model, Fit):
            covariates = fit_or_model.arguments.get("covariates")
        spans = np.column_stack([paths, starts * scale, (starts + span) * scale])
        models = futures.with_covariates(models, matched, covariates, spans)
        space, memory = matched.model.space, futures.memory_of(matched.model, exact)
        watched = exact if space is None else exact.where(inside(space, exact))
        before, earlier, by_end = _so_far(watched, paths, (starts + span * np.arange(-1, 2)[:, None]) * scale)
    counts = np.zeros((len(starts), n_paths, d), np.int32 if by_step is None else np.int64)
    with jax.enable_x64(True), progress_bar("backtest", len(starts)) as advance:
        for k, (path, now) in enumerate(zip(paths, starts * scale, strict=True)):
            own = [models[i] for i in random.permutation(len(models))[:_MODELS_FOR_A_WINDOW]]
            own_key, start = jax.random.fold_in(as_key(key), k), futures.history_of(exact, path, now, memory)
            drawn = futures.Futures(own_key, own, start, span, scale, n_paths, max_events, by_step=by_step)
            if by_step is not None:
                counts[k] = drawn.step_counts().sum(1)
            for piece in () if by_step else drawn.pieces():
                futures.add_counts(counts[k], piece)
            advance()
    result = Backtest(
        model=matched.model,
        events=matched.on_given_clock(),
        horizon=span,
        unit=matched.unit,
        paths=paths,
        starts=starts,
        seen=by_end - earlier,
        counts=counts,
        has_error=matched.covariance is not None,
        poisson=None,
        fit=earlier_fit,
        _mark_step=futures.mark_step_of(fit_or_model, matched),
    )
    means = earlier * span / np.where(starts > 0, starts, np.inf)[:, None]
    plain = np.empty(counts.shape, np.int32)
    for window, mean in zip(plain, means, strict=True):
        window[:] = random.poisson(mean, window.shape)
    last = (earlier - before)[:, None].astype(np.int32)
    poisson, naive = (dataclasses.replace(result, counts=own, has_error=False) for own in (plain, last))
    return dataclasses.replace(result, poisson=poisson, naive=naive)


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Backtest:
    """Past forecasts beside what happened. It prints as a table. Times are those of the events."""

    model: Hawkes
    events: Events
    horizon: float
    unit: float | str | None
    paths: np.ndarray
    starts: np.ndarray
    """The path and the start of each window."""
    seen: np.ndarray
    """`[window, type]`: the events that happened."""
    counts: np.ndarray
    """`[window, path, type]`: the events that were forecast."""
    has_error: bool
    poisson: "Backtest | None"
    """The same for a Poisson process that has the mean rate of each window's past."""
    _mark_step: float | None
    naive: "Backtest | None" = None
    """The same for the forecast that each window has just as many events as the span before it."""
    fit: Fit | None = None
    """That to the events before the windows, if the given one had seen them."""

    figure_size = 12, 4
    """In inches, of the figure that `plot` makes."""

    @property
    def ranks(self) -> np.ndarray:
        """`[window, type]`: the share of paths with fewer events than were seen, where a tie counts half."""
        seen = self.seen[:, None]
        return (self.counts < seen).mean(1) + (self.counts == seen).mean(1) / 2

    def quantiles(self, q: ArrayLike = LEVELS) -> np.ndarray:
        """Of the forecast counts; shape `(len(q), windows, d)`."""
        return np.concatenate([futures.quantiles_of(counts, q, 1) for counts, _ in self._parts()], -2)

    def coverage(self, level: float) -> np.ndarray:
        """For each type, the share of windows whose central interval of a level such as 0.95 held the count."""
        return self._holds(level, self.seen[:, None])

    def crps(self) -> np.ndarray:
        """For each type, the mean continuous ranked probability score, in events. The lower, the better."""
        n = self.counts.shape[1]
        weights = (2 * np.arange(n) + 1 - n) / n**2
        scores = [abs(counts - seen).mean(1) - weights @ np.sort(counts, 1) for counts, seen in self._parts()]
        return np.concatenate(scores).mean(0)

    def total(self) -> "Backtest":
        """The backtest of all types together, as one type."""
        seen, counts = (values.sum(-1, keepdims=True) for values in (self.seen, self.counts))
        poisson, naive = (other and other.total() for other in (self.poisson, self.naive))
        return dataclasses.replace(self, seen=seen, counts=counts, poisson=poisson, naive=naive)

    def to_dict(self) -> dict[str, np.ndarray]:
        """Columns for pandas or polars, with a row for each window and type."""
        n, d = self.seen.shape
        starts = [self.events.clock.of_path(p).date_of(t) for p, t in zip(self.paths, self.starts, strict=True)]
        windows = {
            "path": self.paths.repeat(d),
            "start": np.array(starts).repeat(d),
            "type": np.tile(np.arange(d), n),
        }
        points = {f"q{level:g}": rows.ravel() for level, rows in zip(LEVELS, self.quantiles(), strict=True)}
        found = {"seen": self.seen.ravel(), "rank": self.ranks.ravel(), "mean": self.counts.mean(1).ravel()}
        return windows | found | points

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Each window's forecast under the count that was seen, and a histogram of the ranks."""
        total, figure = self.total(), axes.figure_or_new(figure, *self.figure_size)
        left, right = figure.subplots(1, 2, width_ratios=[3.5, 1])
        starts = axes.end_to_end(self.events, self.starts, self.paths)
        draw_windows(left, starts, self.horizon, total.quantiles()[:, :, 0], total.seen[:, 0])
        left.set_ylabel(f"events in {length_in_words(self.horizon, self.unit)}", parse_math=False, usetex=False)
        axes.label_time(left, self.events.clock, len(self.events), self.unit)
        draw_ranks(right, total.ranks[:, 0])
        return figure

    def table(self, *, windows: bool = True) -> str:
        """The printed form, with or without a row for each window."""
        total, d = self.total(), self.seen.shape[1]
        title = (
            f"Events {futures.which_events(self.model, self._mark_step)}in {plural(len(self.starts), 'window')} "
            f"of {length_in_words(self.horizon, self.unit)} from {self._start(0)}, each forecast from its own past"
        )
        types, left_out = futures.types_to_print(self.seen.sum(0))
        labels = type_labels(self.model.names, d) if d == self.model.n_types else ["all"]
        some = dataclasses.replace(self, seen=self.seen[:, types], counts=self.counts[..., types])
        rows = some._rows([labels[j] for j in types])
        rows += total._rows(["all"]) if d > 1 else []
        rows += total.poisson._rows(["Poisson"]) if total.poisson else []
        rows += total.naive._rows(["like the last"]) if total.naive else []
        header = ["type", "mean seen", "mean forecast", "50% held", "95% held", "CRPS"]
        due = " and ".join(f"{total._holds(level, total.counts)[0]:.0%}" for level in (0.5, 0.95))
        notes = (
            f"Counts are whole, so right intervals would hold {due} of the totals. CRPS is the mean error of a "
            "forecast, in events: the lower, the better. The Poisson process has the mean rate of each window's "
            f"past. From {plural(self.counts.shape[1], 'path')} a window. {futures.error_note(self.has_error)}"
        )
        notes += left_out
        if self.fit is not None:
            notes += (
                f" The model was fitted again, to the {plural(self.fit.n_events, 'event')} before the windows."
            )
        listed = [total._windows()] if windows else []
        return "\n\n".join([paragraph(title), *listed, table(header, rows), paragraph(notes)])

    def __repr__(self) -> str:
        return self.table(windows=len(self.starts) <= _MOST_WINDOWS_LISTED)

    def _parts(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """`counts` and `seen` for a few windows at a time, which bounds the copies."""
        n = min(1 + self.counts.size // _COUNTS_AT_ONCE, len(self.counts))
        return zip(np.array_split(self.counts, n), np.array_split(self.seen[:, None], n), strict=True)

    def _holds(self, level: float, counts: np.ndarray) -> np.ndarray:
        if (share := numbers_or_nan(level)).ndim or not 0 < share < 1:
            raise HawkesError(f"level is {quote(level)}; it must lie between 0 and 1, as 0.95 does.")
        low, high = self.quantiles(np.round([(1 - share) / 2, (1 + share) / 2], 12))[:, :, None]
        return ((low <= counts) & (counts <= high)).mean((0, 1))

    def _start(self, k: int) -> str:
        return self.events.clock.in_words(self.starts[k], self.paths[k])

    def _rows(self, labels: list[str]) -> list[list[str]]:
        columns = self.seen.mean(0), self.counts.mean((0, 1)), self.coverage(0.5), self.coverage(0.95), self.crps()
        return [
            [label, f"{seen:.2f}", f"{mean:.2f}", f"{half:.0%}", f"{most:.0%}", f"{score:.2f}"]
            for label, seen, mean, half, most, score in zip(labels, *columns, strict=True)
        ]

    def _windows(self) -> str:
        points, ranks, several = self.quantiles()[:, :, 0].T, self.ranks[:, 0], len(self.events) > 1
        starts = [f"path {path}, " * several + self._start(k) for k, path in enumerate(self.paths)]
        rows = [
            [starts[k], str(seen), f"{ranks[k]:.3f}", *map(str, points[k])]
            for k, seen in enumerate(self.seen[:, 0])
        ]
        return table(["window from", "seen", "rank", *(f"{100 * level:g}%" for level in LEVELS)], rows)


def _fit_before(source: FitOrModel, matched: Matched, events: Events, begin: object) -> Fit | None:
    """A fit like `source` to the events before `begin`, if that is a fit which has seen later ones."""
    if not isinstance(source, Fit) or not has_seen(source, matched, matched.begins(begin).min() * matched.scale):
        return None
    # A fit of an earlier release has no record of its arguments, but its model has their shape.
    arguments = source.arguments or {
        "initial": source.model,
        "begin": source.begin,
        "resolution": source.resolution,
    }
    try:
        return fit(events.before(begin), **arguments)
    except HawkesError as error:
        raise HawkesError(
            f"The fit has seen the events after `begin`, and those before it cannot be fitted alike. {error} "
            "Choose a later `begin`, or give `fit.model` to test the model as it is."
        ) from None


def _windows(matched: Matched, begin: object, span: float) -> tuple[np.ndarray, np.ndarray]:
    """The path and the start of every whole window."""
    if matched.steps is not None:
        step = matched.steps.width / matched.scale
        if abs(span / step - max(round(span / step), 1)) > 1e-6:
            raise HawkesError(
                f"The horizon is {length_in_words(span, matched.unit)}, and the times are rounded to "
                f"{length_in_words(step, matched.unit)}; only a window of whole steps has a known count."
            )
    begins = matched.begins(begin)
    left = matched.given.ends - begins
    sizes = np.floor(left / span + 1e-9)
    if not 0 < sizes.sum() <= _MOST_WINDOWS:
        rule = f"at most {_MOST_WINDOWS:,}. Choose a longer horizon, or a later" if sizes.any() else ""
        raise HawkesError(
            f"There are {length_in_words(left.max(), matched.unit)} after `begin`, which make {sizes.sum():,.0f} "
            f"windows of {length_in_words(span, matched.unit)}; a backtest takes "
            f"{rule or 'one or more. Choose a shorter horizon, or an earlier'} `begin`."
        )
    paths = np.repeat(np.arange(len(sizes)), sizes.astype(int))
    return paths, begins[paths] + span * (np.arange(len(paths)) - np.searchsorted(paths, paths))


def _so_far(events: Events, paths: np.ndarray, times: np.ndarray) -> np.ndarray:
    """`[row, window, type]`: the events of each window's path up to and including `times[row, window]`."""
    # NumPy orders complex numbers by their real parts first.
    ends, d = np.searchsorted(events.paths + 1j * events.times, paths + 1j * times, "right"), events.n_types
    cuts, places = np.unique(np.vstack([events.offsets[paths], ends]), return_inverse=True)
    stretches = np.repeat(np.arange(len(cuts)), np.diff(cuts, prepend=0))
    counts = (
        np.bincount(stretches * d + events.types[: cuts[-1]], minlength=len(cuts) * d).reshape(-1, d).cumsum(0)
    )
    at_cuts = counts[places.reshape(-1, len(paths))]
    return at_cuts[1:] - at_cuts[0]
