"""`simulate` for a batch of models: ragged paths, of which a bad one fails alone."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxhawkes.backend.across import map_settings
from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.backend.targets import Target, target_of, trace_for
from jaxhawkes.core.columns import rows_of
from jaxhawkes.core.progress import progress_bar
from jaxhawkes.core.pytrees import float_dtype, standard_promotion
from jaxhawkes.core.status import Code, Failed
from jaxhawkes.engine.draws import folded_keys, key_words
from jaxhawkes.errors import HawkesError, warn_caller
from jaxhawkes.model import Hawkes
from jaxhawkes.sampling.limits import check_limits, limit_passed, rounding_warning
from jaxhawkes.sampling.pieces import Piece
from jaxhawkes.sampling.planning import make_plan, sampler_for
from jaxhawkes.sampling.request import make_request
from jaxhawkes.sampling.sampler import Members
from jaxhawkes.starts import Start

_MOST_MEMBERS, _MOST_NUMBERS = 4000, 2**22
"""Members are planned so many at a time, or fewer if their parameters would pass this number."""


def count_members(model: object) -> int | None:
    """The length of the axis that `vmap` has given a model, or None if it has none."""
    if not isinstance(model, Hawkes) or np.ndim(model.baseline) < 2:
        return None
    n = len(model.baseline)
    if model.baseline.ndim > 2 or any(np.shape(leaf)[:1] != (n,) for leaf in jax.tree.leaves(model)):
        raise HawkesError(
            f"The baseline has shape {model.baseline.shape}; every parameter of a batch of models needs one first "
            "axis of the same length, as jax.vmap(make_model)(values) gives it."
        )
    return n


class MemberRun(NamedTuple):
    key: Array
    models: Hawkes
    horizon: Array
    start: Start
    limits: tuple[float, float]
    genealogy: bool
    paths: range
    """Each model has equally many, next to each other."""

    def pieces(self, codes: np.ndarray, progress: bool | None) -> Iterator[Piece]:
        """It fills in each path's code. The limits hold for each path, and `max_events` for all that pass too."""
        models = jax.tree.map(lambda x: np.asarray(x, float_dtype()), self.models)
        numbers = sum(leaf[0].size for leaf in jax.tree.leaves((models, models.branching)))
        length = int(np.clip(_MOST_NUMBERS // numbers, 1, _MOST_MEMBERS))
        plan, firsts = partial(self._plan, models, length), range(0, len(self.paths), length)
        chunks = [plan(first) for first in firsts]
        check_limits(sum(members.events.sum() for members in chunks), 0, *self.limits, False)
        warn_caller(
            rounding_warning(float(self.horizon), max(members.events.max() for members in chunks), 0, None)
        )
        total = 0
        with progress_bar("sampling", len(self.paths), progress) as advance:
            for first, members in zip(firsts, chunks, strict=True):
                for piece in self._draw(models, members, first, codes):
                    if (total := total + len(piece.times)) > 2 * self.limits[0]:
                        raise HawkesError(limit_passed(Code.MAX_EVENTS, self.limits))
                    advance(piece.complete * len(piece.sizes))
                    yield piece

    def _model_of(self, models: Hawkes, path: Any) -> Hawkes:
        member = path // (len(self.paths) // len(models.baseline))
        return jax.tree.map(lambda x: x[member], models)

    def _plan(self, models: Hawkes, length: int, first: int) -> Members:
        paths = np.minimum(first + np.arange(length), len(self.paths) - 1)
        given = self._model_of(models, paths), self.horizon, self.start
        target = target_of(next(iter(self.key.devices())).platform)
        numbers = (self.paths.start + paths).astype(np.uint32)
        tables, keys, events = _plan(self.key, numbers, *given, self.limits, self.genealogy, target)
        return Members(tables, keys, np.broadcast_to(np.asarray(events, float), length)[: len(self.paths) - first])

    def _draw(self, models: Hawkes, members: Members, first: int, codes: np.ndarray) -> Iterator[Piece]:
        sampler, done = sampler_for(models), 0
        while done < len(members.events):
            piece, own = sampler.draw_members(members, done, type(self.start), self.genealogy)
            path = first + done
            if len(own):
                codes[path : path + len(own)] = own
                yield _without_failures(piece._replace(first_path=self.paths[path]), own == 0)
            else:
                pieces, codes[path] = self._draw_alone(self._model_of(models, path), self.paths[path : path + 1])
                yield from pieces
            done += max(len(own), 1)

    def _draw_alone(self, model: Hawkes, path: range) -> tuple[list[Piece], int]:
        """A member that is too large to share a program. Nothing is passed on until it has succeeded."""
        try:
            plan = make_plan(model, self.horizon, self.start, *self.limits, 1, self.key, self.genealogy).admit(1)
            return list(plan.run(self.key, path, True, self.genealogy, False)), Code.OK
        except Failed as error:
            return [], error.code


def _without_failures(piece: Piece, ok: np.ndarray) -> Piece:
    if not piece.sizes[~ok].any():
        return piece
    return piece._replace(sizes=ok * piece.sizes, columns=rows_of(piece.columns, np.repeat(ok, piece.sizes)))


@cached_jit(static_argnums=(5, 6, 7), compiler_options=for_the_engine)
@standard_promotion
def _plan(
    key: Array,
    numbers: Array,
    models: Hawkes,
    horizon: Array,
    start: Start,
    limits: tuple[float, float],
    genealogy: bool,
    target: Target,
) -> tuple[Any, Array, Array]:
    def plan(model: Hawkes) -> tuple[Any, Array]:
        return sampler_for(model).plan_member(make_request(model, horizon, start, *limits, genealogy))

    tables, events = trace_for(target, map_settings, plan, models)
    return tables, key_words(folded_keys(key, numbers)), events
