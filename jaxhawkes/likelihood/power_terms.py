"""A power law as a sum of exponentials, to a relative error below 10⁻⁹.

(1 + t / c)^(-p) is the mean of exp(-β t) when β c follows a gamma law of shape p. The trapezoidal rule in log β
turns that mean into a sum. All pairs share one grid of β, so the exponent and the scale enter only the weights,
and a taper adds 1 / taper to every decay. The grid's ends and its step each take a part of the allowed error.
"""

import math
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.core.shapes import Numbers
from jaxhawkes.kernels import Gamma, Kernel, Mixture, PowerLaw
from jaxhawkes.likelihood.terms import Part, Terms

N_TERMS = 128
_N_NODES = N_TERMS - 1
_LOG_ERROR = math.log(2e-10)
_ROUGH_LOG_ERROR = math.log(1e-3)
_STEPS = 2 ** -np.arange(0, 6, 1 / 8)
_DEPTH = 70.0
"""The relative error holds until the density has fallen to exp(-70), or 10⁻³⁰, of its peak."""
_STILL = 1e-6
"""The decay that stands for the whole lower tail, over the grid's lowest."""


class Nodes(NamedTuple):
    """The decays exp(lowest + k · step)."""

    lowest: Numbers
    step: Numbers
    n_terms: Numbers
    """So many of the terms are needed."""


def is_known_covered(kernel: Kernel, span: float) -> bool:
    """Whether every power law in a concrete kernel has its sum for delays up to `span`."""
    if type(kernel) is Mixture:
        return all(is_known_covered(part, span) for part in kernel.kernels)
    if type(kernel) is not PowerLaw:
        return True
    with np.errstate(all="ignore"):
        return bool(_grid(np, jax.tree.map(lambda x: np.asarray(x, np.float64), kernel), span)[1])


def fewest_nodes(kernel: PowerLaw, span: float, rough: bool = False) -> Nodes | None:
    """For a kernel in NumPy's arrays, or None if it has no sum.

    They are multiples of one of a few steps, so that even a rough sum is smooth in the parameters.
    """
    log_error = _ROUGH_LOG_ERROR if rough else _LOG_ERROR
    with np.errstate(all="ignore"):
        lowest, highest = _ends(np, kernel, span, log_error)
        if not (np.isfinite(highest - lowest) and (kernel.exponent > 0).all()):
            return None
        fine = _log_rule_error(np, np.ravel(kernel.exponent), _STEPS[:, None]).max(1) < log_error
        step = _STEPS[fine.argmax()]
        first, last = np.floor(lowest / step), np.ceil(highest / step)
        if fine.any() and last - first < _N_NODES:
            return Nodes(np.asarray(first * step), np.asarray(step), np.asarray(last - first + 2, int))
        nodes, covers = _grid(np, kernel, span)
    return Nodes(*map(np.asarray, nodes)) if covers else None


def power_terms(part: Part, span: Array) -> tuple[Terms, Array]:
    """The terms for delays up to `span`, and whether they meet the error."""
    assert isinstance(part.kernel, PowerLaw)
    nodes, covers = _grid(jnp, *jax.lax.stop_gradient((part.kernel, span)))
    return terms_on(part, nodes), covers


def terms_on(part: Part, nodes: Nodes) -> Terms:
    kernel, (lowest, step, _) = part.kernel, nodes
    assert isinstance(kernel, PowerLaw)
    exponent, scale = jnp.where(kernel.exponent > 0, kernel.exponent, 1)[..., None], kernel.scale[..., None]
    decays = jnp.exp(lowest + step * jnp.arange(_N_NODES, dtype=step.dtype))
    weights = step * decays * scale * Gamma(exponent, 1.0).density(decays * scale)

    # Below the grid the weights are a geometric series. Two terms keep its sum and its mean decay.
    first, low = weights[..., :1], decays[0] * scale
    series = [jnp.exp(low) / jnp.expm1((exponent + power) * step) for power in range(3)]
    tail, moment = first * (series[0] - low * series[1]), first * (series[1] - low * series[2])
    weights = jnp.concatenate([tail - moment, first + moment, weights[..., 1:]], -1)
    decays = jnp.append(_STILL * decays[0], decays)[None, None]
    if not kernel.is_untapered:
        decays += 1 / kernel.taper[..., None]
    peak = part.branching * kernel.density(jnp.zeros((), step.dtype))
    return Terms(peak[..., None] * weights / decays, decays)


def _grid(numpy: ModuleType, kernel: PowerLaw, span: Numbers | float) -> tuple[Nodes, Array]:
    """All the nodes, and whether their step is fine enough. An exponent of 0 or less has no such sum."""
    lowest, highest = _ends(numpy, kernel, span, _LOG_ERROR)
    step, positive = (highest - lowest) / (_N_NODES - 1), kernel.exponent > 0
    fine = _log_rule_error(numpy, numpy.where(positive, kernel.exponent, 1), step) < _LOG_ERROR
    return Nodes(lowest, step, np.asarray(N_TERMS)), (fine & positive).all()


def _ends(numpy: ModuleType, kernel: PowerLaw, span: Numbers | float, log_error: float) -> tuple[Array, Array]:
    """The logarithms of the least and the greatest decay."""
    p, scale = numpy.where(kernel.exponent > 0, kernel.exponent, 1), kernel.scale
    if not kernel.is_untapered:
        span = numpy.minimum(span, _DEPTH * kernel.taper)
    log_reach = numpy.minimum(numpy.log1p(span / scale), _DEPTH / p)
    # The tail's two terms err by (β (c + t))^(p + 2) / Γ(p + 2) at most, and by (β c)^(p + 2) / Γ(p) in their sum.
    log_gamma = _log_gamma(numpy, p)
    lowest = (log_error + numpy.minimum(log_gamma, log_gamma + numpy.log(p))) / (p + 2) - log_reach
    # Chernoff's bound on the gamma law's upper tail.
    highest = numpy.log(p - log_error + numpy.sqrt(-2 * log_error * p))
    return (lowest - numpy.log(scale)).min(), (highest - numpy.log(scale)).max()


def _log_rule_error(numpy: ModuleType, p: Numbers, step: Numbers) -> Array:
    """By Poisson's summation formula, the rule errs by 2 |Γ(p + 2πi / step)| / Γ(p)."""
    return _log_abs_gamma(numpy, p, 2 * np.pi / step) - _log_gamma(numpy, p)


def _log_gamma(numpy: ModuleType, p: Numbers) -> Array:
    return _log_abs_gamma(numpy, p + 2, 0) - numpy.log(p * (p + 1))


def _log_abs_gamma(numpy: ModuleType, x: Numbers, y: Numbers | float) -> Array:
    """log |Γ(x + iy)| by Stirling's formula, which is good enough for a bound where |x + iy| ≥ 2."""
    return (x - 0.5) * numpy.log(numpy.hypot(x, y)) - y * numpy.arctan2(y, x) - x + math.log(2 * math.pi) / 2
