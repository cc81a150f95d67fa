"""Other simulators, each by its fastest public route.

A peer is a function of a model and an end time. It returns `draw(seed)`, which simulates one path from an empty
start and returns one array of times for each type. All three index their matrices `[target, source]`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import count, pairwise
from typing import Any

import numpy as np

from experiments.benchmark.models import Model

Draw = Callable[[int], Sequence[np.ndarray]]

BIAS = 1e-3
BURN_INS = {"paper_2d": 10, "paper_5d": 8, "shared_decay": 13, "near_critical": 68, "power_law": 185}
"""The shortest that leave the rate no more than `BIAS` too low."""


def tick(model: Model, end: float) -> Draw:
    """One simulator that is reset for each path, with its check of stability turned off."""
    from tick.hawkes import HawkesKernelPowerLaw, SimuHawkes, SimuHawkesExpKernels

    baseline, branching = _arrays(model)
    options = {"baseline": baseline, "end_time": end, "force_simulation": True, "verbose": False, "seed": 1}
    if model.kernel["family"] == "power_law":
        # tick cuts the kernel off where it falls below 1e-5, which is left as it is: it makes tick quicker.
        exponent, scale = model.kernel["exponent"], model.kernel["scale"]
        multiplier = branching.item() * (exponent - 1) * scale ** (exponent - 1)
        simulator = SimuHawkes(kernels=[[HawkesKernelPowerLaw(multiplier, scale, exponent)]], **options)
    else:
        decays = np.broadcast_to(model.kernel["decay"], branching.shape).T.copy()
        simulator = SimuHawkesExpKernels(branching, decays, **options)

    def draw(seed: int) -> Sequence[np.ndarray]:
        simulator.reset()
        simulator.simulate()
        return simulator.timestamps

    return draw


def hawkes_rs(model: Model, end: float) -> Draw:
    from hawkes import multivariate, univariate

    (baseline, branching), decay = _arrays(model), model.kernel["decay"]
    if len(baseline) == 1:
        one = univariate.Parameters(baseline.item(), branching.item(), decay)
        return lambda seed: (univariate.simulate(one, end, seed),)
    many = multivariate.Parameters(baseline, branching, decay)
    return lambda seed: multivariate.simulate(many, end, seed)


def intensify(model: Model, end: float) -> Draw:
    """Its cluster sampler."""
    from intensify.core.kernels.exponential import ExponentialKernel
    from intensify.core.processes.hawkes import MultivariateHawkes
    from intensify.core.simulation.cluster import branching_simulation_multivariate

    (baseline, branching), decay = _arrays(model), model.kernel["decay"]
    kernels = [[ExponentialKernel(float(mass), decay) for mass in row] for row in branching]
    process = MultivariateHawkes(len(baseline), baseline, kernels)
    return lambda seed: branching_simulation_multivariate(process, end, seed)


def _arrays(model: Model) -> tuple[np.ndarray, np.ndarray]:
    return model.baseline, model.branching.T.copy()


PEERS = {"tick": tick, "hawkes-rs": hawkes_rs, "intensify": intensify}
MODULES = {"tick": "tick", "hawkes-rs": "hawkes", "intensify": "intensify"}


def racing(peer: str, name: str, n_paths: int, n_events: int) -> dict[str, Callable[[], Any]]:
    """The workload of a race: short paths after a burn-in, and one long path from an empty start."""
    model, seeds, burn_in = Model.named(name), count(1), BURN_INS.get(name, 0)
    draw_short, draw_long = PEERS[peer](model, burn_in + 1.0), PEERS[peer](model, n_events / model.rate)
    paths, sizes = [], []

    def short() -> int:
        paths.extend(draw_short(next(seeds)) for _ in range(n_paths))
        return n_paths

    def long() -> int:
        sizes.append(sum(map(len, draw_long(next(seeds)))))
        return sizes[-1]

    def check() -> None:
        if paths:
            counts = [sum(np.count_nonzero(times > burn_in) for times in path) for path in paths]
            model.check_short_paths(peer, np.array(counts), BIAS)
        if sizes:
            model.check_long_paths(peer, sizes, n_events, BIAS)

    return {"short": short, "long": long, "check": check}


def answering(peer: str, name: str, sizes: list[int]) -> dict[str, Callable[[], Any]]:
    """The workload of a cold start: made in order, each call brings the short paths drawn up to its size."""
    draw = PEERS[peer](Model.named(name), BURN_INS[name] + 1.0)

    def draw_between(first: int, end: int) -> None:
        for seed in range(first, end):
            draw(seed + 1)

    return {str(end): partial(draw_between, first, end) for first, end in pairwise([0, *sizes])}
