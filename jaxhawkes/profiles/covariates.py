"""A profile that follows measured series."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jax import Array

from jaxhawkes.core.codings import Coding, Scales, Spec
from jaxhawkes.core.parameters import Mapper, Rule, finite, numpy_of
from jaxhawkes.core.pytrees import STATIC, as_real, is_concrete
from jaxhawkes.core.shapes import Nested
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.profiles.shapes import Tabulated


class Covariates(Tabulated):
    """profile(t) = exp(values[k] @ coefficients), from edges[k] to edges[k + 1].

    With n + 1 `edges`, `values` has shape `(n, p)`. `coefficients` has shape `(p,)`, or `(p, d)` to give each type
    its own. `names` label the p columns. The first row also holds before the edges, and the last one after them.

    >>> Covariates([0.0, 1.0, 2.0], [[0.0], [1.0]], [np.log(3)]).value([0.5, 1.5])[:, 0].round().tolist()
    [1.0, 3.0]
    """

    values: Array
    coefficients: Array
    names: tuple[str, ...] | None = dataclasses.field(default=None, metadata=STATIC)

    _repeats = False

    def __init__(
        self, edges: Nested, values: Nested, coefficients: Nested, names: Sequence[str] | None = None
    ) -> None:
        if names is None and hasattr(values, "columns"):
            names = [str(column) for column in values.columns]
        if isinstance(names, str) or not all(isinstance(name, str) for name in names or ()):
            raise HawkesError(f"names is {quote(names)}; it must list a string for each column of values.")
        values, coefficients = as_real("values", values), as_real("coefficients", coefficients)
        if values.ndim == 1:
            values = as_real("values", _on_host(values)[:, None])
        if coefficients.ndim == 0:
            coefficients = as_real("coefficients", _on_host(coefficients)[None])
        rows, p = as_real("edges", edges).size - 1, values.shape[-1:]
        if values.shape != (rows, *p) or coefficients.shape[:1] != p or coefficients.ndim > 2 or p == (0,):
            raise HawkesError(
                f"values has shape {values.shape} and coefficients has shape {coefficients.shape}; with "
                f"{rows + 1} edges and p ≥ 1 columns they need ({rows}, p), and (p,) or (p, d)."
            )
        if names is not None and (len(names),) != p:
            raise HawkesError(f"names lists {len(names)} columns, and values has {p[0]}.")
        self._set(edges=edges, values=values, coefficients=coefficients, names=names and tuple(names))

    @property
    def factors(self) -> Array:
        """`[type or 1, row]`."""
        values, coefficients = _on_host(self.values), _on_host(self.coefficients)
        # No matrix product, as accelerators round its factors to fewer bits.
        with np.errstate(over="ignore", invalid="ignore"):
            exponents = (values[None] * coefficients.reshape(len(coefficients), -1).T[:, None]).sum(-1)
            return numpy_of(exponents).exp(exponents)

    @property
    def _holds(self) -> tuple[bool, bool]:
        return True, True

    def scale_shares(self, first: float, last: float) -> None:
        return None

    def describe(self) -> str:
        columns = ", ".join(self.names or ()) or f"{self.values.shape[1]} columns"
        return f"covariates ({columns}) in {super().describe()}"

    def map_types(self, function: Mapper) -> Self:
        """The types are the last axis of the coefficients, and the first of what `function` takes and gives."""
        by_type = self.coefficients if self.coefficients.ndim == 1 else self.coefficients.T
        mapped: Any = function(by_type, self.coefficients.shape[:1])
        return self._replace(coefficients=mapped.T if np.ndim(mapped) == 2 else mapped)

    def map_shared(self, function: Mapper) -> Self:
        return super().map_shared(function)._replace(values=function(self.values, self.values.shape))

    def fit_spec(self, scales: Scales) -> Spec:
        """A coefficient's unit is that which changes the factor by e over its column's standard deviation."""
        spread = np.std(np.asarray(self.values, np.float64), 0).reshape(-1, *[1] * (self.coefficients.ndim - 1))
        unit = np.broadcast_to(1 / np.where(spread > 0, spread, 1), self.coefficients.shape)
        return {"edges": None, "values": None, "coefficients": Coding(unit)}

    def _rules(self) -> list[Rule]:
        factors = self.factors
        demand = "exp(values @ coefficients) must be finite. Centre or rescale the columns."
        own = [finite("values", self.values), finite("coefficients", self.coefficients)]
        return [*own, Rule("factors", factors, factors < np.inf, demand), *super()._rules()]


def _on_host(array: Array) -> Any:
    """Known values stay known, even under `jit`."""
    return np.asarray(array) if is_concrete(array) else array
