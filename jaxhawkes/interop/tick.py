"""Models from tick's simulators and fitted learners.

tick indexes `[target, source]`. Its objects are known by the names of their classes, so it is never imported.
"""

import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxhawkes.core.shapes import Nested
from jaxhawkes.errors import HawkesError, warn_caller
from jaxhawkes.interop.tick_baselines import read_baselines
from jaxhawkes.interop.tick_pairs import Pair, Place, assemble, exponentials, histogram, steps
from jaxhawkes.kernels import Inhibition, Kernel, PowerLaw
from jaxhawkes.profiles import Profile

Reader = Callable[[int, int], Pair | None]
"""The kernel at tick's index `[target, source]`, or `None` if it is zero."""

_N_BINS = 128
"""For a kernel that has to be approximated. A draw from a histogram costs time in proportion to its bins.

A linear time function gets one more for each level stretch.
"""

_MOST_BEYOND_SUPPORT = 0.05
"""If tick cuts off more of a power law than this share, a histogram is the closer stand-in."""

_ROUNDING = 1e-9
"""A smaller share of a kernel's mass at other delays earns no warning."""

_NEGLIGIBLE = 0.005
"""If no pair has more negative mass, the model stays linear. Unused amplitudes of a fit end near -1e-4 each."""

_LEARNERS = (
    *("HawkesExpKern", "HawkesSumExpKern", "HawkesADM4"),
    *("HawkesEM", "HawkesBasisKernels", "HawkesSumGaussians"),
)

_REFUSALS = {
    "SimuInhomogeneousPoisson": "it does not keep its time functions. Put them into SimuHawkes(baseline=...).",
    "HawkesCumulantMatching": "it estimates no kernel shapes. Choose a kernel, and use "
    "Hawkes(obj.baseline, obj.adjacency.T, kernel).",
    "HawkesConditionalLaw": "its estimates may hold marks, and are only values at points. Make each of "
    "obj.kernels a HawkesKernelTimeFunc in a SimuHawkes.",
    "ModelHawkes": "it is a loss and holds no fitted parameters. Put the coefficients into a SimuHawkes.",
    "HawkesKernel": "it is one kernel with no baseline. Put it into a SimuHawkes.",
}


def read_tick(obj: Any) -> tuple[np.ndarray, np.ndarray, Kernel, Inhibition | None, Profile | None]:
    """The parts of a tick object's model. Warns wherever the two differ."""
    if _is(obj, "SimuHawkesMulti"):
        obj = obj.hawkes_simu
    rates, reader = _contents(obj)
    baseline, profile = read_baselines(rates, getattr(obj, "period_length", None))
    pairs = {}
    for target, source in itertools.product(range(len(baseline)), repeat=2):
        try:
            pair = reader(target, source)
        except HawkesError as error:
            raise HawkesError(f"{_name_of((source, target))} {error}") from None
        if pair is not None:
            pairs[source, target] = pair
    negative = {place: pair.negative for place, pair in pairs.items() if pair.negative is not None}
    if any(pair.mass > _NEGLIGIBLE for pair in negative.values()):
        notes = (
            _moved_mass(pairs),
            _moved_mass(negative, "The negative part of "),
            _other_clipping(pairs, negative),
        )
    else:
        notes, negative = (_moved_mass(pairs), _clipped_mass(negative), None), {}
    warn_caller(" ".join(filter(None, notes)) or None)
    return baseline, *assemble(pairs, negative, len(baseline)), profile


def _is(obj: object, *names: str) -> bool:
    return any(kind.__name__ in names and kind.__module__.startswith("tick.") for kind in type(obj).__mro__)


def _name_of(place: Place) -> str:
    source, target = place
    return f"tick's kernel [{target}, {source}] (type {source} → type {target})"


def _contents(obj: Any) -> tuple[Iterable[object], Reader]:
    """Each type's baseline, as tick holds it, and the kernels."""
    if _is(obj, "SimuHawkes"):
        return obj.baseline, lambda i, j: _kernel_object(obj.kernels[i, j])
    if _is(obj, "SimuPoissonProcess"):
        return np.atleast_1d(obj.intensities), lambda i, j: None
    if _is(obj, *_LEARNERS):
        if not obj._fitted:
            raise HawkesError(f"obj is a {type(obj).__name__} that is not fitted; call obj.fit(events) first.")
        return obj.baseline, _fitted_kernels(obj)
    for name, reason in _REFUSALS.items():
        if _is(obj, name):
            raise HawkesError(f"obj is a {type(obj).__name__}; {reason}")
    shown = f"the class {obj.__name__}" if isinstance(obj, type) else f"a {type(obj).__name__}"
    raise HawkesError(
        f"obj is {shown}; from_tick takes one of tick's SimuHawkes simulators, or a fitted {', '.join(_LEARNERS)}."
    )


def _fitted_kernels(learner: Any) -> Reader:
    if _is(learner, "HawkesSumGaussians"):
        means, spread = learner.means_gaussians, learner.std_gaussian
        return lambda i, j: _gaussians(learner.amplitudes[i, j], means, spread)
    if _is(learner, "HawkesEM", "HawkesBasisKernels"):
        edges = np.asarray(learner.kernel_discretization, float)
        heights = learner.kernel if _is(learner, "HawkesEM") else learner.amplitudes @ learner.basis_kernels
        return lambda i, j: steps(edges, _finite("the value", heights[i, j]) * np.diff(edges))
    masses = np.atleast_3d(learner.adjacency)
    decays = np.asarray(learner.decay if _is(learner, "HawkesADM4") else learner.decays, float)
    decays = np.broadcast_to(decays if _is(learner, "HawkesSumExpKern") else decays[..., None], masses.shape)
    return lambda i, j: _exponentials(masses[i, j], decays[i, j])


def _finite(name: str, given: Nested) -> np.ndarray:
    values = np.atleast_1d(np.asarray(given, float))
    if not np.isfinite(values).all():
        raise HawkesError(f"has {name} {values[~np.isfinite(values)][0]}; it must be finite. Did the fit diverge?")
    return values


def _kernel_object(kernel: Any) -> Pair | None:
    if _is(kernel, "HawkesKernelExp"):
        return _exponentials(kernel.intensity, kernel.decay)
    if _is(kernel, "HawkesKernelSumExp"):
        return _exponentials(kernel.intensities, kernel.decays)
    if _is(kernel, "HawkesKernelPowerLaw"):
        return _power_law(kernel.multiplier, kernel.cutoff, kernel.exponent, kernel.get_support())
    if _is(kernel, "HawkesKernelTimeFunc"):
        return _time_function(kernel.time_function)
    if _is(kernel, "HawkesKernel") and kernel.is_zero():
        return None
    raise HawkesError(
        f"is a {type(kernel).__name__}; it must be a HawkesKernel0, HawkesKernelExp, HawkesKernelSumExp, "
        "HawkesKernelPowerLaw or HawkesKernelTimeFunc."
    )


def _exponentials(intensities: np.ndarray, decays: np.ndarray) -> Pair:
    """Σ intensity · decay · exp(-decay · t), so that tick's intensities are masses."""
    return exponentials(_finite("the intensity", intensities), np.atleast_1d(decays))


def _power_law(multiplier: float, cutoff: float, exponent: float, support: float) -> Pair | None:
    """multiplier · (cutoff + t)^(-exponent) for t < support.

    By default tick's support is 10^(5 / exponent) / multiplier - cutoff, which for a negative multiplier is none.
    """
    if not _finite("the multiplier", multiplier).any():
        return None
    if multiplier < 0:
        return Pair(0.0, PowerLaw, (), negative=_power_law(-multiplier, cutoff, exponent, support))
    if not (0 < cutoff < math.inf and math.isfinite(exponent)):
        raise HawkesError(
            f"has the cutoff {cutoff:g} and the exponent {exponent:g}; both must be finite, the cutoff positive."
        )
    if not support > 0 or (support == math.inf and exponent <= 1):
        raise HawkesError(
            f"has the support {support:g} and the exponent {exponent:g}, which leave it no positive, finite mass. "
            "Give HawkesKernelPowerLaw a positive, finite support."
        )
    growth, reach = 1 - exponent, math.log1p(support / cutoff)

    def cumulative(t: np.ndarray) -> np.ndarray:
        u = np.log1p(t / cutoff)
        return multiplier * cutoff**growth * (np.expm1(growth * u) / growth if growth else u)

    beyond = math.exp(min(growth, 0) * reach)
    if beyond > _MOST_BEYOND_SUPPORT:
        edges = cutoff * np.expm1(np.linspace(0, reach, _N_BINS + 1))
        return histogram(edges, cumulative, f"a power law that tick cuts off as early as t = {support:.4g}")
    # Keeping tick's mass, not its multiplier, keeps the spectral radius and the stationary rates.
    mass = float(cumulative(np.array(support)))
    reason = f"tick cuts this power law off at t = {support:.4g} and PowerLaw has no cut-off"
    return Pair(mass, PowerLaw, (np.array(exponent), np.array(cutoff)), mass * beyond, reason)


def _time_function(function: Any) -> Pair | None:
    """A time function, which tick has resampled to a uniform grid and interpolates on that."""
    if function.get_border_value() != 0:
        raise HawkesError("is constant for ever, so its mass is infinite. Give it t_values and y_values.")
    values = function.get_sampled_y()
    if values is None or not _finite("the value", values).any():
        return None
    knots = function.get_t0() + function.get_dt() * np.arange(len(values))
    left, right = np.array(values[:-1]), np.array(values[1:])
    if function.get_inter_mode() == function.InterMode_InterConstLeft:
        left = right
    elif function.get_inter_mode() == function.InterMode_InterConstRight:
        right = left
    slopes = (right - left) / function.get_dt()
    knots[-1] = _end_of_table(function, knots[-2], knots[-1])
    widths = np.diff(knots)
    sums = np.r_[0, np.cumsum(widths * (left + slopes * widths / 2))]

    def cumulative(t: np.ndarray) -> np.ndarray:
        cell = np.clip(np.searchsorted(knots, t, "right") - 1, 0, len(widths) - 1)
        step = t - knots[cell]
        return sums[cell] + step * (left[cell] + slopes[cell] * step / 2)

    # Each level stretch is one bin, and exact. On the slopes, widths ∝ |slope|^(-1/2) move the least mass.
    level = slopes == 0
    jumps = (level[1:] != level[:-1]) | (level[1:] & (left[1:] != left[:-1]))
    edges = knots[np.r_[True, jumps, True]]
    if not level.all():
        need = np.r_[0, np.cumsum(np.sqrt(np.abs(slopes)) * widths)]
        edges = np.r_[edges, np.interp(np.linspace(0, need[-1], _N_BINS + 1)[1:-1], need, knots)]
    return histogram(np.unique(edges), cumulative, "a table with linear interpolation")


def _end_of_table(function: Any, low: float, high: float) -> float:
    """The last time that the user gave. The grid may run past it, and only the values tell where it was."""
    start = low
    for _ in range(30):
        middle = (low + high) / 2
        # A line may cross 0 at one point, but not at two.
        goes_on = function.value(middle) != 0 or function.value((middle + high) / 2) != 0
        low, high = (middle, high) if goes_on else (low, middle)
    return start if low == start else high


def _gaussians(amplitudes: np.ndarray, means: np.ndarray, spread: float) -> Pair:
    """Normal densities at positive delays. tick's own norms also count their mass below 0."""
    amplitudes = _finite("the amplitude", amplitudes)
    erf = np.vectorize(math.erf)

    def cumulative(t: np.ndarray) -> np.ndarray:
        return erf((t[..., None] - means) / (spread * math.sqrt(2))) @ amplitudes / 2

    return histogram(np.linspace(0, means[-1] + 7 * spread, _N_BINS + 1), cumulative, "a sum of Gaussians")


def _moved_mass(pairs: dict[Place, Pair], part: str = "") -> str | None:
    inexact = {place: pair for place, pair in pairs.items() if pair.moved > _ROUNDING * pair.mass > 0}
    if not inexact:
        return None
    place, worst = max(inexact.items(), key=lambda item: item[1].moved)
    others = f" Of the {len(inexact)} kernels that differ, it differs most." if len(inexact) > 1 else ""
    return (
        f"{part}{_name_of(place)} is not kept exactly: {worst.reason}. Its mass is {worst.mass:.6g}, of which "
        f"{worst.moved:.3g} ({100 * worst.moved / worst.mass:.2g}%) lies at other delays.{others}"
    )


def _other_clipping(exciting: dict[Place, Pair], inhibiting: dict[Place, Pair]) -> str | None:
    """tick adds up a target's sources in their order, and clips at 0 after each."""
    last = {target: source for (source, target), pair in sorted(exciting.items()) if pair.mass > 0}
    for source, target in sorted(inhibiting):
        if last.get(target, -1) > source:
            return (
                "tick's simulator clips an intensity at 0 after each source, and this model only after all. "
                f"For type {target}, tick thus loses inhibition by type {source} before it adds the excitation "
                f"by type {last[target]}, so its paths have other rates than the model's."
            )
    return None


def _clipped_mass(negative: dict[Place, Pair]) -> str | None:
    clipped = {place: pair.mass for place, pair in negative.items() if pair.mass > _ROUNDING}
    if not clipped:
        return None
    place = max(clipped, key=clipped.__getitem__)
    others = f", and {sum(clipped.values()):.3g} in all from {len(clipped)} kernels" if len(clipped) > 1 else ""
    return f"{_name_of(place)} dips below 0. A negative mass of {clipped[place]:.3g} is clipped from it{others}."
