"""Exact laws of queues whose kernel is one exponential, and a plain simulation. Nothing here uses the package."""

from typing import NamedTuple

import numpy as np
from scipy import integrate, sparse, stats
from scipy.sparse.linalg import spsolve


class Case(NamedTuple):
    baseline: list[float]
    branching: list[list[float]]
    decay: float
    service_rate: float
    bounds: tuple[int, ...]
    """On the customers, and on each type's children that are due but not yet born."""

    def share_longer_than(self, age):
        return np.exp(-self.service_rate * age)


CASES = {
    "bursts": Case([1.0], [[0.5]], 2.0, 3.0, (200, 26)),
    "slow kernel": Case([1.0], [[0.3]], 0.5, 1.7, (300, 18)),
    "two types": Case([0.4, 0.1], [[0.2, 0.5], [0.1, 0.3]], 3.0, 2.5, (90, 9, 12)),
}


def generator(case):
    """Of the Markov chain of one server with exponential services. State 0 is the empty one."""
    states = np.indices(case.bounds).reshape(len(case.bounds), -1).T
    steps = np.eye(len(case.bounds), dtype=int)
    moves = [(-steps[0], np.full(len(states), case.service_rate))]
    for kind, means in enumerate(case.branching):
        for children in np.ndindex((9,) * len(means)):
            chance, arrival = stats.poisson.pmf(children, means).prod(), np.array([1, *children])
            moves.append((arrival, np.full(len(states), chance * case.baseline[kind])))
            moves.append((arrival - steps[1 + kind], chance * case.decay * states[:, 1 + kind]))
    entries = []
    for step, rates in moves:
        (sources,) = np.nonzero(((states + step >= 0) & (states + step < case.bounds)).all(1))
        entries.append((rates[sources], sources, np.ravel_multi_index((states[sources] + step).T, case.bounds)))
    rates, sources, targets = map(np.concatenate, zip(*entries, strict=True))
    flows = sparse.csr_array((rates, (sources, targets)), (len(states),) * 2)
    return flows - sparse.diags_array(flows.sum(1))


def customers_at_one_server(case):
    balance = generator(case).T.tocsc()
    law = np.append(1, spsolve(balance[1:, 1:], -balance[1:, [0]].toarray(), "NATURAL"))
    return law.reshape(case.bounds[0], -1).sum(1) / law.sum()


def workload_beyond(customers, service_rate, levels):
    """Given n customers, the workload is a sum of n exponential services."""
    return stats.gamma.sf(service_rate * np.c_[levels], np.arange(1, len(customers))) @ customers[1:]


def customers_at_many_servers(case, stays, size=128, oldest=80.0):
    """`stays(age)` is each type's chance that a service is longer.

    An event of that age has descendants present, itself included, with the generating function
    G = (1 + (z - 1) stays) exp(branching @ E), where E is the mean of G - 1 at a child's age.
    """
    z, d = np.exp(2j * np.pi * np.arange(size) / size)[:, None], len(case.baseline)

    def slope(age, state):
        of_child = state.reshape(size, d + 1)[:, :d]
        excess = (1 + (z - 1) * stays(age)) * np.exp(of_child @ np.transpose(case.branching)) - 1
        return np.c_[case.decay * (excess - of_child), excess @ case.baseline].ravel()

    solved = integrate.solve_ivp(slope, (0, oldest), np.zeros(size * (d + 1), complex), rtol=1e-9, atol=1e-11)
    return np.fft.fft(np.exp(solved.y[d :: d + 1, -1])).real / size


def p_value(counts, law):
    """Pearson's test, in up to 20 cells of about equal chance and one for the last thousandth."""
    edges = np.unique(np.searchsorted(np.cumsum(law), [*np.linspace(0.05, 0.95, 19), 0.99, 0.999]))
    expected = np.diff([0, *np.cumsum(law)[edges], 1]) * len(counts)
    return stats.chisquare(np.bincount(np.searchsorted(edges, counts), minlength=len(expected)), expected).pvalue


def lindley(times, services):
    """The waits from an empty system."""
    backlog = np.cumsum(services) - services - times
    return backlog - np.minimum.accumulate(backlog)
