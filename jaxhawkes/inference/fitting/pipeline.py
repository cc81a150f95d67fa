"""`fit`: one line of steps for every kind of model."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxhawkes.core.progress import progress_bar
from jaxhawkes.core.pytrees import is_concrete
from jaxhawkes.core.shapes import Nested
from jaxhawkes.errors import HawkesError, warn_caller
from jaxhawkes.events import Events
from jaxhawkes.inference.fitting.correction import correct
from jaxhawkes.inference.fitting.errors import errors_at, with_inhibition
from jaxhawkes.inference.fitting.result import Fit
from jaxhawkes.inference.fitting.run_in import find_run_in
from jaxhawkes.inference.fitting.search import Found, search
from jaxhawkes.inference.fitting.task import Arguments, Task, checked_task
from jaxhawkes.inference.fitting.warnings import review, warnings_of_windows
from jaxhawkes.likelihood.data import When
from jaxhawkes.likelihood.interface import float64
from jaxhawkes.model import Hawkes
from jaxhawkes.moments.rates import radius_of
from jaxhawkes.profiles import Profile
from jaxhawkes.space import Background, Spread


def fit(
    events: Events,
    initial: str | Hawkes = "exponential",
    *,
    marks: str | None = None,
    fixed: str | Sequence[str] = (),
    begin: When = 0.0,
    l1: float = 0.0,
    profile: str | Profile | None = None,
    resolution: float | str | None = None,
    spread: str | Spread | None = None,
    region: Nested | None = None,
    background: str | Background | None = None,
    inhibition: bool = False,
) -> Fit:
    """The model that maximises Σ over paths of `log_likelihood` - l1 · Σ branching, with standard errors.

    `initial` is a family of kernel, which all pairs then share, `"auto"` for the family with the lowest AIC, or a
    `Hawkes` to start from, whose shapes and zeros are kept. `marks` is a family of marks; their law is fitted too.
    `fixed` names parameters to leave alone, such as `"decay"` or `"marks"`. Events before `begin`, a time or a
    date, only excite. `profile` is `"day"`, `"week"` or a profile to start from. With a `resolution` r, by
    default that of the events, an event at t happened in `[t, t + r)`, and the fit is corrected for that by
    simulation. `spread`, `region` and `background` fit the events' places too. With `inhibition`, each pair has
    one weight of either sign. The work is done in float64, whatever JAX is set to.

    >>> import jax, jaxhawkes as jh
    >>> events = jh.simulate(jax.random.key(0), jh.Hawkes(1.0, 0.5, jh.Exponential(2.0)), 2000.0)
    >>> result = fit(events)
    >>> result.converged, bool(abs(result.model.kernel.decay - 2) < 4 * result.stderr.kernel.decay)
    (True, True)
    """
    if not is_concrete(initial, begin, l1):
        raise HawkesError(
            "An argument of fit is traced; fit runs on the host, so call it outside jit, vmap and grad."
        )
    arguments = Arguments(
        initial, marks, fixed, begin, l1, profile, resolution, spread, region, background, inhibition
    )
    with float64(), progress_bar("fitting, evaluations of the likelihood") as advance:
        task = checked_task(events, arguments, advance)
        found = search(task)
        if not warnings_of_windows(task, task.data) and (run_in := find_run_in(found)):
            warning = (
                f"The process seems to have been running before time 0. Choose `begin={run_in.begin:g}` or later."
            )
            found = found.adding(warnings=(warning,))
        result = _make_fit(task, correct(task, found))
    for warning in result.warnings:
        warn_caller(warning)
    return result


def _make_fit(task: Task, found: Found) -> Fit:
    objective, minimum = found.objective, found.minimum
    model, errors = found.model, errors_at(objective, minimum)
    if task.signed:
        model, errors = with_inhibition(model, errors)
    model, stderr = (task.label(objective.likelihood.complete(tree)) for tree in (model, errors.stderr))
    if stderr.space is not None:
        zeros = jax.tree.map(np.zeros_like, stderr.space.background)
        stderr = stderr._replace(space=stderr.space._replace(background=zeros))
    found = review(task, found, model, errors)
    return Fit(
        model=model,
        stderr=stderr,
        log_likelihood=found.log_likelihood,
        converged=minimum.converged,
        message=" ".join(["The search converged."] * minimum.converged + [*found.warnings, *found.notes]),
        warnings=found.warnings,
        n_parameters=found.n_parameters,
        spectral_radius=radius_of(model.branching),
        compared=found.compared,
        resolution=task.steps and task.steps.width,
        _data=objective.data,
        _entries=errors.entries,
        _covariance=errors.covariance,
    )
