"""A fit as text."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxhawkes.core.parameters import flat
from jaxhawkes.core.text import printable, table
from jaxhawkes.inference.fitting.labels import entry_names, listed_entries
from jaxhawkes.inference.fitting.seasons import factor_spans
from jaxhawkes.model import Hawkes
from jaxhawkes.profiles.shapes import Tabulated

if TYPE_CHECKING:
    from jaxhawkes.inference.fitting.result import Fit

_MOST_ROWS = 60
_MOST_OF_AN_ARRAY = 8


def as_text(fit: "Fit", whole: bool) -> str:
    model = fit.model
    head = f"{type(model.kernel).__name__} kernel fitted to {fit.n_events:,} events, time unit: {_unit(model)}"
    figures = f"log-likelihood {fit.log_likelihood:.3f}, AIC {fit.aic:.3f}"
    lines = [head, "", *_parameters(fit, whole), ""]
    if fit.compared:
        rows = [
            (family + " (not converged)" * (not converged), f"{value:.3f}", str(n), f"{aic:.3f}")
            for family, value, n, aic, converged in fit.compared
        ]
        lines += [table(("family", "log-likelihood", "parameters", "AIC"), rows), ""]
    return "\n".join(
        [
            *lines,
            f"{figures}, spectral radius {fit.spectral_radius:.4g}",
            fit.message,
            *[" ".join(fit.remedies)] * bool(fit.remedies),
        ]
    )


def _parameters(fit: "Fit", whole: bool) -> Iterator[str]:
    rows, leaves = fit.rows(), entry_names(fit.model)[listed_entries(fit.model)]
    shown = ~np.isin(leaves, ["profile.edges", "branching_profile.edges"])
    whole |= shown.sum() <= _MOST_ROWS
    cells, cut, signs = [], [], _other_signs(rows, leaves, fit.model)
    for name in dict.fromkeys(leaves[shown]):
        own = [rows[k] for k in np.flatnonzero(leaves == name)]
        if name.endswith(".factors") and isinstance(profile := getattr(fit.model, name[:-8], None), Tabulated):
            spans = factor_spans(fit.model, profile)
            own = [(f"{row[0]} {spans[k % len(spans)]}", *row[1:]) for k, row in enumerate(own)]
            if profile is fit.model.branching_profile and fit.model.n_types == 1 and not fit.model.inhibition:
                own += [(f"R {span}", *row) for span, row in zip(spans, _reproduction(fit), strict=True)]
        if not whole and len(own) > _MOST_OF_AN_ARRAY:
            cut.append(f"{len(own):,} of {name.removeprefix('kernel.')}")
            own = sorted(own, key=lambda row: -abs(row[1]))[:_MOST_OF_AN_ARRAY]
        cells += [(label, f"{value:.5g}", signs.get(label) or _error_text(error)) for label, value, error in own]
    yield table(("parameter", "estimate", "std. error"), cells)
    if cut:
        yield f"(Only the {_MOST_OF_AN_ARRAY} largest are listed, among {' and '.join(cut)}. table() has all.)"
    if fit.model.varies and isinstance(fit.model.origin, np.datetime64):
        yield f"(The profile's time 0 is {fit.model.origin}.)"
    if fit.noise:
        yield f"(Noise in reporting moves each step's count by about {fit.noise:.0%}.)"


def _reproduction(fit: "Fit") -> Iterator[tuple[float, float]]:
    """The one type's branching times each factor of its profile, and the standard error."""
    names, compact = entry_names(fit.model), fit.compact_covariance
    entries, covariance = compact.entries, compact.matrix
    values, (link,) = flat(fit.model), np.flatnonzero(names == "branching")
    for factor in np.flatnonzero(names == "branching_profile.factors"):
        slopes = (entries == link) * values[factor] + (entries == factor) * values[link]
        yield values[link] * values[factor], math.sqrt(max(slopes @ covariance @ slopes, 0)) or math.nan


def _other_signs(rows: list[tuple[str, float, float]], leaves: np.ndarray, model: Hawkes) -> dict[str, str]:
    """Under one kernel a pair has one signed weight. The row of its other sign is 0, but was not held there."""
    if model.inhibition is None or model.inhibition.kernel is not None:
        return {}
    up, down = ([rows[k] for k in np.flatnonzero(leaves == name)] for name in ("branching", "inhibition.weights"))
    if len(up) != len(down):
        return {}
    return {
        label: word
        for own, others, word in ((up, down, "(inhibits)"), (down, up, "(excites)"))
        for (label, value, error), (_, other, other_error) in zip(own, others, strict=True)
        if value == error == 0 and other > 0 and other_error != 0
    }


def _unit(model: Hawkes) -> str:
    if isinstance(model.unit, str):
        return printable(model.unit)
    return "the events' own" if model.unit in (None, 1) else f"{model.unit:g}"


def _error_text(error: float) -> str:
    return "fixed" if error == 0 else "-" if np.isnan(error) else f"{error:.2g}"
