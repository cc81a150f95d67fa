"""The likelihood of counts by step, whose cost does not depend on how many events a step holds.

An event lies anywhere in its step, so the kernel's `cdf` gives the share of its children in that step and in each
later one. A step's mean given the earlier steps follows by one convolution. Its count is negative binomial:
children within their parent's step add to the variance, and so does noise in reporting.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.backend.cache.programs import cached_jit
from jaxhawkes.backend.options import for_the_engine
from jaxhawkes.core.parameters import flat
from jaxhawkes.core.pytrees import standard_promotion
from jaxhawkes.kernels import Kernel
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.inputs import padded, padded_length
from jaxhawkes.likelihood.interface import Likelihood, Moving, Search, float64
from jaxhawkes.model import Hawkes

_NEAR_LAGS, _NEAR_NODES, _FAR_NODES = 32, 8, 2
"""Gauss's points for the parent's place in its step. The `cdf` is nearly a line at far lags."""
_OPENING_STEPS = 7
"""Their mean count is the level of an unseen past. A week of days evens out the reporting."""
_FIRST_NOISE, _NOISES = 0.2, (1e-5, 1e4)
_LEAST_GAIN = 2.7
"""In log-likelihood. Counts without noise gain so much from some once in 100."""
_LEAST_EXCESS = 1e-12
_MOST_WITHIN, _WALL = 0.45, 1e4
"""Children in their parent's step scale its mean just as the baseline and the branching do. So a search pays this
much for the square of the share of them that is too great."""
_MOST_ROUNDS = 6
_FEWEST_STEPS = 256
"""Of a compiled program."""


class _Means(NamedTuple):
    """Each is `[path, step, type]`."""

    means: np.ndarray
    immigrants: np.ndarray
    factors: np.ndarray
    """Of the branching."""
    excitation: np.ndarray
    """The children that earlier steps and the step itself would have there, at a factor of 1."""
    within: np.ndarray
    """An event's children of its own type in its own step."""


class StepLikelihood(Likelihood):
    """For data with `weights`. The pieces of a path that lost some spans are joined again."""

    def __init__(self, model: Hawkes, data: Data, length: int = 0) -> None:
        super().__init__(model, data, length)
        assert data.weights is not None
        (begins, ends, phases), step = map(np.asarray, data.windows), data.step
        owners = np.arange(data.n_paths) if data.owners is None else data.owners
        firsts = np.floor(begins / step + 1e-6)
        zeros, self.phases = np.zeros((2, owners.max() + 1))
        zeros[owners[begins < ends]], self.phases[owners] = (begins - firsts * step)[begins < ends], phases
        lasts = np.maximum((ends - zeros[owners]) / step, firsts)
        numbers = np.arange(math.ceil(lasts.max() - 1e-6))
        self._opens, self._seen = zeros[:, None] + step * numbers, np.zeros((len(zeros), len(numbers), 1))
        """`_seen` is the share of each step that counts."""
        for owner, first, last in zip(owners, firsts.astype(int), lasts, strict=True):
            self._seen[owner, first : math.ceil(last), 0] += np.minimum(last - numbers[first : math.ceil(last)], 1)
        self._seen, paths = self._seen.round(6), owners[data.paths]
        self._cells = paths, ((data.times - zeros[paths]) // step).astype(int).clip(0, numbers[-1]), data.types
        self._counts = np.zeros((*self._opens.shape, len(data.counts)))
        self._counts[self._cells] = data.weights
        self._n_lags = padded_length(len(numbers), _FEWEST_STEPS)
        self._spectrum = np.fft.rfft(self._counts, 2 * self._n_lags, axis=1)
        self._past = self._counts[:, :_OPENING_STEPS].mean((0, 1)) * data.running
        self._latest: tuple[object, np.ndarray] = None, np.zeros(0)
        """A kernel and its masses."""
        self._excess: float | np.ndarray = _FIRST_NOISE**2
        """The variance is mean + excess · mean². A search holds it, so that its score stays unbiased."""

    @property
    def size(self) -> float:
        return min(super().size, 10.0 * np.count_nonzero(self._seen) * len(self.data.counts))

    def table(self, model: Hawkes) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """For the steps that count: the counts and the means by `[row, type]`, the opening times and the paths."""
        rows = self._seen[..., 0] > 0
        means = (self._seen * self._parts(model).means)[rows]
        return self._counts[rows], means, self._opens[rows], np.nonzero(rows)[0]

    def variances(self, model: Hawkes) -> np.ndarray:
        """Of the counts of `table`."""
        means = self._seen * (parts := self._parts(model)).means
        variances = means + _excess_of(parts, self.data.noise) * means**2
        return variances[self._seen[..., 0] > 0]

    def immigrants_and_excitation(self, model: Hawkes) -> tuple[np.ndarray, np.ndarray]:
        """A mean of `table` is the first, plus the second times the factor of the branching."""
        parts, rows = self._parts(model), self._seen[..., 0] > 0
        return (self._seen * parts.immigrants)[rows], (self._seen * parts.excitation)[rows]

    def _parts(self, model: Hawkes) -> _Means:
        with float64():
            return self._forward(model := self._plain(model), self._masses(model))

    def value_and_grad(self, model: Hawkes, moving: Moving) -> tuple[float, Hawkes]:
        """The value is less that of means that equal the counts, which keeps it small."""
        masses, counts, excess = self._masses(model), self._counts, self._excess
        means, _, factors, excitation, _ = self._forward(model, masses)
        links, moves = masses * np.asarray(model.branching), jax.tree.unflatten(jax.tree.structure(model), moving)
        with np.errstate(all="ignore"):
            value = _deviance(counts, due := self._seen * means, excess)[self._seen[..., 0] > 0].sum()
            by_means = np.where(due > 0, (counts - due) / (due + excess * due**2), -1) * self._seen
            by_seeds = _solve(links[0] * factors[..., None, :], by_means)
        by_excitation = by_seeds * factors
        spectrum = np.einsum(
            "pfi,pfj->fij", self._spectrum.conj(), np.fft.rfft(by_excitation, 2 * self._n_lags, axis=1)
        )
        by_links = np.fft.irfft(spectrum, axis=0)[: self._n_lags]
        by_links[0] = np.einsum("pti,ptj->ij", means, by_excitation)
        later = np.cumsum(by_excitation.sum(0)[::-1], 0)[::-1]
        by_links[: len(later)] -= self._past[:, None] * later[:, None]
        by_branching = (by_links * masses).sum(0) + np.outer(self._past, later[0])
        slopes = self._rates(model, np.stack([by_seeds, by_seeds * excitation]))[1]
        kernel = jax.tree.map(np.zeros_like, model.kernel)
        if any(jax.tree.leaves(moves.kernel)):
            beyond, by_masses = np.maximum(masses[0] - _MOST_WITHIN, 0), by_links * model.branching
            value, by_masses[0] = (
                value + _WALL * (beyond**2).mean(),
                by_masses[0] - 2 * _WALL * beyond / beyond.size,
            )
            kernel = _masses_of(model.kernel, self.data.step, by_masses, True)[1]
        slopes = slopes._replace(branching=by_branching, kernel=kernel)
        return -float(value), slopes

    def refine(self, search: Search) -> bool:
        """The parameters and the noise in turn."""
        n_parameters, n = (
            np.count_nonzero(flat(search.units())),
            np.count_nonzero(self._seen) * len(self.data.counts),
        )
        for rounds in range(_MOST_ROUNDS):
            before, parts = self.data.noise, self._parts(search.model)
            noise = self.best_noise(search.model) * math.sqrt(n / max(n - n_parameters, n / 4))
            self.data, self._excess = self.data._replace(noise=noise), _excess_of(parts, noise)
            search.finish(self)
            if rounds and abs(noise - before) <= 0.02 * noise:
                break
        return True

    def best_noise(self, model: Hawkes) -> float:
        """The most likely one, or 0 unless that is clearly less likely."""
        noise, gain = self._most_likely(self._parts(model), 1.0)
        return noise if gain > _LEAST_GAIN else 0.0

    def shows_noise(self, model: Hawkes) -> bool:
        """Whether the excess variance grows with the mean's square, and not with the mean as that of clusters."""
        parts = self._parts(model)
        of_clusters = self._most_likely(parts, 1 / np.maximum(parts.means, 1e-3))[1]
        return self._most_likely(parts, 1.0)[1] > of_clusters + _LEAST_GAIN

    def _most_likely(self, parts: _Means, shape: float | np.ndarray) -> tuple[float, float]:
        """The x for which x² · shape is best added to the excess, and the log-likelihood that it gains."""
        from scipy.optimize import minimize_scalar

        if not np.isfinite(without := self._total(parts, least := _excess_of(parts, 0))):
            return 0.0, 0.0
        best = minimize_scalar(
            lambda x: -self._total(parts, least + math.exp(2 * x) * shape),
            bounds=np.log(_NOISES),
            options={"xatol": 1e-3},
        )
        return math.exp(best.x), -best.fun - without

    def _value(self, model: Hawkes) -> float:
        """With each event at a uniform time in its step, so that it has the scale of other likelihoods."""
        return self._total(parts := self._parts(model), _excess_of(parts, self.data.noise))

    def _residuals(self, model: Hawkes) -> np.ndarray:
        """The mean of those of each row's events."""
        means = (self._seen * self._parts(model).means)[self._cells]
        return np.where(self.data.counted, means / self._counts[self._cells], np.nan)

    def _immigrant_chances(self, model: Hawkes) -> np.ndarray:
        parts = self._parts(model)
        return parts.immigrants[self._cells] / parts.means[self._cells]

    @np.errstate(all="ignore")
    def _total(self, parts: _Means, excess: np.ndarray) -> float:
        from scipy.special import betaln, gammaln, xlogy

        counts, means, some = self._counts, self._seen * parts.means, np.maximum(self._counts, 1)
        terms = xlogy(counts, means * excess / self.data.step) - (counts + 1 / excess) * np.log1p(excess * means)
        return float(
            (terms + (counts > 0) * (gammaln(some) - betaln(some, 1 / excess)))[self._seen[..., 0] > 0].sum()
        )

    def _masses(self, model: Hawkes) -> np.ndarray:
        """`[lag, source, target]`: the share of an event's children that come so many steps later."""
        leaves, structure = jax.tree.flatten(model.kernel)
        if (kernel := (structure, *(leaf.tobytes() for leaf in leaves))) != self._latest[0]:
            nothing = np.zeros((self._n_lags, *model.branching.shape))
            self._latest = kernel, np.asarray(_masses_of(model.kernel, self.data.step, nothing, False)[0])
        return self._latest[1]

    def _forward(self, model: Hawkes, masses: np.ndarray) -> _Means:
        links, shape, n_steps = masses * np.asarray(model.branching), self._counts.shape, self._counts.shape[1]
        immigrants, factors = self._rates(model, np.zeros((2, *shape)))[0]
        spectrum = np.fft.rfft(links * (np.arange(len(links)) > 0)[:, None, None], 2 * self._n_lags, axis=0)
        earlier = np.fft.irfft(np.einsum("pfi,fij->pfj", self._spectrum, spectrum), axis=1)[:, :n_steps]
        earlier = np.maximum(earlier + self._past @ (model.branching - np.cumsum(links, 0)[:n_steps]), 0)
        with np.errstate(all="ignore"):
            means = _solve(links[0].T * factors[..., None], immigrants + factors * earlier)
        means = np.where(means >= 0, means, np.nan)  # The step's own children would explode.
        return _Means(means, immigrants, factors, earlier + means @ links[0], np.diag(links[0]) * factors)

    def _rates(self, model: Hawkes, weights: np.ndarray) -> tuple[Sequence[np.ndarray], Hawkes]:
        """Each step's immigrants and its mean factor of the branching; and the gradient of their weighted sum."""
        step, shape, model = self.data.step, self._counts.shape, model._replace(branching=None, kernel=None)
        if not model.varies:
            rates = np.broadcast_to(model.baseline * step, shape), np.ones(shape[-1])
            return rates, model._replace(baseline=weights[0].sum((0, 1)) * step)
        opens, n = (self._opens + self.phases[:, None]).ravel(), padded_length(self._opens.size, _FEWEST_STEPS)
        rows = np.pad(weights.reshape(2, len(opens), -1), ((0, 0), (0, n - len(opens)), (0, 0)))
        values, slopes = _rates_of(model, padded(opens, n, 0), step, rows)
        return list(np.asarray(values)[:, : len(opens)].reshape(2, *shape)), slopes


def _excess_of(parts: _Means, noise: float) -> np.ndarray:
    """Where each event has a children of its type within its step, the variance is mean / (1 - a)²."""
    return ((1 - parts.within) ** -2 - 1) / np.maximum(parts.means, 1e-3) + noise**2 + _LEAST_EXCESS


def _solve(within: np.ndarray, sums: np.ndarray) -> np.ndarray:
    """(I - within)⁻¹ · sums, along their last axes. NaN where that is singular."""
    if sums.shape[-1] == 1:
        return sums / (1 - within[..., 0])
    if not np.isfinite(within).all():
        return np.full(sums.shape, np.nan)
    return (np.linalg.inv(np.eye(sums.shape[-1]) - within) @ sums[..., None])[..., 0]


def _deviance(counts: np.ndarray, means: np.ndarray, excess: float | np.ndarray) -> np.ndarray:
    ratios = np.log1p(excess * (means - counts) / (1 + excess * counts))
    return (counts + 1 / excess) * ratios - np.where(counts > 0, counts * np.log(means / counts), 0)


@cached_jit(static_argnums=3, compiler_options=for_the_engine)
@standard_promotion
def _masses_of(kernel: Kernel, step: float, weights: Array, with_slopes: bool) -> tuple[Array, Kernel | None]:
    """`StepLikelihood._masses`, and the gradient of their sum with these weights."""
    n_lags, n_near = len(weights), min(len(weights), _NEAR_LAGS)
    rules = [np.polynomial.legendre.leggauss(n) for n in (_NEAR_NODES, _FAR_NODES)]
    lags = [np.arange(n_near).repeat(_NEAR_NODES), np.arange(n_near, n_lags).repeat(_FAR_NODES)]
    places, shares = (
        np.concatenate([np.resize(rule[k], len(own)) for rule, own in zip(rules, lags, strict=True)])
        for k in (0, 1)
    )
    delays = step * (np.concatenate(lags) + (1 + places) / 2)

    def masses(kernel: Kernel) -> Array:
        born = kernel.with_valid_pairs().cdf(delays[:, None, None]) * shares[:, None, None] / 2
        near, far = jnp.split(born, [len(lags[0])])
        near, far = (
            near.reshape(n_near, _NEAR_NODES, *born.shape[1:]),
            far.reshape(-1, _FAR_NODES, *born.shape[1:]),
        )
        sums = jnp.concatenate([near.sum(1), far.sum(1)])
        return jnp.broadcast_to(jnp.diff(sums, axis=0, prepend=0.0), weights.shape)

    if not with_slopes:
        return masses(kernel), None
    values, backward = jax.vjp(masses, kernel)
    return values, backward(weights)[0]


@cached_jit(compiler_options=for_the_engine)
@standard_promotion
def _rates_of(model: Hawkes, opens: Array, step: float, weights: Array) -> tuple[Array, Hawkes]:
    spans = jnp.arange(model.n_types), opens[:, None], opens[:, None] + step

    def rates(model: Hawkes) -> Array:
        return jnp.stack([model.immigrants.integral(*spans), model.branching_factors.integral(*spans) / step])

    values, backward = jax.vjp(rates, model)
    return values, backward(weights)[0]
