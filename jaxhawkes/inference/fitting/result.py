"""What `fit` returns."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import numpy as np

from jaxhawkes.core.covariance import Covariance
from jaxhawkes.inference.fitting import tables
from jaxhawkes.inference.fitting.blocks import Blocks
from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.inference.fitting.errors import errors_anew
from jaxhawkes.inference.fitting.labels import flat, labels_of, listed_entries
from jaxhawkes.inference.fitting.scoring import residuals_of
from jaxhawkes.model import Hawkes


class Compared(NamedTuple):
    """One of the families that `fit(events, "auto")` tried."""

    family: str
    log_likelihood: float
    n_parameters: int
    aic: float
    converged: bool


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
    immigrant_chances: np.ndarray | None = None
    """For a fit with places, each event's chance of having no parent."""
    resolution: float | None = None
    """If the times were rounded. `log_likelihood` and `residuals` are then those of jittered times."""
    _entries: np.ndarray | None = None
    """The positions of the rows of `_covariance` among the model's leaves."""
    _covariance: Blocks | None = None
    _residuals: np.ndarray | None = None
    _order: np.ndarray | None = None
    """The row of `_data` for each event, if jittering has changed their order."""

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

    @functools.cached_property
    def residuals(self) -> np.ndarray:
        """The function `residuals` on all paths, laid end to end. Entry n belongs to `events.times[n]`.

        The window starts at `begin`, so earlier events get NaN.
        """
        residuals = residuals_of(self.model, self._data) if self._residuals is None else self._residuals
        return residuals if self._order is None else residuals[self._order]

    @property
    def compact_covariance(self) -> Covariance:
        """The covariance of just those parameters that have a standard error, as a model file keeps it."""
        entries, blocks = self._entries, self._covariance
        if entries is None or blocks is None:
            with jax.enable_x64(True):
                errors = errors_anew(self.model, self.stderr, self._data)
            entries, blocks = errors.entries, errors.covariance
        chosen = np.flatnonzero(flat(self.stderr)[entries] > 0)
        chosen = chosen[np.argsort(entries[chosen])]
        return Covariance(entries[chosen], blocks.among(chosen).dense())

    @property
    def covariance(self) -> np.ndarray:
        """Of the estimates, in the order of `rows()`. A parameter without a standard error has a row of 0."""
        listed, (entries, matrix) = listed_entries(self.model), self.compact_covariance
        full, rows = np.zeros((len(listed),) * 2), np.searchsorted(listed, entries)
        full[np.ix_(rows, rows)] = matrix
        return full

    def rows(self) -> list[tuple[str, float, float]]:
        """The label, estimate and standard error of every parameter."""
        values, errors = (flat(tree)[listed_entries(self.model)].tolist() for tree in (self.model, self.stderr))
        return list(zip(labels_of(self.model), values, errors, strict=True))

    def table(self) -> str:
        """The fit as text, with every parameter."""
        return tables.as_text(self, whole=True)

    def summary(self) -> str:
        """`table()` if that is short. Otherwise a long array gives only its largest entries."""
        return tables.as_text(self, whole=False)

    def __repr__(self) -> str:
        return self.summary()
