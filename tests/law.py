"""The stationary law of the counts in a window, from the generating functional, with no sampling.

It is the reference for the samplers, so it shares no arithmetic with them: it reads a model's parameters and
does the rest in NumPy and SciPy, in float64.

Let 1 - u_i(s) be E Π_j z_j^(N_j) for one cluster whose root has type i and lies s before the window's end T.
With w_i(s) = Σ_j h̄_ij ∫_0^s f_ij(s - r) u_j(r) dr,

    1 - u_i(s) = (z_i if s ≤ T else 1) · exp(-w_i(s))        log E Π_j z_j^(N_j) = -Σ_i λ0_i ∫_0^∞ u_i(s) ds.

u is taken as piecewise linear on a graded mesh, which needs only distribution functions, so a density may be
singular or jump. The mesh is refined until extrapolations from successive meshes agree.
"""

from typing import NamedTuple

import numpy as np
from scipy import integrate, stats

_TOLERANCE = 3e-5
"""The most by which a probability may differ between the last two extrapolations."""
_FEWEST_EXPECTED = 20


class Law(NamedTuple):
    total_pmf: np.ndarray
    """P(Σ_j N_j = k), up to a k beyond which less than 1e-7 is left."""
    empty_by_type: np.ndarray
    """P(N_j = 0)."""


def count_law(model, horizon, cdf=None) -> Law:
    """The law of a stationary path's counts on [0, horizon].

    `cdf(t)` stands in for a kernel that is not built in. It gets t of shape (n, 1, 1), and its result must
    broadcast to (n, d, d).
    """
    problem = _Problem(model, float(horizon), cdf)
    length = 2 ** int(np.ceil(np.log2(3 * problem.rates.sum() * horizon + 16)))
    # The FFT folds the tail back on to the head, so the last entries have to be negligible.
    while np.abs((coarse := problem.probabilities(length, 1))[length * 7 // 8 : length]).sum() > 1e-7:
        length *= 2
    previous = np.inf
    for refinement in (2, 4, 8, 16, 32):
        fine = problem.probabilities(length, refinement)
        extrapolated = (4 * fine - coarse) / 3
        if np.abs(extrapolated - previous).max() < _TOLERANCE:
            return Law(*np.split(np.clip(extrapolated, 0, 1), [length]))
        coarse, previous = fine, extrapolated
    raise RuntimeError("The law of the counts did not converge.")


def law_p_value(counts, law: Law) -> float:
    """The p-value that the rows of `counts`, of shape (n, d), are independent draws from `law`.

    It joins a chi-square test of the total and a binomial test of each type's empty paths, by Bonferroni.
    """
    counts = np.asarray(counts)
    assert counts.ndim == 2 and counts.shape[1] == len(law.empty_by_type), counts.shape
    n, length = len(counts), len(law.total_pmf)
    observed = np.bincount(np.minimum(counts.sum(1), length - 1), minlength=length)
    expected = n * law.total_pmf / law.total_pmf.sum()
    starts = _pooled_cells(expected)
    assert len(starts) > 1, f"{n} paths are too few to test this law."
    p_values = [stats.chisquare(np.add.reduceat(observed, starts), np.add.reduceat(expected, starts)).pvalue]
    for empty, probability in zip((counts == 0).sum(0), law.empty_by_type, strict=True):
        p_values.append(stats.binomtest(int(empty), n, probability).pvalue)
    return float(np.minimum(len(p_values) * np.min(p_values), 1))


def _pooled_cells(expected):
    """Where cells start if each is to expect enough paths. What is left at the end joins the last cell."""
    ends, held = [0], 0.0
    for k, paths in enumerate(expected):
        held += paths
        if held >= _FEWEST_EXPECTED:
            ends.append(k + 1)
            held = 0.0
    return ends[:-1]


class _Problem:
    def __init__(self, model, horizon, cdf):
        self.horizon = horizon
        self.baseline, self.branching = _floats(model.baseline), _floats(model.branching)
        self.d = len(self.baseline)
        self.radius = np.abs(np.linalg.eigvals(self.branching)).max()
        assert self.radius < 1, f"A spectral radius of {self.radius} has no stationary law."
        self.rates = np.linalg.solve(np.eye(self.d) - self.branching.T, self.baseline)
        self.table = _Table(model.kernel, self.branching, horizon, cdf)

    def probabilities(self, length, refinement):
        """P(total = k) for k < length, then P(N_j = 0), on one mesh."""
        circle = np.exp(-2j * np.pi * np.arange(length // 2 + 1) / length)
        z = np.concatenate([np.tile(circle, (self.d, 1)), 1 - np.eye(self.d)], 1)
        window, ages = self._meshes(refinement)
        u, w = self._march(z, window, ages)
        inside, before = slice(len(window)), slice(len(window), None)

        # Under a heavy tail ∫u over the past converges far too slowly. But there ∫w is linear in ∫u, and
        # w - u is of second order: (I - h̄) ∫u = (what w inherits from the window) - ∫(w - u).
        remainder = np.trapezoid(w[before] - u[before], ages, axis=0)
        past = np.linalg.solve(np.eye(self.d) - self.branching, self._inherited(window, u[inside]) - remainder)
        generating = np.exp(-self.baseline @ (np.trapezoid(u[inside], window, axis=0) + past))
        return np.concatenate([np.fft.irfft(generating[: -self.d], length), generating[-self.d :].real])

    def _meshes(self, refinement):
        """Nodes for s in the window and for the age s - T: even in log s, and closer where delays fall."""
        t, cdf = self.table.times, self.table.mean_cdf
        shortest = max(min(t[np.searchsorted(cdf[:-1], 0.1)], self.horizon) / 2, 1e-7 * self.horizon)
        # The remainder beyond an age is about the chance to land in the window from there, times the tail.
        matters = (np.interp(t + self.horizon, t, cdf) - cdf) * (1 - cdf) > 1e-9
        oldest = 10 * t[matters].max(initial=self.horizon) / (1 - self.radius)
        cells = 2 * np.log1p(t / shortest) + 4 * cdf
        # Later generations echo the kernel's shape, for longer the nearer ρ is to 1.
        echoes = np.arange(1, min(2 / (1 - self.radius), 20))
        cells += 3 * sum(np.interp(t / 2 / generation, t, cdf) for generation in echoes)

        def mesh(end):
            total = np.interp(end, t, cells)
            return np.interp(np.linspace(0, total, refinement * int(total + 2) + 1), cells, t)

        return mesh(self.horizon), mesh(oldest)

    def _march(self, z, window, ages):
        """u and w at the nodes, `[node, type, z]`. The window's start is a node twice, as u jumps there."""
        s = np.concatenate([window, self.horizon + ages])
        u, w = np.zeros((2, len(s), *z.shape), complex)
        # u is a sum of ramps, one for each cell, and a step at 0. A cell of no width is a step too.
        rises = np.zeros_like(u)
        u[0] = rises[0] = 1 - z
        for k in range(1, len(s)):
            weights = self.table.cell_means(np.concatenate([s[k : k + 1], s[k] - s[: k + 1]]))
            earlier = weights[:k].transpose(1, 0, 2).reshape(self.d, -1)
            known = (earlier @ rises[:k].reshape(k * self.d, -1).view(float)).view(complex)
            marks = z if k < len(window) else 1
            u[k], w[k] = _solve_node(known - weights[k] @ u[k - 1], weights[k], marks, u[k - 1])
            rises[k] = u[k] - u[k - 1]
        return u, w

    def _inherited(self, window, u):
        """Σ_j h̄_ij ∫ u_j(r) P(delay_ij > T - r) dr over the window, by parts and Simpson's rule."""
        left = np.maximum(self.horizon - window, 0)
        ends, middles = self.table.at(left)[1], self.table.at((left[1:] + left[:-1]) / 2)[1]
        means = (ends[:-1] + 4 * middles + ends[1:]) / 6
        return ends[0] @ u[0] + np.einsum("cij,cjz->iz", means, np.diff(u, axis=0))


def _solve_node(known, own, marks, u):
    """The u with 1 - u = marks · exp(-w), where w = known + own @ u, by Newton's method; and that w."""
    for _ in range(50):
        generating = marks * np.exp(-known - own @ u)
        jacobians = np.eye(len(own)) - generating.T[:, :, None] * own
        step = np.linalg.solve(jacobians, (1 - generating - u).T[:, :, None])[:, :, 0].T
        u = u + step
        if np.abs(step).max() < 1e-6:
            return u, known + own @ u
    raise RuntimeError("Newton's method did not converge.")


class _Table:
    """h̄_ij P(delay_ij > t), linear between closely spaced times, with its integral; `[time, source, target]`."""

    def __init__(self, kernel, branching, horizon, cdf):
        self.branching = branching
        self.times = np.unique([0, *horizon * np.geomspace(1e-12, 1e16, 25_000), *_corners(kernel)])
        cdfs = np.zeros((len(self.times), *branching.shape))
        if cdf is not None:
            with np.errstate(divide="ignore"):
                cdfs[:] = np.where(branching > 0, cdf(self.times[:, None, None]), 0)
        else:
            for i, j in np.argwhere(branching > 0):
                cdfs[:, i, j] = pair_cdf(kernel, (i, j), self.times)
        # Without excitation there are no delays to resolve, and any mesh will do.
        used = branching > 0
        self.mean_cdf = cdfs[:, used].mean(1) if used.any() else np.minimum(self.times / horizon, 1)
        self.tail = branching * (1 - cdfs)
        self.integral = integrate.cumulative_trapezoid(self.tail, self.times, axis=0, initial=0)

    def at(self, t):
        """The tail and its integral from 0."""
        k = np.clip(np.searchsorted(self.times, t, "right") - 1, 0, len(self.times) - 2)
        gone, width = (t - self.times[k])[:, None, None], (self.times[k + 1] - self.times[k])[:, None, None]
        tail = self.tail[k] + (self.tail[k + 1] - self.tail[k]) * gone / width
        return tail, self.integral[k] + gone * (self.tail[k] + tail) / 2

    def cell_means(self, t):
        """The mean of h̄_ij P(delay_ij ≤ ·) between each two neighbours of the descending t."""
        tail, integral = self.at(t)
        width = t[:-1] - t[1:]
        # Over a narrow cell the difference of the integrals would cancel.
        wide = (width > 1e-5 * t[:-1])[:, None, None]
        means = (integral[:-1] - integral[1:]) / np.where(wide, width[:, None, None], 1)
        return self.branching - np.where(wide, means, (tail[:-1] + tail[1:]) / 2)


def pair_cdf(kernel, pair, t):
    """P(delay ≤ t) for one pair (source, target) of a built-in kernel."""

    def number(name):
        return _of_pair(getattr(kernel, name), pair)

    def vector(name):
        return _of_pair(getattr(kernel, name), pair, vector=True)

    def mixed(component_cdf):
        weights = vector("weights")
        return sum(weights[k] * component_cdf(k) for k in np.flatnonzero(weights)) / weights.sum()

    match type(kernel).__name__:
        case "Exponential":
            return stats.expon.cdf(t * number("decay"))
        case "ExponentialMixture":
            weights, decays = np.broadcast_arrays(vector("weights"), vector("decays"))
            return stats.expon.cdf(t[:, None] * decays[weights > 0]) @ weights[weights > 0] / weights.sum()
        case "Gamma":
            return stats.gamma.cdf(t * number("rate"), number("shape"))
        case "PowerLaw" if number("taper") == np.inf:
            return stats.lomax.cdf(t / number("scale"), number("exponent") - 1)
        case "PowerLaw":
            return _tapered_cdf(t, number("exponent"), number("scale"), number("taper"))
        case "Histogram":
            edges = vector("edges")
            return mixed(lambda k: np.interp(t, edges[k : k + 2], [0, 1]))
        case "Mixture":
            return mixed(lambda k: pair_cdf(kernel.kernels[k], pair, t))
    raise TypeError(f"{type(kernel).__name__} is not built in; pass its distribution function as cdf=.")


def _tapered_cdf(t, exponent, scale, taper):
    """By quadrature in x = log(1 + t / scale)."""
    x = np.linspace(0, np.log1p((50 + 3 * max(-exponent, 0)) * taper / scale), 50_001)
    log_density = (1 - exponent) * x - np.expm1(x) * scale / taper
    mass = integrate.cumulative_simpson(np.exp(log_density - log_density.max()), x=x, initial=0)
    return np.interp(np.log1p(t / scale), x, mass / mass[-1])


def _corners(kernel):
    """The times at which a density jumps."""
    if type(kernel).__name__ == "Mixture":
        return [corner for part in kernel.kernels for corner in _corners(part)]
    edges = _floats(kernel.edges).ravel() if type(kernel).__name__ == "Histogram" else []
    return [edge for edge in edges if 0 < edge < np.inf]


def _of_pair(value, pair, vector=False):
    value = _floats(value)
    value = value.reshape((1,) * (2 + vector - value.ndim) + value.shape)
    return value[pair[0] % value.shape[0], pair[1] % value.shape[1]]


def _floats(value):
    return np.asarray(value, np.float64)
