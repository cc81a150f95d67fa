"""Paths of a model with inhibition, by thinning in the order of time.

`walk` takes one path from its start to the horizon, with one of two kinds of memory: `decaying` sums for
exponential kernels, or `listed` events for any others. The stationary start is `coupling` from the past, on the
`clusters` of the process that dominates. `host` and `traced` run walks for the public samplers.
"""

from jaxhawkes.sampling.thinning.requests import stationary_refusal
from jaxhawkes.sampling.thinning.samplers import prepare, sample, sample_counts
from jaxhawkes.sampling.thinning.tables import dominating

__all__ = ["dominating", "prepare", "sample", "sample_counts", "stationary_refusal"]
