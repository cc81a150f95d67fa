"""A kind of baseline that the package does not know, as a user would write it."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxhawkes as jh


class Wave(jh.Profile):
    height: jax.Array
    length: jax.Array
    phase: jax.Array

    def factor(self, t):
        return 1 + self.height * jnp.sin(2 * np.pi * t / self.length + self.phase)

    def bound(self):
        return 1 + abs(self.height)

    def antiderivative(self, t):
        return t - self.height * self.length / (2 * np.pi) * jnp.cos(2 * np.pi * t / self.length + self.phase)

    def period(self):
        return self.length
