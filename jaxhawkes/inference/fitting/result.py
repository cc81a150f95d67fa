"""What `fit` returns."""

import dataclasses
import functools
import itertools
from typing import Any

import jax
import numpy as np

from jaxhawkes import likelihood
from jaxhawkes.inference.fitting.data import Data
from jaxhawkes.model import Hawkes

_MOST_TYPES_IN_FULL = 8


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model, and how far to trust it. It prints as a table.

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

    @property
    def aic(self) -> float:
        """2 `n_parameters` - 2 `log_likelihood`. Of two fits to the same events, the lower is the better."""
        return 2 * self.n_parameters - 2 * self.log_likelihood

    @property
    def n_events(self) -> int:
        """The events from `begin` on."""
        return int(self._data.counts.sum())

    @functools.cached_property
    def residuals(self) -> np.ndarray:
        """The function `residuals` on every path, in float64. Entry n belongs to `events.times[n]`.

        The window starts at `begin`, so earlier events get NaN.
        """
        data, values = self._data, np.full(len(self._data.times), np.nan)
        with jax.enable_x64(True):
            model = self.model._replace(profile=self.model.profile and self.model.profile.shifted_to(data.begin))
            model = jax.device_put(model)
            for rows in np.split(np.arange(len(values)), np.flatnonzero(np.diff(data.paths)) + 1):
                if data.times[rows[-1]] >= data.begin:
                    marks = None if data.marks is None else data.marks[rows]
                    values[rows] = likelihood.residuals(
                        model, data.times[rows] - data.begin, data.types[rows], marks=marks
                    )
        return values

    def rows(self) -> list[tuple[str, float, float]]:
        """The label, estimate and standard error of every parameter."""
        columns = (
            labels_of(self.model),
            *(
                np.concatenate([x.ravel() for x in jax.tree.leaves(tree)]).tolist()
                for tree in (self.model, self.stderr)
            ),
        )
        return list(zip(*columns, strict=True))

    def __repr__(self) -> str:
        rows, d = self.rows(), self.model.n_types
        listed = [row for row in rows if d <= _MOST_TYPES_IN_FULL or row[1] != 0]
        cells = [("parameter", "estimate", "std. error")]
        cells += [(label, f"{value:.5g}", _error_text(error)) for label, value, error in listed]
        widths = [max(len(row[k]) for row in cells) for k in range(3)]
        lines = [f"{a:<{widths[0]}}  {b:>{widths[1]}}  {c:>{widths[2]}}" for a, b, c in cells]
        if len(listed) < len(rows):
            lines.append(f"({len(rows) - len(listed):,} estimates of 0 are not listed)")
        unit = _printable(given) if isinstance(given := self.model.unit, str) else given
        unit = "" if unit in (None, 1) else f", time unit: {unit:{'' if isinstance(unit, str) else 'g'}}"
        head = f"{type(self.model.kernel).__name__} kernel fitted to {self.n_events:,} events{unit}"
        figures = f"log-likelihood {self.log_likelihood:.3f}, AIC {self.aic:.3f}"
        figures += f", spectral radius {self.spectral_radius:.4g}"
        return "\n".join([head, "", *lines, "", figures, self.message])


def labels_of(model: Hawkes) -> list[str]:
    """A label such as `branching[buy, sell]` for each entry of each leaf. A `:` stands for all types."""
    names = type_names(model)

    def indices(leaf: Any, tail: tuple[int, ...], n_axes: int) -> np.ndarray:
        shape = (1,) * (n_axes + len(tail) - leaf.ndim) + leaf.shape
        axes = (
            [names if length > 1 else [":"] for length in shape[:n_axes]]
            if max(shape[:n_axes], default=1) > 1
            else []
        )
        axes += [[str(k) for k in range(length)] for length in tail]
        texts = [f"[{', '.join(index)}]" if index else "" for index in itertools.product(*axes)]
        return np.array(texts, object)

    tree = model._replace(
        baseline=indices(model.baseline, (), 1),
        branching=indices(model.branching, (), 2),
        kernel=model.kernel.map_pairs(functools.partial(indices, n_axes=2)),
        marks=model.marks and model.marks.map_types(functools.partial(indices, n_axes=1)),
    )
    if (profile := model.profile) is not None:
        tree = tree._replace(
            profile=profile.map_types(functools.partial(indices, n_axes=1))._replace(
                edges=indices(profile.edges, profile.edges.shape, 0)
            )
        )
    return [
        jax.tree_util.keystr(path)[1:].removeprefix("kernel.") + index
        for path, leaf in jax.tree.leaves_with_path(tree)
        for index in leaf
    ]


def type_names(model: Hawkes) -> list[str]:
    return [_printable(name) for name in model.names or map(str, range(model.n_types))]


def _printable(text: str) -> str:
    """Text from a file, with no character that could steer a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def _error_text(error: float) -> str:
    return "fixed" if error == 0 else "-" if np.isnan(error) else f"{error:.2g}"
