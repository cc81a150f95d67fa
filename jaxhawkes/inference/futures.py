"""The paths that continue one observed path, each under one of several models."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxhawkes.core.columns import Columns, rows_of
from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.inference.draws import draw_models
from jaxhawkes.inference.matching import Matched
from jaxhawkes.model import Hawkes
from jaxhawkes.sampling.plan.limits import as_limit
from jaxhawkes.sampling.plan.planning import as_key
from jaxhawkes.sampling.run.pieces import Piece
from jaxhawkes.sampling.simulate import stream
from jaxhawkes.space.regions import contains
from jaxhawkes.starts import History

_MOST_COUNTS = 10**8
_FEWEST_MODELS, _MOST_MODELS, _PATHS_FOR_A_MODEL = 20, 100, 10


class Futures(NamedTuple):
    """All that decides the paths, so that they can be drawn again if they are too large to keep."""

    key: Array
    models: list[Hawkes]
    """Each draws an equal run of neighbouring paths."""
    start: History
    horizon: float
    """In the unit of the paths, of which one is `scale` of the models'."""
    scale: float
    n_paths: int
    max_events: float
    mark_step: float | None = None
    """If the model's marks stand for bins, their width."""

    def pieces(self) -> Iterator[Piece]:
        """The events as a catalogue would show them. They are drawn in float64, whatever JAX is set to."""
        firsts = np.linspace(0, self.n_paths, len(self.models) + 1).astype(int).tolist()
        span, limit = self.horizon * self.scale, as_limit("max_events", self.max_events)
        if len(self.models) > 1:
            with jax.enable_x64(True):  # This refuses a run that is too large as a whole, and draws nothing.
                stream(
                    self.key, self.models[0], span, self.n_paths, start=self.start, first_path=1, max_events=limit
                )
        for model, first, end in zip(self.models, firsts, firsts[1:], strict=False):
            with jax.enable_x64(True):
                run = iter(
                    stream(
                        self.key, model, span, end - first, start=self.start, first_path=first, max_events=limit
                    )
                )
            while (piece := _next_in_float64(run)) is not None:
                yield self._as_seen(piece)

    def _as_seen(self, piece: Piece) -> Piece:
        columns = dict(piece.columns)
        if self.scale != 1:
            columns["times"] = np.minimum(piece.times / self.scale, self.horizon)
        if self.mark_step is not None:
            columns["marks"] = np.round(np.floor(columns["marks"] / self.mark_step + 0.5) * self.mark_step, 10)
        if (space := self.models[0].space) is None:
            return piece._replace(columns=columns)
        inside = contains(np.asarray(space.region), columns["places"])
        sizes = np.bincount(paths_of(piece)[inside] - piece.first_path, minlength=len(piece.sizes))
        return piece._replace(sizes=sizes, columns=rows_of(columns, inside))


def _next_in_float64(pieces: Iterator[Piece]) -> Piece | None:
    # A generator that yielded inside the block would leave the setting on in its caller.
    with jax.enable_x64(True):
        return next(pieces, None)


def paths_of(piece: Piece) -> np.ndarray:
    return np.repeat(piece.first_path + np.arange(len(piece.sizes)), piece.sizes)


def generator_of(key: Array) -> np.random.Generator:
    """For what is drawn on the host: the parameters, and the times of rounded events."""
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))).tolist())


def models_of(random: np.random.Generator, matched: Matched, n_paths: int) -> list[Hawkes]:
    """The model or, if it has an error, draws from that."""
    if matched.covariance is None:
        return [matched.model]
    n = min(max(n_paths // _PATHS_FOR_A_MODEL, _FEWEST_MODELS), n_paths, _MOST_MODELS)
    return draw_models(random, matched.model, matched.covariance, n, matched.events)


def history_of(events: Events, path: int, now: float) -> History:
    """Of matched events, up to and including `now`."""
    rows = slice(events.offsets[path], events.offsets[path + 1])
    past: Columns = rows_of(events.columns, rows)
    past = rows_of(past, slice(np.searchsorted(past["times"], now, side="right")))
    zero = float(np.broadcast_to(np.asarray(events.origin), len(events))[path])
    return History(
        past["times"] + zero, past["types"], now + zero, marks=past.get("marks"), places=past.get("places")
    )


def check_size(n_paths: int, counts_in_a_path: int) -> None:
    if n_paths * counts_in_a_path > _MOST_COUNTS:
        raise HawkesError(
            f"n_paths is {n_paths:,}; a forecast of this size takes {_MOST_COUNTS // counts_in_a_path:,}."
        )
