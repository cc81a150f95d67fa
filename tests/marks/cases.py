"""A user's own law of marks, which several tests share."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxhawkes as jh


class LogNormal(jh.Marks):
    sigma: jax.Array

    def sample(self, key):
        return self.sigma * jax.random.normal(key)

    def impact(self, m):
        return jnp.exp(m - self.sigma**2 / 2)

    def sample_weighted(self, key):
        return self.sigma**2 + self.sample(key)

    @staticmethod
    def nodes(sigma):
        """Its impact as a discrete law, for the solver."""
        x = np.linspace(-6, 7, 53)
        return np.exp(sigma * x), np.exp(-(x**2) / 2)
