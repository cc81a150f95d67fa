"""A fit as text."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxhawkes.core.parameters import flat
from jaxhawkes.core.text import printable, table
from jaxhawkes.inference.fitting.labels import entry_names, labels_of, leaves_of, listed_entries
from jaxhawkes.inference.fitting.links import error_text
from jaxhawkes.inference.fitting.seasons import factor_spans
from jaxhawkes.model import Hawkes
from jaxhawkes.profiles.shapes import Tabulated

if TYPE_CHECKING:
    from jaxhawkes.inference.fitting.result import Fit

_MOST_ROWS = 60
_MOST_OF_AN_ARRAY, _MOST_FACTORS = 8, 24
_EDGES = ("profile.edges", "branching_profile.edges")
_SIGNS = {0: "", 1: "(excites)", -1: "(inhibits)"}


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
    model, entries = fit.model, listed_entries(fit.model)
    values, errors, leaves = flat(model), flat(fit.stderr), entry_names(model)
    whole |= len(entries) - sum(leaf.value.size for leaf in leaves_of(model) if leaf.name in _EDGES) <= _MOST_ROWS
    if len(entries) > _MOST_ROWS:  # A pair that was never given a link is no parameter of a network.
        is_used = (values[entries] != 0) | (errors[entries] != 0)
        entries = entries[is_used | (entries < model.n_types) | (entries >= model.n_types + model.branching.size)]
    cells, cut, signs = [], [], _other_signs(model, values, errors, leaves)
    for name in (name for name in dict.fromkeys(leaves[entries]) if name not in _EDGES):
        places = entries[leaves[entries] == name]
        own = list(zip(labels_of(model, places), values[places], signs[places], errors[places], strict=True))
        if name.endswith(".factors") and isinstance(profile := getattr(model, name[:-8], None), Tabulated):
            spans = factor_spans(model, profile)
            own = [(f"{row[0]} {spans[k % len(spans)]}", *row[1:]) for k, row in enumerate(own)]
            if profile is model.branching_profile and model.n_types == 1 and not model.inhibition:
                own += [
                    (f"R {span}", r, 0, error) for span, (r, error) in zip(spans, _reproduction(fit), strict=True)
                ]
        if fit.arguments.get("tied"):
            own = _without_repeats(own)
        if not whole and len(own) > (_MOST_FACTORS if name.endswith(".factors") else _MOST_OF_AN_ARRAY):
            cut.append(f"{len(own):,} of {name.removeprefix('kernel.')}")
            own = sorted(own, key=lambda row: -abs(row[1]))[:_MOST_OF_AN_ARRAY]
        cells += [(label, f"{value:.5g}", _SIGNS[sign] or error_text(error)) for label, value, sign, error in own]
    yield table(("parameter", "estimate", "std. error"), cells)
    if cut:
        yield f"(Only the {_MOST_OF_AN_ARRAY} largest are listed, among {' and '.join(cut)}. table() has all.)"
    if fit.model.varies and isinstance(fit.model.origin, np.datetime64):
        yield f"(The profile's time 0 is {fit.model.origin}.)"
    if fit.noise:
        yield f"(Noise in reporting moves each step's count by about {fit.noise:.0%}.)"


def _without_repeats(rows: list[tuple]) -> list[tuple]:
    """One row for each tied value."""
    groups: dict[object, list[tuple]] = {}
    for row in rows:
        groups.setdefault(row[1:] if row[-1] > 0 else row[0], []).append(row)
    return [(own[0][0] + f" and {len(own) - 1:,} more" * (len(own) > 1), *own[0][1:]) for own in groups.values()]


def _reproduction(fit: "Fit") -> Iterator[tuple[float, float]]:
    """The one type's branching times each factor of its profile, and the standard error."""
    names, compact = entry_names(fit.model), fit.compact_covariance
    entries, covariance = compact.entries, compact.matrix
    values, (link,) = flat(fit.model), np.flatnonzero(names == "branching")
    for factor in np.flatnonzero(names == "branching_profile.factors"):
        slopes = (entries == link) * values[factor] + (entries == factor) * values[link]
        yield values[link] * values[factor], math.sqrt(max(slopes @ covariance @ slopes, 0)) or math.nan


def _other_signs(model: Hawkes, values: np.ndarray, errors: np.ndarray, leaves: np.ndarray) -> np.ndarray:
    """Under one kernel a pair has one signed weight. The row of its other sign is 0, but was not held there."""
    signs = np.zeros(len(values), np.int8)
    if model.inhibition is not None and model.inhibition.kernel is None:
        up, down = (np.flatnonzero(leaves == name) for name in ("branching", "inhibition.weights"))
        for own, other, sign in ((up, down, -1), (down, up, 1)):
            signs[own] = sign * (
                (values[own] == 0) & (errors[own] == 0) & (values[other] > 0) & (errors[other] != 0)
            )
    return signs


def _unit(model: Hawkes) -> str:
    if isinstance(model.unit, str):
        return printable(model.unit)
    return "the events' own" if model.unit in (None, 1) else f"{model.unit:g}"
