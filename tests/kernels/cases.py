"""Rows of parameters for each family. A family's rows are the pairs of one kernel, so they compile once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxhawkes.kernels import Exponential, ExponentialMixture, Gamma, Histogram, Mixture, PowerLaw
from tests.kernels import reference

inf, nan = np.inf, np.nan


class Family(NamedTuple):
    build: Callable
    law: Callable
    rows: list
    """(parameters, η, age). The first row is ordinary enough to show planted errors."""

    exact_share: bool = True
    """Whether `share_later_than` is the survival function, as opposed to a bound of it."""

    def kernel(self):
        return self.build(*(np.array(column, float) for column in zip(*(r[0] for r in self.rows), strict=True)))

    def laws(self):
        return [self.law(*row[0]) for row in self.rows]

    def etas(self):
        return np.array([row[1] for row in self.rows], float)

    def ages(self):
        return np.array([row[2] for row in self.rows], float)


def nested_mixture(weights, decay, other_decay):
    inner = Mixture([1.0, 3.0], [Exponential(decay), ExponentialMixture([1.0, 1.0], [4.0, 9.0])])
    return Mixture(weights, [inner, Exponential(other_decay)])


def nested_mixture_law(weights, decay, other_decay):
    inner = reference.exponential_mixture([2, 3, 3], [decay, 4, 9])
    return reference.Mixture(weights, [inner, reference.Gamma(1, other_decay)])


FAMILIES = {
    "exponential": Family(
        Exponential, lambda decay: reference.Gamma(1, decay), [((2,), 1, 0.7), ((1e-6,), -3e-6, 2e7)]
    ),
    "exponential_mixture": Family(
        ExponentialMixture,
        reference.exponential_mixture,
        [
            (([3, 1, 2], [9, 0.5, 2]), 0.25, 1.5),
            (([0, 1, 1], [nan, 1e6, 1e-3]), -0.01, 5e3),
            (([1, 1, 0], [3, 5, 0.1]), 2, 0),
            (([1, 1, -0.24], [1, 0.2, 5]), 0.125, 0.5),
            (([33, -32, 0], [1, 33 / 32, nan]), -2, 6),
            (([3, -3, 1], [1024, 2048, 3072]), 512, 1e-3),
        ],
    ),
    "gamma": Family(
        Gamma,
        reference.Gamma,
        [
            ((2.5, 2), 1, 1.5),
            ((1e-3, 1), 0.5, 0),
            ((0.4, 1e6), -1e6, 2e-6),
            ((1, 1e-6), 5e-7, 5e5),
            ((40, 3), 1, 20),
            ((1e6, 1024), 2**-7, 977),
        ],
        exact_share=False,
    ),
    "power_law": Family(
        PowerLaw,
        reference.PowerLaw,
        [
            ((3.5, 2), -1, 3),
            ((1.02, 1), -1e-6, 1e9),
            ((1.5, 1e-6), 0, 1),
            ((2.25, 1e6), -1e-9, 0),
            ((200, 1), -50, 0.1),
        ],
    ),
    "tapered_power_law": Family(
        PowerLaw,
        reference.PowerLaw,
        [
            ((1.5, 0.5, 4), 0.1875, 3),
            ((0.5, 1e-9, 1), 0.5, 2),
            ((1, 1e-6, 1024), -1, 1),
            ((0.9, 1e3, 1), 0.75, 30),
            ((2.5, 1, 16), 1 / 16, 100),
            ((3, 1e-9, 1), 0.5, 1e-6),
            ((0, 1, 1), -3, 0),
            ((-3, 0.1, 2), 0.25, 20),
            ((-12, 13, 1), 0.125, 2),
            ((2.5, 1, inf), -0.5, 10),
            ((1.02, 1, inf), 0, 5),
        ],
    ),
    "histogram": Family(
        Histogram,
        reference.histogram,
        [
            (([0, 0.5, 2, 3], [4, 1, 2]), 1, 1),
            (([1, 2, 4, 900], [1, 3, 0]), 20, 2),
            (([0, 1e-6, 1, 50], [0, 1, 1]), -30, 0),
            (([2, 3, 4, 5], [1, 0, 1]), 0, 3.5),
        ],
    ),
    "mixture": Family(
        nested_mixture,
        nested_mixture_law,
        [(([2, 1], 1.5, 0.75), 0.5, 0.5), (([1, 0], 0.5, nan), 0.25, 4), (([0, 5], -1, 0.5), -0.1, 3)],
    ),
}
