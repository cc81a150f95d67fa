"""The theory of tilting in NumPy and SciPy, by other methods than the library's, and the models to try it on.

Nearly every model here has five types and a full matrix of decays, so that one compilation serves them all.
"""

import numpy as np
from scipy import optimize, special

import jaxhawkes as jh

N_TYPES = 5


def padded(baseline, branching, decay):
    """An exponential model, filled up to five types with ones that never occur."""
    baseline, branching = np.atleast_1d(baseline), np.atleast_2d(branching)
    missing = (0, N_TYPES - len(baseline))
    decay = np.pad(np.broadcast_to(decay, branching.shape), missing, constant_values=1)
    return jh.Hawkes(np.pad(baseline, missing), np.pad(branching, missing), jh.Exponential(decay))


def paper_2d():
    model = jh.load_model("paper_2d")
    return padded(model.baseline, model.branching, model.kernel.decay)


def reducible():
    """0 → 1 ⇄ 2 → 3, and 4 apart. Type 0's row sum is above 1, 2 has no immigrants and 3 no offspring."""
    branching, decay = np.zeros((5, 5)), np.full((5, 5), 1e-3)
    links = {(0, 1): (1.2, 3), (1, 2): (0.6, 2), (2, 1): (0.5, 5), (2, 3): (0.4, 1), (4, 4): (0.2, 40)}
    for pair, (mass, rate) in links.items():
        branching[pair], decay[pair] = mass, rate
    return jh.Hawkes([0.5, 1.0, 0.0, 2.0, 0.3], branching, jh.Exponential(decay))


def iterated_cgf(model, eta):
    """ψ_B of an exponential model, as the limit of clusters cut off after ever more generations."""
    branching, weighted = _weighted_branching(model, eta)
    psi = np.zeros(model.n_types)
    for _ in range(3000):
        psi = weighted @ np.exp(psi) - branching.sum(1)
    return psi


def iterated_cost(model, eta, root):
    """One type's term of X."""
    branching = np.asarray(model.branching, np.float64)
    reached = np.linalg.matrix_power(np.eye(model.n_types) + branching, model.n_types)[root] > 0
    model = jh.Hawkes(model.baseline, branching * reached[:, None], model.kernel)
    psi = iterated_cgf(model, eta)
    tilted = _weighted_branching(model, eta)[1] * np.exp(psi)
    size = np.linalg.inv(np.eye(model.n_types) - tilted)[root].sum()
    return float(model.baseline[root]) * np.exp(psi[root]) / eta * (1 + size)


def _weighted_branching(model, eta):
    branching, decay = (np.asarray(x, np.float64) for x in (model.branching, model.kernel.decay))
    return branching, branching * decay / np.where(branching > 0, decay - eta, 1)


class OneType:
    """A baseline of 1, branching `ratio` and delays with the moment generating function `mgf`, up to `limit`.

    With one type the tilted branching is -W(-ratio · mgf · exp(-ratio)), for Lambert's W.
    """

    def __init__(self, ratio, mgf, limit):
        self.ratio, self.mgf = ratio, mgf

        def excess(eta):
            return np.log(ratio * mgf(eta)) + 1 - ratio

        top = limit * (1 - 1e-12)
        self.max_tilt = limit if excess(top) < 0 else optimize.brentq(excess, 0, top, xtol=1e-16 * limit)

    @classmethod
    def exponential(cls, ratio, decay):
        return cls(ratio, lambda eta: decay / (decay - eta), decay)

    def cgf(self, eta):
        return -special.lambertw(-self.ratio * self.mgf(eta) * np.exp(-self.ratio)).real - self.ratio

    def cost(self, eta):
        psi = self.cgf(eta)
        return np.exp(psi) / eta * (1 + 1 / (1 - self.ratio - psi))

    def least_cost(self):
        return optimize.minimize_scalar(
            lambda share: self.cost(share * self.max_tilt), bounds=(0, 1), options={"xatol": 1e-10}
        ).fun
