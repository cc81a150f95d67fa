"""What `fit` returns."""

import dataclasses
import functools
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from jaxhawkes.clock import Clock
from jaxhawkes.core.covariance import Blocks, Covariance
from jaxhawkes.core.parameters import flat
from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.figures.axes import GRID_POINTS, figure_or_new
from jaxhawkes.inference.fitting import tables
from jaxhawkes.inference.fitting.errors import errors_anew
from jaxhawkes.inference.fitting.labels import labels_of, listed_entries
from jaxhawkes.inference.fitting.links import Links
from jaxhawkes.inference.fitting.reproduction import draw_reproduction, reproduction
from jaxhawkes.inference.fitting.search import Compared
from jaxhawkes.inference.fitting.tallies import event_data
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.interface import Likelihood, float64
from jaxhawkes.likelihood.scoring import likelihood_for
from jaxhawkes.model import Hawkes
from jaxhawkes.space import Smoothed

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_IN_A_MATRIX = 2**14
"""It then takes 2 GB."""


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model, and how far to trust it. It prints as `summary()`.

    `stderr` is shaped like `model`: it holds 0 for a parameter that was not fitted, and NaN for one that lies at a
    bound or that the events do not determine. The arrays of both are float64 NumPy arrays.
    """

    model: Hawkes
    stderr: Hawkes
    log_likelihood: float
    """Of the times and types given the marks, summed over the paths."""
    converged: bool
    message: str
    warnings: tuple[str, ...]
    n_parameters: int
    """The free parameters on which `log_likelihood` depends."""
    spectral_radius: float
    _data: Data
    # Older pickles lack the fields below, and get these defaults.
    compared: tuple[Compared, ...] = ()
    """With `initial="auto"`, a row for each family, from the lowest AIC up."""
    resolution: float | None = None
    """If the times were rounded. `log_likelihood` and `residuals` then put each event anywhere in its step."""
    noise: float = 0.0
    """For counts by step: the standard deviation of a random factor on each step's mean, as reporting adds it."""
    remedies: tuple[str, ...] = ()
    """A sentence for each choice that the events decided, with the argument that overrules it."""
    stationary: bool = False
    """Whether the estimates allow for a stationary past."""
    exclude: np.ndarray = dataclasses.field(default_factory=lambda: np.zeros((0, 3)))
    """The path, start and end of each span whose events only excite."""
    arguments: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Those that `fit` was given after the events."""
    clock: Clock | None = None
    """Of the events."""
    _events: Events | None = None
    """If `_data` has only their counts by step."""
    _smoothed: Smoothed | None = None
    """The background on which the events were scored. It lists their places, so `model` has a grid of it."""
    _entries: np.ndarray | None = None
    """The positions of the rows of `_covariance` among the model's leaves."""
    _covariance: Blocks | None = None

    @property
    def aic(self) -> float:
        """2 `n_parameters` - 2 `log_likelihood`. Of two fits to the same events in one unit, the lower wins."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def n_events(self) -> int:
        """The events from `begin` on."""
        return int(self._data.counts.sum())

    @property
    def begin(self) -> float:
        """The time of the events from which they were fitted; the earliest, if the paths differ."""
        return self._data.begin

    @property
    def by_steps(self) -> bool:
        """Whether it is a fit to the counts of steps, and not to single events."""
        return self._data.weights is not None

    @property
    def links(self) -> Links:
        """The source, target, weight and standard error of each link that is not 0, from the strongest down."""
        return Links.of(self.model, self.stderr)

    @functools.cached_property
    def residuals(self) -> np.ndarray:
        """The function `residuals` on all paths, laid end to end. Entry n belongs to `events.times[n]`.

        The window starts at `begin`, so earlier events get NaN.
        """
        return self._by_event.by_event(self._likelihood.residuals(self.model))

    @functools.cached_property
    def immigrant_chances(self) -> np.ndarray:
        """Each event's chance of having no parent: NaN before `begin`, and 0 outside the region."""
        return self._by_event.by_event(self._likelihood.immigrant_chances(self.model))

    @property
    def scored_model(self) -> Hawkes:
        """`model` with the background from which each of the fit's own events can be left out."""
        if self._smoothed is None or self.model.space is None:
            return self.model
        return self.model._replace(space=self.model.space._replace(background=self._smoothed))

    @functools.cached_property
    def _by_event(self) -> Data:
        return self._data if self._events is None else event_data(self._events, self._data, self.exclude)

    @property
    def _likelihood(self) -> Likelihood:
        return likelihood_for(self.scored_model, self._by_event)

    @property
    def compact_covariance(self) -> Covariance:
        """The covariance of just those parameters that have a standard error, as a model file keeps it."""
        entries, blocks = self._entries, self._covariance
        if entries is None or blocks is None:
            with float64():
                errors = errors_anew(self.model, self.stderr, self._data)
            entries, blocks = errors.entries, errors.covariance
        chosen = np.flatnonzero(flat(self.stderr)[entries] > 0)
        chosen = chosen[np.argsort(entries[chosen])]
        return Covariance(entries[chosen], blocks.among(chosen))

    @property
    def covariance(self) -> np.ndarray:
        """Of the estimates, in the order of `rows()`. A parameter without a standard error has a row of 0."""
        listed, compact = listed_entries(self.model), self.compact_covariance
        if len(listed) > _MOST_IN_A_MATRIX:
            raise HawkesError(
                f"The model has {len(listed):,} parameters, and `covariance` takes {_MOST_IN_A_MATRIX:,}. "
                "`compact_covariance.matrix` has just those that were fitted, and `stderr` their errors."
            )
        full, rows = np.zeros((len(listed),) * 2), np.searchsorted(listed, compact.entries)
        full[np.ix_(rows, rows)] = compact.matrix
        return full

    def rows(self) -> list[tuple[str, float, float]]:
        """The label, estimate and standard error of every parameter."""
        listed = listed_entries(self.model)
        values, errors = (flat(tree)[listed].tolist() for tree in (self.model, self.stderr))
        return list(zip(labels_of(self.model, listed), values, errors, strict=True))

    def table(self) -> str:
        """The fit as text, with every parameter."""
        return tables.as_text(self, whole=True)

    def summary(self) -> str:
        """`table()` if that is short. Otherwise a long array gives only its largest entries."""
        return tables.as_text(self, whole=False)

    def reproduction(self, times: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """R(t) and its standard error, at times of the first path: the spectral radius of the branching then."""
        on_clock = np.atleast_1d(np.asarray(times, np.float64)) + self._data.windows.phases[0]
        return reproduction(self.model, self.compact_covariance, on_clock)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """R(t) with its 95% band."""
        figure, (begins, ends, phases) = figure_or_new(figure, *self.figure_size), self._data.windows
        times = np.linspace((begins + phases).min(), (ends + phases).max(), GRID_POINTS) - phases[0]
        draw_reproduction(figure.subplots(), times, *self.reproduction(times), (self.clock or Clock()).of_path(0))
        return figure

    figure_size = 12, 3.5
    """In inches, of the figure that `plot` makes."""

    def __repr__(self) -> str:
        return self.summary()

    def __getstate__(self) -> dict[str, Any]:
        """Without a private class, so that those are free to move."""
        records = {"_data": self._data._asdict(), "_covariance": self._covariance and self._covariance._asdict()}
        clock = self.clock and {name: getattr(self.clock, name) for name in ("origin", "unit", "zone")}
        state = {name: value for name, value in vars(self).items() if name != "_by_event"}
        return state | records | {"clock": clock, "compared": [row._asdict() for row in self.compared]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases stored those classes, and the residuals and chances of a fit with places."""
        order, residuals = state.pop("_order", None), state.pop("_residuals", None)
        data = _restore(Data, state["_data"])
        covariance = state.get("_covariance") and _restore(Blocks, state["_covariance"])
        compared = tuple(_restore(Compared, row) for row in state.get("compared", ()))
        if residuals is not None:
            state["residuals"] = residuals
        if state.get("immigrant_chances") is None:
            state.pop("immigrant_chances", None)
        data = data if order is None else data._replace(rows=order)
        state = {"exclude": np.zeros((0, 3)), "arguments": {}} | state
        state["clock"] = state.get("clock") and _restore(Clock, state["clock"])
        vars(self).update(state, _data=data, _covariance=covariance, compared=compared)


def _restore(kind: type, stored: Any) -> Any:
    """From a dictionary, from what stands in for a class that has gone, or from the class itself."""
    return stored if isinstance(stored, kind) else kind(**(stored if isinstance(stored, dict) else vars(stored)))
