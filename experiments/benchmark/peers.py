"""Other simulators, each by its fastest public route.

A peer is a function of a model and an end time. It returns `draw(seed)`, which simulates one path from an empty
start and returns one array of times for each type. All three index their matrices `[target, source]`.
"""

from collections.abc import Callable, Sequence

import numpy as np

import jaxhawkes as jh

Draw = Callable[[int], Sequence[np.ndarray]]
Peer = Callable[[jh.Hawkes, float], Draw]


def tick(model: jh.Hawkes, end: float) -> Draw:
    """One simulator that is reset for each path, with its check of stability turned off."""
    from tick.hawkes import HawkesKernelPowerLaw, SimuHawkes, SimuHawkesExpKernels

    baseline, branching = _arrays(model)
    options = {"baseline": baseline, "end_time": end, "force_simulation": True, "verbose": False, "seed": 1}
    if isinstance(model.kernel, jh.PowerLaw):
        # tick cuts the kernel off where it falls below 1e-5, which is left as it is: it makes tick quicker.
        exponent, scale = float(model.kernel.exponent), float(model.kernel.scale)
        multiplier = branching.item() * (exponent - 1) * scale ** (exponent - 1)
        simulator = SimuHawkes(kernels=[[HawkesKernelPowerLaw(multiplier, scale, exponent)]], **options)
    else:
        decays = np.broadcast_to(model.kernel.decay, branching.shape).T.copy()
        simulator = SimuHawkesExpKernels(branching, decays, **options)

    def draw(seed: int) -> Sequence[np.ndarray]:
        simulator.reset()
        simulator.simulate()
        return simulator.timestamps

    return draw


def hawkes_rs(model: jh.Hawkes, end: float) -> Draw:
    from hawkes import multivariate, univariate

    (baseline, branching), decay = _arrays(model), float(model.kernel.decay)
    if model.n_types == 1:
        one = univariate.Parameters(baseline.item(), branching.item(), decay)
        return lambda seed: (univariate.simulate(one, end, seed),)
    many = multivariate.Parameters(baseline, branching, decay)
    return lambda seed: multivariate.simulate(many, end, seed)


def intensify(model: jh.Hawkes, end: float) -> Draw:
    """Its cluster sampler."""
    from intensify.core.kernels.exponential import ExponentialKernel
    from intensify.core.processes.hawkes import MultivariateHawkes
    from intensify.core.simulation.cluster import branching_simulation_multivariate

    (baseline, branching), decay = _arrays(model), float(model.kernel.decay)
    kernels = [[ExponentialKernel(float(mass), decay) for mass in row] for row in branching]
    process = MultivariateHawkes(model.n_types, baseline, kernels)
    return lambda seed: branching_simulation_multivariate(process, end, seed)


def _arrays(model: jh.Hawkes) -> tuple[np.ndarray, np.ndarray]:
    return np.array(model.baseline, np.float64), np.array(model.branching, np.float64).T.copy()
