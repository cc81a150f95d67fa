"""The law of the counts in a window, from the generating functional, with no sampling.

It is the reference for the samplers, so it shares no arithmetic with them: it reads a model's parameters and
does the rest in NumPy and SciPy, in float64.

Let 1 - u_i(s) be E Π_j z_j^(N_j) for one cluster whose root has type i and lies s before the window's end T.
With w_i(s) = Σ_j h̄_ij ∫_0^s f_ij(s - r) u_j(r) dr,

    1 - u_i(s) = (z_i if s ≤ T else 1) · E exp(-κ_i w_i(s))
    log E Π_j z_j^(N_j) = -Σ_i λ0_i ∫_0^∞ profile_i(T - s) u_i(s) ds.

u is taken as piecewise linear on a graded mesh, which needs only distribution functions, so a density may be
singular or jump. The mesh is refined until extrapolations from successive meshes agree.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import integrate, stats

from tests.law_parts import Impacts, Swing, corners, floats, pair_cdf

_TOLERANCE = 3e-5
"""The most by which a probability may differ between the last two extrapolations."""
_FEWEST_EXPECTED = 20
_FOLDED = 1e-4
"""The FFT folds the tail back on to the head. With marks it may be heavy, and is damped by this factor."""
_LONGEST_WITH_MARKS = 64


class Law(NamedTuple):
    total_pmf: np.ndarray
    """P(Σ_j N_j = k). The last entry holds the tail, which without marks is below 1e-7."""
    empty_by_type: np.ndarray
    """P(N_j = 0)."""


def count_law(model, horizon, cdf=None, **options) -> Law:
    """The law of a path's counts on [0, horizon]; by default, of a stationary one.

    `cdf(t)` stands in for a kernel that is not built in. It gets t of shape (n, 1, 1), and its result must
    broadcast to (n, d, d). The options are:

    - `impacts`: nodes and weights of the impact, for a law of marks that is not built in, whose marks in
      `past` are then given by their impacts;
    - `burn_in`: how long before the window the first immigrant may come;
    - `past`: given events, as (time, type, mark), whose children in the window count too;
    - `now`: the window's start on the clock of `past` and the profile.
    """
    problem = _Problem(model, float(horizon), cdf, **options)
    length = 2 ** int(np.ceil(np.log2(3 * problem.rates.sum() * horizon + 16)))
    longest = 2**12 if model.marks is None else _LONGEST_WITH_MARKS
    coarse = problem.probabilities(length, 1)
    while length < longest and np.abs(coarse[length * 7 // 8 : length]).sum() > 1e-7:
        length *= 2
        coarse = problem.probabilities(length, 1)
    previous = np.inf
    for refinement in (2, 4, 8, 16, 32):
        fine = problem.probabilities(length, refinement)
        extrapolated = (4 * fine - coarse) / 3
        if np.abs(extrapolated - previous).max() < _TOLERANCE:
            return Law(*np.split(np.clip(extrapolated, 0, 1), [length]))
        coarse, previous = fine, extrapolated
    raise RuntimeError("The law of the counts did not converge.")


def no_event_probability(model, horizon, *, mesh_of=None, **options) -> float:
    """P(no event in [0, horizon]), to about 1e-5. It takes the options of `count_law`.

    On the mesh of one model, `mesh_of`, it is smooth in the parameters, so that differences are as accurate.
    """
    return _no_event(model, _Problem(mesh_of or model, float(horizon), **options), options)


def no_event_gradient(model, horizon, **options):
    """The gradient of `no_event_probability`, shaped like the model, by central differences in float64.

    A parameter of 0 or infinity gets 0.
    """
    leaves, structure = jax.tree.flatten(model)
    leaves, centre = [floats(leaf).copy() for leaf in leaves], _Problem(model, float(horizon), **options)
    gradients = [np.zeros_like(leaf) for leaf in leaves]
    for leaf, gradient in zip(leaves, gradients, strict=True):
        for index, value in np.ndenumerate(leaf.copy()):
            if 0 < abs(value) < np.inf:
                for step in (1e-3 * value, -1e-3 * value):
                    leaf[index] = value + step
                    gradient[index] += _no_event(structure.unflatten(leaves), centre, options) / step / 2
                leaf[index] = value
    return structure.unflatten(gradients)


def mean_counts(model, horizon, **options) -> np.ndarray:
    """E N_j, from the generating function by a complex step. It takes the options of `count_law`."""
    problem, step = _Problem(model, float(horizon), **options), 1e-20
    return problem.extrapolated(1 + 1j * step * np.eye(problem.d), problem).imag / step


def _no_event(model, mesh, options):
    problem = _Problem(model, mesh.horizon, **options)
    return float(problem.extrapolated(np.zeros((problem.d, 1), complex), mesh)[0].real)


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
    def __init__(self, model, horizon, cdf=None, impacts=None, burn_in=np.inf, past=(), now=0.0):
        self.horizon, self.burn_in, self.past, self.now = horizon, burn_in, past, now
        self.baseline, self.branching = floats(model.baseline), floats(model.branching)
        self.d, self.marked = len(self.baseline), model.marks is not None
        self.radius = np.abs(np.linalg.eigvals(self.branching)).max()
        assert self.radius < 1, f"A spectral radius of {self.radius} has no stationary law."
        self.impacts, self.swing = Impacts(model.marks, self.d, impacts), Swing(model.profile)
        self.rates = np.linalg.solve(np.eye(self.d) - self.branching.T, self.baseline * self.swing.mean)
        self.table = _Table(model.kernel, self.branching, horizon, cdf)

    def probabilities(self, length, refinement):
        """P(total = k) for k < length, then P(N_j = 0), on one mesh."""
        radius = _FOLDED ** (1 / length) if self.marked else 1.0
        circle = radius * np.exp(-2j * np.pi * np.arange(length // 2 + 1) / length)
        z = np.concatenate([np.tile(circle, (self.d, 1)), 1 - np.eye(self.d)], 1)
        generating = self._generating(z, *self._meshes(refinement))
        head = (np.fft.irfft(generating[: -self.d], length) / radius ** np.arange(length))[:-1]
        return np.r_[head, 1 - head.sum(), generating[-self.d :].real]

    def extrapolated(self, z, mesh):
        """The generating function, from two fixed meshes of the problem `mesh`."""
        coarse, fine = (self._generating(z, *mesh._meshes(refinement)) for refinement in (2, 4))
        return (4 * fine - coarse) / 3

    def _generating(self, z, window, ages):
        """E Π_j z_j^(N_j) for each column of z."""
        u, w = self._march(z, window, ages)
        inside, before, endless = slice(len(window)), slice(len(window), None), self.burn_in == np.inf
        if endless:
            # Under a heavy tail ∫u over the past converges far too slowly. But there ∫w is linear in ∫u, and
            # w - u is of higher order: (I - h̄) ∫u = (what w inherits from the window) - ∫(w - u).
            remainder = np.trapezoid(w[before] - u[before], ages, axis=0)
            past = np.linalg.solve(np.eye(self.d) - self.branching, self._inherited(window, u[inside]) - remainder)
        else:
            past = np.trapezoid(u[before], ages, axis=0)
        level = self.swing.mean[:, None] * (np.trapezoid(u[inside], window, axis=0) + past)
        swing = self.swing.against(self.now + np.r_[self.horizon - window, -ages], u, endless)
        given = sum(
            self.impacts.of_mark(kind, mark) * self._from_window(self.now - time, window, u[inside])[kind]
            for time, kind, mark in self.past
        )
        return np.exp(-self.baseline @ (level + swing) - given)

    def _from_window(self, age, window, u):
        """The part of w(T + age) that comes from children in the window."""
        s = self.horizon + age
        weights = self.table.cell_means(np.r_[s, np.maximum(s - window, age), age])
        return np.einsum("cij,cjz->iz", weights, np.diff(u, axis=0, prepend=0, append=0))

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

        return mesh(self.horizon), mesh(oldest if self.burn_in == np.inf else self.burn_in)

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
            own = z if k < len(window) else 1
            u[k], w[k] = _solve_node(known - weights[k] @ u[k - 1], weights[k], own, u[k - 1], self.impacts)
            rises[k] = u[k] - u[k - 1]
        return u, w

    def _inherited(self, window, u):
        """Σ_j h̄_ij ∫ u_j(r) P(delay_ij > T - r) dr over the window, by parts and Simpson's rule."""
        left = np.maximum(self.horizon - window, 0)
        ends, middles = self.table.at(left)[1], self.table.at((left[1:] + left[:-1]) / 2)[1]
        means = (ends[:-1] + 4 * middles + ends[1:]) / 6
        return ends[0] @ u[0] + np.einsum("cij,cjz->iz", means, np.diff(u, axis=0))


def _solve_node(known, own, z, u, impacts):
    """The u with 1 - u = z · E exp(-κw), where w = known + own @ u, by Newton's method; and that w."""
    for _ in range(50):
        reached, slope = z * impacts.transform(known + own @ u)
        jacobians = np.eye(len(own)) - slope.T[:, :, None] * own
        step = np.linalg.solve(jacobians, (1 - z + reached - u).T[:, :, None])[:, :, 0].T
        u = u + step
        if np.abs(step).max() < 1e-6:
            return u, known + own @ u
    raise RuntimeError("Newton's method did not converge.")


class _Table:
    """h̄_ij P(delay_ij > t), linear between closely spaced times, with its integral; `[time, source, target]`."""

    def __init__(self, kernel, branching, horizon, cdf):
        self.branching = branching
        self.times = np.unique([0, *horizon * np.geomspace(1e-12, 1e16, 25_000), *corners(kernel)])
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
