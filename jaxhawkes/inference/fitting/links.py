"""The arguments `links` and `tied`, and a fit's links as a table."""

import contextlib
import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from jaxhawkes.core.frames import TypeOrder, labels_of
from jaxhawkes.core.sparse import Sparse
from jaxhawkes.core.text import printable, table
from jaxhawkes.errors import HawkesError, quote
from jaxhawkes.events import Events
from jaxhawkes.model import Hawkes

FEWEST_TO_SELECT = 10
"""Types. The noise of links that are cut at 0 adds about 0.02 for each type to the radius of a short record."""
_MOST_TYPES = 8192
"""Each copy of the branching then takes 540 MB."""
_MOST_SHOWN = 20


def checked_links(links: Any, events: Events) -> np.ndarray | None:
    """The pairs that may have a link, unless that is left to `initial` or to the selection."""
    d = events.n_types
    if d > _MOST_TYPES:
        raise HawkesError(
            f"The events have {d:,} types, and a fit takes {_MOST_TYPES:,}. Merge or leave out the rare ones. If "
            "the column of types holds identifiers of single events, choose another as `type`."
        )
    if links is None or (isinstance(links, str) and links in ("select", "all")):
        return np.ones((d, d), bool) if links == "all" else None
    mask = (
        links.as_mask(events)
        if isinstance(links, Links)
        else links.to_scipy()
        if isinstance(links, Sparse)
        else links
    )
    with contextlib.suppress(TypeError, ValueError):
        mask = np.asarray(mask.toarray() if hasattr(mask, "toarray") else mask, float)
    if not (
        isinstance(mask, np.ndarray) and mask.dtype == float and mask.shape == (d, d) and np.isfinite(mask).all()
    ):
        raise HawkesError(
            f'links is {quote(links)}; it must be "select", "all", a fit\'s links, or a mask of shape ({d}, {d}) '
            "that is True, or not 0, at [source, target] for each pair with a link."
        )
    return _in_order("links", mask != 0, links, events)


def checked_ties(tied: Any, events: Events) -> dict[str, np.ndarray]:
    """For each name, whole numbers that are equal where its values are."""
    words = (tied,) if isinstance(tied, str) else tuple(tied) if isinstance(tied, Iterable) else (None,)
    if not all(isinstance(word, str) for word in words):
        raise HawkesError(
            f'tied is {quote(tied)}; it must list names of parameters, such as ("baseline", "branching"), or give '
            'labels for them, as in {"branching": [[0, 1], [1, 0]]}.'
        )
    ties, d = {word: np.zeros((), int) for word in words}, events.n_types
    for word, labels in tied.items() if isinstance(tied, Mapping) else ():
        values = np.asarray(labels, object if isinstance(labels, list) else None)
        if values.ndim > 2 or not set(values.shape) <= {1, d} or any(map(np.ndim, values.flat[:d])):
            raise HawkesError(
                f"tied[{word!r}] has shape {values.shape}; it must have a label for each of the {d} types, or for "
                "each pair."
            )
        numbers = np.unique(values.astype(str) if values.dtype == object else values, return_inverse=True)[1]
        ties[word] = _in_order(f"tied[{word!r}]", numbers.reshape(values.shape), labels, events)
    return ties


def _in_order(name: str, values: Any, given: object, events: Events) -> np.ndarray:
    """A frame's labels name the types."""
    return np.asarray(TypeOrder(events.names).arrange(name, values, labels_of(given)))


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Links:
    """The links of a fit, from the strongest down. It prints the first of them."""

    source: np.ndarray
    target: np.ndarray
    """The types' names, or their numbers if they have none."""
    weight: np.ndarray
    """The entry of the branching, less any inhibition."""
    error: np.ndarray
    """Its standard error, as in `Fit.stderr`."""

    @classmethod
    def of(cls, model: Hawkes, stderr: Hawkes) -> Self:
        weights, errors = np.asarray(model.branching), np.asarray(stderr.branching)
        if model.inhibition is not None and stderr.inhibition is not None:
            taken = np.asarray(model.inhibition.weights)
            errors = np.where(taken > weights, stderr.inhibition.weights, errors)
            weights = weights - taken
        pairs = np.argwhere(weights)
        sources, targets = pairs[np.argsort(-abs(weights[*pairs.T]), kind="stable")].T
        names = np.arange(model.n_types) if model.names is None else np.array(model.names)
        return cls(names[sources], names[targets], weights[sources, targets], errors[sources, targets])

    def __len__(self) -> int:
        return len(self.weight)

    def as_mask(self, events: Events) -> np.ndarray:
        """Over the types of these events, which may be others than the fit's."""
        names = np.array(events.names if self.source.dtype.kind == "U" and events.names else range(events.n_types))
        numbers, mask = {name: k for k, name in enumerate(names.tolist())}, np.zeros((len(names),) * 2, bool)
        for source, target in zip(self.source.tolist(), self.target.tolist(), strict=True):
            if absent := {source, target} - numbers.keys():
                raise HawkesError(f"links has the type {quote(absent.pop())}, which the events lack.")
            mask[numbers[source], numbers[target]] = True
        return mask

    def to_dict(self) -> dict[str, np.ndarray]:
        """The four columns, as pandas, polars and pyarrow take them."""
        return dataclasses.asdict(self)

    def table(self, most: int | None = None) -> str:
        """As text, with every link or the strongest."""
        rows = [
            (f"{printable(str(source))} -> {printable(str(target))}", f"{weight:.4g}", error_text(error))
            for source, target, weight, error in zip(*(x[:most] for x in self.to_dict().values()), strict=True)
        ]
        rest = f"\n(The {len(rows)} strongest of {len(self):,} links. table() has all.)" * (len(rows) < len(self))
        return table(("source -> target", "weight", "std. error"), rows) + rest if rows else "No pair has a link."

    def __repr__(self) -> str:
        return self.table(_MOST_SHOWN)


def error_text(error: float) -> str:
    return "fixed" if error == 0 else "-" if np.isnan(error) else f"{error:.2g}"
