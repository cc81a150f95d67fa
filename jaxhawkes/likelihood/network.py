"""The likelihood of a linear model whose pairs share one kernel, at the cost of its links alone.

Given the kernel and the marks' impact, the intensity is linear in the baselines and the links. So each source's
excitation at its targets' events is kept, and those parameters then cost one product with it. An exponential
kernel without marks or a profile compiles nothing.
"""

import copy
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.parameters import flat, shaped_like
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.kernels import Exponential
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.inputs import Given, Windows, padded, padded_length
from jaxhawkes.likelihood.interface import Likelihood, Moving
from jaxhawkes.likelihood.links import Links, Sources
from jaxhawkes.likelihood.mark_bins import Bins, with_impacts
from jaxhawkes.likelihood.responses import Move, Response, Spans
from jaxhawkes.likelihood.stretches import stretches_of
from jaxhawkes.marks import Marks
from jaxhawkes.model import Hawkes
from jaxhawkes.profiles.baseline import Baseline

_STEP = 1e-5
"""Of the central differences in the parameters of the kernel and the marks. They err by about 1e-10."""
_MOST_OF_THE_MARKS = 16
"""Parameters. Each takes one more sum over the entries."""
_FEWEST_TYPES, _MOSTLY_ZEROS = 8, 1 / 3
_MOST_DENSE_ENTRIES = 2**21
"""With more, the compiled sweep over all pairs makes up for its compiling within one fit."""


class Factors(NamedTuple):
    """What the two profiles come to; or the weights of these in a gradient."""

    backgrounds: Any
    """The profile at each event."""
    exposures: Any
    """Its integral over the windows, for each type."""
    gains: Any
    """The branching profile at each event."""
    steps: Any
    """The same over each stretch."""


class _Sums(NamedTuple):
    """The first row is for the model, and the others are its slopes in these `entries` of kernel and marks."""

    excitation: np.ndarray
    """`[row, entry]`."""
    children: np.ndarray
    """`[row, source]`, within the windows."""
    entries: np.ndarray


class NetworkLikelihood(Likelihood):
    """Its gradient is 0 at a pair that has no link."""

    @staticmethod
    def suits(model: Hawkes, data: Data) -> bool:
        """Whether it can score this linear model, and is quicker than a sweep over all pairs."""
        factors, links = model.branching_factors, np.asarray(model.branching) != 0
        if not len(data.times) or (model.marks is not None and len(flat(model.marks)) > _MOST_OF_THE_MARKS):
            return False
        n_entries, is_plain = links.sum(0) @ data.counts, model.marks is None and not model.varies
        is_sparse = len(links) >= _FEWEST_TYPES and n_entries <= _MOSTLY_ZEROS * len(links) * data.counts.sum()
        if not (
            is_sparse or (is_plain and type(model.kernel) is Exponential and n_entries <= _MOST_DENSE_ENTRIES)
        ):
            return False
        if model.branching_profile is not None and not (factors.has_steps and _is_shared(model.branching_profile)):
            return False
        return Response.takes(model.kernel, data.end, model.branching_profile is not None)

    def __init__(self, model: Hawkes, data: Data, length: int = 0) -> None:
        super().__init__(model, data, length)
        self._sources, self._spans = (
            Sources(data),
            Spans(data, stretches_of(model.branching_factors, data.windows)),
        )
        self._mask, self._is_rough = np.asarray(model.branching) != 0, False
        self._links = Links(self._sources, self._mask)
        self._types = data.types[self._sources.targets]
        self._kept: dict[str, tuple[bytes, Any]] = {}

    def rough(self) -> Likelihood:
        """With a power law to about three digits."""
        other = copy.copy(self)
        other._is_rough, other._kept = True, self._kept if type(self._shape.kernel) is Exponential else {}
        return other

    @np.errstate(all="ignore")
    def value_and_grad(self, model: Hawkes, moving: Moving) -> tuple[float, Hawkes]:
        moves, d = jax.tree.unflatten(jax.tree.structure(model), moving), model.n_types
        factors, sums = self.factors(model), self._sums(model, moves)
        rates, met = self._rates(model, factors, sums.excitation[0])
        inverses, in_all = 1 / rates, np.asarray(model.branching).sum(1)
        weights, by_sums = inverses * factors.gains, -sums.children @ in_all
        by_links = np.where(self._mask, -sums.children[0, :, None], 0.0)
        for target in self._links.targets:
            products = target.matrix(sums.excitation) @ weights[target.events]
            by_links[target.sources, target.type] += products[0]
            by_sums += products @ model.branching[target.sources, target.type]
        value = np.log(rates).sum() - model.baseline @ factors.exposures - sums.children[0] @ in_all
        by_baseline = np.bincount(self._types, inverses * factors.backgrounds, d) - factors.exposures
        by_parts = np.zeros(len(flat(parts := (model.kernel, model.marks))))
        by_parts[sums.entries] = by_sums[1:]
        kernel, marks = shaped_like(parts, by_parts)
        slopes = model._replace(baseline=by_baseline, branching=by_links, kernel=kernel, marks=marks)
        if model.varies:
            by_steps = np.zeros(len(factors.steps))
            if model.branching_profile is not None:
                children = in_all[self.data.types] * _or_one(self.impacts(model.marks))
                by_steps = -self._response(model).by_stretch(self._spans, children)
            own = Factors(inverses * model.baseline[self._types], -model.baseline, met * inverses, by_steps)
            slopes = slopes._replace(**self._through_profiles(model, own)[1])
        return float(value), slopes

    def informations(self, model: Hawkes, moving: Moving) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Each target, its sources, and minus the Hessian in its baseline and their links."""
        factors = self.factors(model)
        excitation = self._sums(model, jax.tree.unflatten(jax.tree.structure(model), moving)).excitation[0]
        inverses = 1 / self._rates(model, factors, excitation)[0]
        of_baselines, of_links = inverses * factors.backgrounds, inverses * factors.gains
        for target in self._links.targets:
            shares = np.empty((1 + len(target.sources), target.events.stop - target.events.start))
            shares[0] = of_baselines[target.events]
            np.multiply(target.matrix(excitation), of_links[target.events], out=shares[1:])
            yield target.type, target.sources, shares @ shares.T

    def _value(self, model: Hawkes) -> float:
        return self.value_and_grad(model, (False,) * len(jax.tree.leaves(model)))[0]

    def _immigrant_chances(self, model: Hawkes) -> np.ndarray:
        factors = self.factors(model)
        rates = self._rates(model, factors, self._sums(model, None).excitation[0])[0]
        return self.by_row(model.baseline[self._types] * factors.backgrounds / rates)

    def _residuals(self, model: Hawkes) -> np.ndarray:
        """From each type's compensator over the paths laid end to end."""
        self._cover(model)
        sources, links, spans, steps = self._sources, self._links, self._spans, self.factors(model).steps
        response, impacts = self._response(model), self.impacts(model.marks)
        children, near = steps[spans.own], spans.near(response.reach)
        children[near] = response.children(spans, steps, near)
        so_far = np.append(0, np.cumsum((children * _or_one(impacts))[sources.rows]))
        born, totals = (
            so_far[links.lasts + 1] - response.unborn(links, spans, steps, impacts),
            self._immigrants(model),
        )
        for target in links.targets:
            own = target.matrix(born) - so_far[sources.firsts[target.sources], None]
            totals[target.events] += model.branching[target.sources, target.type] @ own
        is_first = np.diff(self._types, prepend=-1) != 0
        return self.by_row(np.maximum(np.where(is_first, totals, np.diff(totals, prepend=0)), 0))

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """From values at the targets. The other rows get NaN."""
        by_row = np.full(len(self.data.times), np.nan)
        by_row[self._sources.targets] = values
        return by_row

    def _immigrants(self, model: Hawkes) -> np.ndarray:
        """Those expected of each target's type up to it, in its own path and the earlier ones."""
        (begins, ends, phases), rows = map(np.asarray, self.data.windows), self._sources.targets
        times, paths = self.data.times[rows], self.data.paths[rows]
        if model.profile is None:
            return model.baseline[self._types] * (times + (np.cumsum(ends - begins) - ends)[paths])
        whole = _integral(
            model.immigrants, np.arange(model.n_types), *(x[:, None] + phases[:, None] for x in (begins, ends))
        )
        columns = self._types, (begins + phases)[paths], times + phases[paths]
        within = np.asarray(_integral(model.immigrants, *(padded(x, self._n_padded, 0) for x in columns)))
        return (np.cumsum(np.asarray(whole), 0) - np.asarray(whole))[paths, self._types] + within[: len(rows)]

    def _rates(self, model: Hawkes, factors: Factors, excitation: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At the targets: the intensity, and its excitation without the branching profile."""
        met, rates = np.empty((2, len(self._types)))
        for target in self._links.targets:
            np.matmul(model.branching[target.sources, target.type], target.matrix(excitation), met[target.events])
            rates[target.events] = model.baseline[target.type]
        return rates * factors.backgrounds + met * factors.gains if model.varies else rates + met, met

    def _cover(self, model: Hawkes) -> None:
        """A model may have links that the first had not."""
        if ((mask := model.branching != 0) > self._mask).any():
            self._mask, self._kept = self._mask | mask, {}
            self._links = Links(self._sources, self._mask)

    def _response(self, model: Hawkes) -> Response:
        return Response.of(model.kernel, self.data.end, self._is_rough)

    def _sums(self, model: Hawkes, moves: Any) -> _Sums:
        """They are kept while only the baselines, the links and the baseline's profile change."""
        self._cover(model)
        parts = model.kernel, model.marks
        flags = jax.tree.leaves((moves.kernel, moves.marks)) if moves else False
        sizes = [leaf.size for leaf in jax.tree.leaves(parts)]
        entries = np.flatnonzero(np.repeat(np.broadcast_to(flags, len(sizes)), sizes) & np.isfinite(flat(parts)))
        key, (kept_key, kept) = (
            flat((parts, model.branching_profile)).tobytes(),
            self._kept.get("sums", (b"", None)),
        )
        if key != kept_key or not np.isin(entries, kept.entries).all():
            self._kept.pop("sums", kept := None)  # Their memory is needed.
            self._kept["sums"] = key, (kept := self._new_sums(model, entries))
        return kept

    def _new_sums(self, model: Hawkes, entries: np.ndarray) -> _Sums:
        values, steps, links = flat(parts := (model.kernel, model.marks)), self.factors(model).steps, self._links
        impacts, response, n_of_the_kernel = (
            self.impacts(model.marks),
            self._response(model),
            len(flat(model.kernel)),
        )
        children, moves, of_the_marks = [self._children(response, steps, impacts)], [], []
        for entry in entries:
            step = _STEP * (abs(values[entry]) or 1)
            sides = [shaped_like(parts, values + x * (np.arange(len(values)) == entry)) for x in (step, -step)]
            if entry < n_of_the_kernel:
                up, down = (
                    Response.of(kernel, self.data.end, self._is_rough, model.kernel) for kernel, _ in sides
                )
                moves.append(Move(up, down, 2 * step))
                children.append(
                    (self._children(up, steps, impacts) - self._children(down, steps, impacts)) / (2 * step)
                )
            else:
                more, fewer = (np.asarray(self.impacts(law)) for _, law in sides)
                slopes = (more - fewer) / (2 * step)
                of_the_marks.append(response.excitation(links, slopes))
                children.append(self._children(response, steps, slopes))
        excitation = response.excitation(links, impacts, moves)
        return _Sums(
            np.vstack([excitation, *of_the_marks]) if of_the_marks else excitation, np.stack(children), entries
        )

    def _children(self, response: Response, steps: np.ndarray, impacts: np.ndarray | None) -> np.ndarray:
        """Of each source. Most events have all theirs within their own stretch."""
        spans, types, d = self._spans, self.data.types, len(self._mask)
        near = spans.near(response.reach)
        beyond = steps[spans.own[near]] - response.children(spans, steps, near)
        if impacts is None and self._shape.branching_profile is None:
            return np.diff(self._sources.firsts) - np.bincount(types[near], beyond, d)
        each = steps[spans.own]
        each[near] -= beyond
        return np.bincount(types, each * _or_one(impacts), d)

    def impacts(self, law: Marks | None) -> np.ndarray | None:
        """Of each row."""
        return None if law is None else np.asarray(_impacts(law, *self._with_marks))[: len(self.data.times)]

    def factors(self, model: Hawkes) -> Factors:
        """Those of events are for `Sources.targets`."""
        if not model.varies:
            return Factors(1.0, np.full(model.n_types, self.data.exposure), 1.0, np.ones(self.data.n_paths))
        if (key := flat((model.profile, model.branching_profile)).tobytes()) != self._kept.get("factors", [b""])[
            0
        ]:
            sizes = len(self._types), model.n_types, len(self._types), len(self._spans.stretches.ends)
            values = self._through_profiles(model, Factors(*map(np.zeros, sizes)))[0]
            self._kept["factors"] = key, Factors(*(own[:size] for own, size in zip(values, sizes, strict=True)))
        return self._kept["factors"][1]

    def _through_profiles(self, model: Hawkes, weights: Factors) -> tuple[Factors, dict[str, Any]]:
        types, times, _, middles = arguments = self._on_the_clock
        lengths = len(types), model.n_types, len(times), len(middles)
        weights = Factors(*(padded(own, length, 0) for own, length in zip(weights, lengths, strict=True)))
        bare = model._replace(baseline=np.ones(model.n_types), branching=None, kernel=None, marks=None)
        values, slopes = jax.device_get(_profiles(bare, *arguments, weights))
        return values, {"profile": slopes.profile, "branching_profile": slopes.branching_profile}

    @property
    def _n_padded(self) -> int:
        return padded_length(max(len(self.data.times), self._length))

    @functools.cached_property
    def _with_marks(self) -> tuple[Given, Bins | None]:
        return jax.device_put(self.data.padded(self._shape.marks, self._length)[::2])

    @functools.cached_property
    def _on_the_clock(self) -> tuple[Array, Array, Windows, Array]:
        """The targets' types and times, the windows, and the middles of the stretches; all padded."""
        data, rows, (begins, ends, paths) = self.data, self._sources.targets, self._spans.stretches
        phases, n = data.windows.phases, self._n_padded
        windows = Windows(*(padded(own, padded_length(data.n_paths, 1), 0) for own in data.windows))
        middles = padded((begins + ends) / 2 + phases[paths], padded_length(len(paths), 1), 0)
        times = data.times[rows] + phases[data.paths[rows]]
        return jax.device_put((padded(self._types, n, 0), padded(times, n, 0), windows, middles))


def _or_one(impacts: np.ndarray | None) -> np.ndarray | float:
    return 1.0 if impacts is None else impacts


def _is_shared(profile: Any) -> bool:
    """Whether all types have the same factors."""
    sizes: list[int] = []
    profile.map_types(lambda x, tail: sizes.append(np.size(x) // int(np.prod(tail))))
    return max(sizes, default=1) == 1


_integral = cached_jit(Baseline.integral, compiler_options=for_the_engine)


@cached_jit(compiler_options=for_the_engine)
@standard_promotion
def _impacts(law: Marks, given: Given, bins: Bins | None) -> Array:
    return jnp.where(law.obeys_rules().all(), jnp.asarray(with_impacts(law, given, bins).impacts), jnp.nan)


@cached_jit(compiler_options=for_the_engine)
@standard_promotion
def _profiles(
    model: Hawkes, types: Array, times: Array, windows: Windows, middles: Array, weights: Factors
) -> tuple[Factors, Hawkes]:
    """The factors, and the gradient of their sum with these weights. One program serves both."""

    def factors(model: Hawkes) -> Factors:
        immigrants, gains = model.immigrants, model.branching_factors
        steps = gains.rate(jnp.zeros(len(middles), int), middles)
        return Factors(immigrants.rate(types, times), immigrants.total(*windows), gains.rate(types, times), steps)

    values, backwards = jax.vjp(factors, model)
    return values, backwards(weights)[0]
