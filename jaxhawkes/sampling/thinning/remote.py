"""A bound on all that the far past of the dominating process can still do."""

import math

import jax.numpy as jnp
import numpy as np

from jaxhawkes.core.shapes import ByType, Scalar

_LOG_OF_FAILURE = -70 * math.log(2)
"""The chance that the far past exceeds its bound at one floor. A path tries fewer than 2⁶ floors."""


def log_remote_bound(immigrants: ByType, sizes: ByType, rate: Scalar, marked: bool) -> Scalar:
    """The log of a bound on S = Σ impact · exp(-rate · age), over the clusters that ended before an instant.

    `sizes` holds the mean size v_i of a cluster with a root of type i. The clusters end at Poisson times, at the
    rates μ_i of `immigrants`, and no event is younger than its cluster's end. So S ≤ Σ Z · exp(-rate · u), where a
    cluster has ended u ago and its impacts add up to Z, and E S ≤ m = Σ μ_i v_i / rate.

    Impacts may have no moment beyond the first, so with marks the bound is Markov's, m / chance. It is huge, but
    only its logarithm counts: the start looks back some 40 decay times further.

    Without marks it is Chernoff's. M_i = E exp(θ Z_i) is the least solution of M = exp(θ + H (M - 1)). As H v =
    v - 1, it lies below 1 + s v whenever θ ≤ log(1 + s v_i) - s (v_i - 1) for all i. By Campbell's formula and
    convexity, log E exp(θ S) ≤ Σ μ_i (M_i - 1) / rate ≤ s m. So S exceeds (s m - log chance) / θ with at most that
    chance, for any s whose θ is positive.
    """
    mean = (immigrants * sizes).sum() / rate
    markov = jnp.log(mean) - _LOG_OF_FAILURE
    if marked:
        return markov
    s = np.geomspace(2**-8, 2**6, 29).astype(sizes.dtype) / sizes.max() ** 2
    # θ = s - (x - log(1 + x)) at the greatest x = s v_i. Where that would cancel, x² / 2 bounds the bracket.
    x = s * sizes.max()
    theta = s - jnp.where(x < 0.1, x * x / 2, x - jnp.log1p(x))
    chernoff = jnp.where(theta > 0, (s * mean - _LOG_OF_FAILURE) / theta, jnp.inf).min()
    return jnp.minimum(markov, jnp.log(chernoff))
