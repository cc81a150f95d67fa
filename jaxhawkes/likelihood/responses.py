"""What a kernel that all pairs share makes of each source's events, for a link of weight 1."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.kernels import Exponential, Gamma, Histogram, Kernel, PowerLaw
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.inputs import padded, padded_length
from jaxhawkes.likelihood.links import Links, accumulate
from jaxhawkes.likelihood.power_terms import Nodes, fewest_nodes, terms_on
from jaxhawkes.likelihood.stretches import Stretches
from jaxhawkes.likelihood.terms import Part, exponential_terms, is_exponential

_FADED = 40.0
"""In mean delays. exp(-40) is lost in rounding."""
_BEYOND_REACH = 1e-13
"""The share of a gamma kernel's children that count as born by the end of its reach."""


class Spans:
    """Where each event lies among the stretches over which a branching profile is constant."""

    def __init__(self, data: Data, stretches: Stretches) -> None:
        self.stretches, self.own = stretches, stretches.holding(data.times, data.paths)
        self.waits = np.maximum(stretches.begins[self.own] - data.times, 0)
        self.lefts = np.maximum(stretches.ends[self.own] - data.times, self.waits)
        """Both from the event: until its stretch begins, and until it ends."""
        self._nearness = np.where(self.waits > 0, 0, self.lefts)

    def has_steps(self, steps: np.ndarray) -> bool:
        return bool(len(steps) > self.stretches.paths[-1] + 1 or (steps != 1).any())

    def near(self, reach: float) -> np.ndarray:
        """The rows of the events that have children outside their own stretch."""
        return np.flatnonzero(self._nearness < reach)


class Response(NamedTuple):
    """A kernel as a sum of exponentials with these `masses` and `decays`, or else as it is, up to its `reach`."""

    kernel: Kernel
    masses: np.ndarray
    decays: np.ndarray
    reach: float

    @staticmethod
    def takes(kernel: Kernel, span: float, has_steps: bool) -> bool:
        """Only sums of exponentials go with a branching profile."""
        pairs: list[int] = []
        kernel.map_pairs(lambda x, tail: pairs.append(np.size(x) // int(np.prod(tail))))
        if max(pairs, default=1) > 1:
            return False
        if type(kernel) is PowerLaw:
            return fewest_nodes(kernel, span) is not None
        return is_exponential(kernel) or (type(kernel) in (Gamma, Histogram) and not has_steps)

    @staticmethod
    def of(kernel: Kernel, span: float, rough: bool = False, like: Kernel | None = None) -> "Response":
        """For delays up to `span`. A power law takes the decays of the one `like` it, or else gives NaN."""
        none = np.zeros(0)
        if type(kernel) is Exponential:
            masses, decays = np.ones(1), np.ravel(kernel.decay)
        elif type(kernel) is Histogram:
            return Response(kernel, none, none, float(np.max(kernel.edges)))
        elif type(kernel) is Gamma:
            from scipy.special import gammainccinv

            return Response(kernel, none, none, (gammainccinv(kernel.shape, _BEYOND_REACH) / kernel.rate).item())
        elif not isinstance(like := like or kernel, PowerLaw):
            masses, decays = jax.device_get(_terms(kernel, None))
        elif (nodes := fewest_nodes(like, span, rough)) is None:
            masses, decays = np.full(1, np.nan), np.ones(1)
        else:
            masses, decays = (own[: nodes.n_terms] for own in jax.device_get(_terms(kernel, nodes)))
        return Response(kernel, masses, decays, _FADED / decays.min())

    def excitation(self, links: Links, impacts: np.ndarray | None, moves: Sequence["Move"] = ()) -> np.ndarray:
        """`[row, entry]`: its value, and its slope along each of the `moves`."""
        if not len(self.masses):

            def densities(lags: np.ndarray) -> np.ndarray:
                slopes = ((up.density(lags) - down.density(lags)) / length for up, down, length in moves)
                return np.array([self.density(lags), *slopes])

            return links.by_pairs(densities, self.reach, impacts)
        if type(self.kernel) is Exponential:
            sums = links.exponential(self.decays[0], impacts, aged=bool(moves))
            sums[1:] /= self.decays[0]
            return sums
        weights = np.zeros((len(self.masses), 1 + len(moves), 2))
        """Of each term in each row: on its value, and on its slope in log(decay)."""
        weights[:, 0, 0] = self.masses
        for row, (up, down, length) in enumerate(moves, 1):
            weights[:, row, 0] = (up.masses - down.masses) / length
            weights[:, row, 1] = self.masses * np.log(up.decays / down.decays) / length
        total = np.zeros((1 + len(moves), len(links.lasts)))
        for decay, own in zip(self.decays, weights, strict=True):
            sums = links.exponential(decay, impacts, aged=bool(own[:, 1].any()))
            total += np.dot(own[:, : len(sums)], sums)
        return total

    def children(self, spans: Spans, steps: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """For each of these events at an impact of 1, within its window. `steps` scale each stretch's."""
        if is_exponential(self.kernel) or spans.has_steps(steps):
            return self._by_terms(spans, steps, rows)
        return self.cdf(spans.lefts[rows]) - self.cdf(spans.waits[rows])

    def _by_terms(self, spans: Spans, steps: np.ndarray, rows: np.ndarray) -> np.ndarray:
        total, waits, lefts = np.zeros(len(rows)), spans.waits[rows], spans.lefts[rows]
        for mass, decay in zip(self.masses, self.decays, strict=True):
            within = -np.expm1(decay * (waits - lefts))
            if spans.has_steps(steps):
                later, own = _after_each(spans.stretches, steps, decay), spans.own[rows]
                within = steps[own] * within + later[own] * (1 - within)
            total += mass * within * (np.exp(-decay * waits) if waits.any() else 1)
        return total

    def unborn(self, links: Links, spans: Spans, steps: np.ndarray, impacts: np.ndarray | None) -> np.ndarray:
        """For each entry, the children that the source's earlier events are still to have within the window."""
        if not len(self.masses):
            by_the_end, near = (
                np.ones(len(spans.own)) if impacts is None else impacts.copy(),
                spans.near(self.reach),
            )
            by_the_end[near] *= self.cdf(spans.lefts[near])
            in_all = links.by_pairs(lambda lags: np.ones((1, len(lags))), self.reach, by_the_end)
            return (in_all - links.by_pairs(lambda lags: self.cdf(lags)[None], self.reach, impacts))[0]
        total = np.zeros(len(links.lasts))
        for mass, decay in zip(self.masses, self.decays, strict=True):
            # An exponential has no memory, so what is left of the past acts as so many events now.
            ahead = self._replace(masses=mass[None] / decay, decays=decay[None])._by_terms(
                spans, steps, links.sources.targets
            )
            sums = links.exponential(decay, impacts)[0]
            for target in links.targets:
                target.matrix(total)[:] += target.matrix(sums) * ahead[target.events]
        return total

    def by_stretch(self, spans: Spans, weights: np.ndarray) -> np.ndarray:
        """The children that fall into each stretch at a step of 1, if each event has `weights` in all."""
        total = np.zeros(n := len(spans.stretches.ends))
        for mass, decay in zip(self.masses, self.decays, strict=True):
            at_first, at_last = (
                np.bincount(spans.own, weights * np.exp(-decay * x), n) for x in (spans.waits, spans.lefts)
            )
            fades, goes_on = _fades(spans.stretches, decay)
            carried = np.roll(accumulate(fades * np.roll(goes_on, 1), at_last.copy()) * goes_on, 1)
            total += mass * (at_first - at_last + carried * (1 - fades))
        return total

    def density(self, lags: np.ndarray) -> np.ndarray:
        """Of a gamma kernel or a histogram. Their own would compile for each of many lengths."""
        kernel: Any = self.kernel
        if type(kernel) is Histogram:
            edges, weights = np.ravel(kernel.edges), np.ravel(kernel.weights)
            return np.pad(weights / weights.sum() / np.diff(edges), 1)[edges.searchsorted(lags, "right")]
        shape, rate = kernel.shape.item(), kernel.rate.item()
        return np.exp(shape * math.log(rate) - math.lgamma(shape) + (shape - 1) * np.log(lags) - rate * lags)

    def cdf(self, lags: np.ndarray) -> np.ndarray:
        from scipy.special import gammainc

        kernel: Any = self.kernel
        if type(kernel) is Histogram:
            return np.interp(
                lags, np.ravel(kernel.edges), np.append(0, np.cumsum(kernel.weights)) / kernel.weights.sum()
            )
        if type(kernel) is Gamma:
            return gammainc(kernel.shape.item(), kernel.rate.item() * lags)
        return np.ravel(jax.device_put(kernel).cdf(padded(lags, padded_length(len(lags)), 0)))[: len(lags)]


class Move(NamedTuple):
    """Two kernels that lie this `length` apart in one parameter."""

    up: Response
    down: Response
    length: float


def _fades(stretches: Stretches, decay: float) -> tuple[np.ndarray, np.ndarray]:
    """Over each stretch; and whether its path goes on after it."""
    return np.exp(-decay * (stretches.ends - stretches.begins)), np.diff(stretches.paths, append=-1) == 0


def _after_each(stretches: Stretches, steps: np.ndarray, decay: float) -> np.ndarray:
    """The children of an event at each stretch's end."""
    fades, goes_on = _fades(stretches, decay)
    from_its_begin = accumulate((fades * goes_on)[::-1], (steps * (1 - fades))[::-1])[::-1]
    return np.roll(from_its_begin, -1) * goes_on


@cached_jit(compiler_options=for_the_engine)
@standard_promotion
def _terms(kernel: Kernel, nodes: Nodes | None) -> tuple[Array, Array]:
    part = Part(jnp.ones((1, 1)), kernel.map_pairs(lambda x, tail: x.reshape(1, 1, *tail)))
    masses, decays = exponential_terms(part) if nodes is None else terms_on(part, nodes)
    return masses.ravel(), decays.ravel()
