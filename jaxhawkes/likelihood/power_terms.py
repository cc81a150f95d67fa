"""A power law as a sum of exponentials, to a relative error below 10⁻⁹.

(1 + t / c)^(-p) is the mean of exp(-β t) when β c follows a gamma law of shape p. The trapezoidal rule in log β
turns that mean into a sum. All pairs share one grid of β, so the exponent and the scale enter only the weights,
and a taper adds 1 / taper to every decay. The grid's ends and its step each take a part of the allowed error.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxhawkes.kernels import Gamma, Kernel, Mixture, PowerLaw
from jaxhawkes.likelihood.terms import Part, Terms

_N_NODES = 127
_LOG_ERROR = math.log(2e-10)
_DEPTH = 70.0
"""The relative error holds until the density has fallen to exp(-70), or 10⁻³⁰, of its peak."""
_STILL = 1e-6
"""The decay that stands for the whole lower tail, over the grid's lowest."""


class _Grid(NamedTuple):
    """The decays exp(lowest + k · step)."""

    lowest: Any
    step: Any
    covers: Any
    """Whether the step is fine enough. It never is for an exponent of 0 or less, which has no such sum."""


def is_known_covered(kernel: Kernel, span: float) -> bool:
    """Whether every power law in a concrete kernel has its sum for delays up to `span`."""
    if type(kernel) is Mixture:
        return all(is_known_covered(part, span) for part in kernel.kernels)
    if type(kernel) is not PowerLaw:
        return True
    with np.errstate(all="ignore"):
        return bool(_grid(np, jax.tree.map(lambda x: np.asarray(x, np.float64), kernel), span).covers)


def power_terms(part: Part, span: Array) -> tuple[Terms, Array]:
    """The terms for delays up to `span`, and whether they meet the error."""
    kernel = part.kernel
    assert isinstance(kernel, PowerLaw)
    lowest, step, covers = _grid(jnp, *jax.lax.stop_gradient((kernel, span)))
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
    return Terms(peak[..., None] * weights / decays, decays), covers


def _grid(numpy: Any, kernel: PowerLaw, span: Any) -> _Grid:
    p, scale = numpy.where(kernel.exponent > 0, kernel.exponent, 1), kernel.scale
    if not kernel.is_untapered:
        span = numpy.minimum(span, _DEPTH * kernel.taper)
    log_reach = numpy.minimum(numpy.log1p(span / scale), _DEPTH / p)
    # The tail's two terms err by (β (c + t))^(p + 2) / Γ(p + 2) at most, and by (β c)^(p + 2) / Γ(p) in their sum.
    log_gamma = _log_abs_gamma(numpy, p + 2, 0) - numpy.log(p * (p + 1))
    lowest = ((_LOG_ERROR + numpy.minimum(log_gamma, log_gamma + numpy.log(p))) / (p + 2) - log_reach) - numpy.log(
        scale
    )
    # Chernoff's bound on the gamma law's upper tail.
    highest = numpy.log((p - _LOG_ERROR + numpy.sqrt(-2 * _LOG_ERROR * p)) / scale)
    step = (highest.max() - lowest.min()) / (_N_NODES - 1)
    # By Poisson's summation formula, the rule errs by 2 |Γ(p + 2πi / step)| / Γ(p).
    log_error = _log_abs_gamma(numpy, p, 2 * np.pi / step) - log_gamma
    return _Grid(lowest.min(), step, ((log_error < _LOG_ERROR) & (kernel.exponent > 0)).all())


def _log_abs_gamma(numpy: Any, x: Any, y: Any) -> Any:
    """log |Γ(x + iy)| by Stirling's formula, which is good enough for a bound where |x + iy| ≥ 2."""
    return (x - 0.5) * numpy.log(numpy.hypot(x, y)) - y * numpy.arctan2(y, x) - x + math.log(2 * math.pi) / 2
