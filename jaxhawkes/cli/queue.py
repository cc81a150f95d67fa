"""`jaxhawkes queue`."""

import argparse

import jax
import numpy as np

from jaxhawkes.cli.parts import horizon_of
from jaxhawkes.core.text import plural, printable
from jaxhawkes.errors import HawkesError
from jaxhawkes.io import load_model
from jaxhawkes.kernels import Exponential, Gamma
from jaxhawkes.queues import simulate_queue

_IMMIGRANTS = 10
"""Expected in the default window. Its customers cost little beside the search for their queue's state."""


def run(options: argparse.Namespace) -> None:
    model, cv = load_model(options.model), options.cv
    means = np.array([horizon_of(model, mean, "--service") for mean in options.service])
    if len(means) not in (1, model.n_types):
        raise HawkesError(
            f"--service has {len(means)} values and the model has {plural(model.n_types, 'type')}; give one "
            "value, or one for each type. Decimals take a point."
        )
    service = means if cv == 0 else Exponential(1 / means) if cv == 1 else Gamma(cv**-2, cv**-2 / means)
    horizon = options.horizon or _IMMIGRANTS / (float(model.baseline.sum()) or 1)
    queues = simulate_queue(
        jax.random.key(options.seed),
        model,
        service,
        horizon_of(model, horizon),
        options.paths,
        servers=options.servers,
        max_events=options.max_events,
        max_work=options.max_work,
    )
    law = {0: "fixed service times", 1: "exponential service times"}.get(
        cv, f"gamma service times with a cv of {cv:g}"
    )
    print(f"{printable(options.model)}, with {law}\n\n{queues}")
