"""`fit`: one line of steps for every kind of model."""

import inspect
from collections.abc import Mapping, Sequence

import jax
import numpy as np

from jaxhawkes.core.progress import progress_bar
from jaxhawkes.core.pytrees import is_concrete
from jaxhawkes.core.shapes import Nested
from jaxhawkes.errors import HawkesError, warn_caller
from jaxhawkes.events import Events
from jaxhawkes.inference.fitting.arguments import Arguments
from jaxhawkes.inference.fitting.correction import correct
from jaxhawkes.inference.fitting.errors import errors_at, with_inhibition
from jaxhawkes.inference.fitting.networks import describe_selection
from jaxhawkes.inference.fitting.profiles import uncentred
from jaxhawkes.inference.fitting.remedies import as_recorded, reconsider
from jaxhawkes.inference.fitting.result import Fit
from jaxhawkes.inference.fitting.search import Found, search
from jaxhawkes.inference.fitting.task import Task, checked_task
from jaxhawkes.inference.fitting.warnings import count_repeats, review
from jaxhawkes.kernels import Kernel
from jaxhawkes.likelihood.data import When
from jaxhawkes.likelihood.interface import float64
from jaxhawkes.model import Hawkes
from jaxhawkes.moments.rates import radius_of
from jaxhawkes.space import Background, Smoothed, Spread


def fit(
    events: Events,
    initial: str | Kernel | Hawkes | None = None,
    *,
    marks: str | None = None,
    fixed: str | Sequence[str] = (),
    begin: When | None = None,
    l1: float = 0.0,
    profile: object = None,
    resolution: float | str | None = None,
    spread: str | Spread | None = None,
    region: Nested | None = None,
    background: str | Background | None = None,
    inhibition: bool = False,
    stationary: bool | None = None,
    exclude: Sequence[Sequence[When]] | np.ndarray | None = None,
    branching_profile: object = None,
    covariates: object = None,
    links: object = None,
    tied: str | Sequence[str] | Mapping[str, object] = (),
) -> Fit:
    """The model that maximises Σ over paths of `log_likelihood` - l1 · Σ |links|, with standard errors.

    Where an argument is None, the events decide, and the result's `remedies` say what was done.

    - `initial`: a family of kernel, which all pairs then share; `"auto"` for the family with the lowest AIC; or a
      kernel or a `Hawkes` to start from, whose shapes and zeros are kept. By default the kernel is exponential,
      and the fit tries what a failed test of `check` advises.
    - `marks`: a family of marks, whose law is fitted too.
    - `fixed`: names of parameters to leave alone, such as `"decay"` or `"marks"`.
    - `begin`: a time or a date. Earlier events only excite.
    - `profile` and `branching_profile`: `"day"`, `"week"`, a span, a list of times of change, or a profile to
      start from.
    - `covariates`: a frame, dictionary or file with a column of times, whose other columns scale the baseline.
    - `resolution`: r, if an event at t happened in `[t, t + r)`; 0 for exact times.
    - `spread`, `region` and `background`: fit the events' places too.
    - `inhibition`: each pair has one weight of either sign.
    - `stationary`: whether each path is a window on a running process.
    - `exclude`: spans (start, end) whose events only excite.
    - `links`: `"select"` to keep those that the events show, `"all"`, or a mask `[source, target]`. By default
      they are selected from ten types on, unless `initial` is a model, whose zeros then stay.
    - `tied`: names of parameters whose types or pairs share one value; or a dictionary of labels for them, as
      in `{"branching": labels}`, where equal labels share one.

    The work is done in float64, whatever JAX is set to.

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
    arguments = Arguments(initial, marks, fixed, begin, l1, profile, resolution, spread, region, background)
    arguments = arguments._replace(inhibition=inhibition, stationary=stationary, exclude=exclude)
    arguments = arguments._replace(
        branching_profile=branching_profile, covariates=covariates, links=links, tied=tied
    )
    with float64(), progress_bar("fitting, evaluations of the likelihood") as advance:
        task = as_recorded(checked_task(events, arguments, advance))
        task, found = reconsider(task, search(task))
        result = _make_fit(*correct(task, found))
    for warning in result.warnings:
        warn_caller(warning)
    return result


def _make_fit(task: Task, found: Found) -> Fit:
    objective, minimum, repeats = found.objective, found.minimum, count_repeats(task)
    model, errors = found.model, errors_at(objective, minimum, repeats)
    if task.signed:
        model, errors = with_inhibition(model, errors)
    if task.covariates is not None:
        model, errors = uncentred(model, errors, task.covariates)
    model, stderr = (task.label(objective.likelihood.complete(tree)) for tree in (model, errors.stderr))
    found, smoothed = review(task, found, model, errors), None
    if (space := model.space) is not None and stderr.space is not None:
        if task.placing and task.placing.smoothed and isinstance(space.background, Smoothed):
            smoothed = space.background
            space = space._replace(background=jax.tree.map(np.asarray, smoothed.to_grid(space.region)))
        zeros = jax.tree.map(np.zeros_like, space.background)
        model, stderr = model._replace(space=space), stderr._replace(space=stderr.space._replace(background=zeros))
    if task.selects and task.given.links is None:
        task = task._replace(remedies=(*task.remedies, describe_selection(task, model)))
    lines = ["The search converged."] * minimum.converged + [*found.warnings, *found.notes]
    return Fit(
        model=model,
        stderr=stderr,
        log_likelihood=found.log_likelihood,
        converged=minimum.converged,
        message=" ".join(lines),
        warnings=found.warnings,
        n_parameters=found.n_parameters,
        spectral_radius=radius_of(model.branching),
        compared=found.compared,
        resolution=task.steps and task.steps.width,
        remedies=tuple(remedy for remedy in task.remedies if remedy not in found.warnings),
        stationary=bool(task.arguments.stationary),
        exclude=task.exclude,
        arguments={name: getattr(task.given, name) for name in list(inspect.signature(fit).parameters)[1:]},
        clock=task.events.clock,
        noise=objective.likelihood.data.noise,
        _data=objective.data._replace(noise=objective.likelihood.data.noise),
        _events=task.events if task.by_steps else None,
        _entries=errors.entries,
        _covariance=errors.covariance,
        _smoothed=smoothed,
    )
