"""What `fit` does by default when the events are not what the likelihood takes them for.

Each remedy gives an argument that the caller left open, and says so. An explicit argument overrules it.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxhawkes.clock.units import length_in_words
from jaxhawkes.core.text import counted
from jaxhawkes.errors import HawkesError
from jaxhawkes.inference.correction.steps import grid_matters, rounding_step
from jaxhawkes.inference.findings import Finding
from jaxhawkes.inference.fitting import completeness
from jaxhawkes.inference.fitting.guesses import typical_delay
from jaxhawkes.inference.fitting.search import Found, search
from jaxhawkes.inference.fitting.task import Task
from jaxhawkes.inference.fitting.warnings import count_repeats, count_stopped_paths
from jaxhawkes.inference.verdicts import LEVEL, examine, misses_of
from jaxhawkes.kernels import Gamma
from jaxhawkes.model import Hawkes
from jaxhawkes.moments.rates import radius_of
from jaxhawkes.profiles import Periodic

_INSTANT = 1e-12
"""As a share of the window: a `begin` that leaves out only the events at 0."""
_MOST_PATHS, _CLEAR = 0.9, 4.0
"""Rounded roots fill the first step of this share of the paths, and more than later steps by so many errors."""
_MOST_ROUNDS = 3
_STEPS_IN_A_PERIOD = 12
_PEAKED = 16.0
"""The gamma shape of a delay that is known to a quarter, as the test of delays knows it."""
_MOST_TYPES_APART = 4
"""Up to so many, a delayed link may get a kernel of its own."""
_DECISIVE = 10.0
"""A difference in BIC. It is a Bayes factor of about 150."""


def as_recorded(task: Task) -> Task:
    """The remedies that need no model: for rounded times, for the roots of cascades and for missed marks."""
    if _is_resolution_open(task) and (step := rounding_step(task.whole)):
        task = _on_a_grid(task, step)
    if task.arguments.begin is None and (roots := _find_roots(task)).sum() > 1:
        note = f"The event that opens each of {roots.sum():,} paths is taken as given, and only excites"
        task = task.amend(f"{note}; `begin=0` fits it too.", begin=roots * _INSTANT * task.data.end)
    return completeness.where_complete(task)


def reconsider(task: Task, found: Found) -> tuple[Task, Found]:
    """The remedies that a first fit shows the need of."""
    if _is_resolution_open(task) and count_repeats(task) == 1:
        step = grid_matters(task.whole, found.model)
        if step and (rounded := _on_a_grid(task, step)) is not task:
            task, found = rounded, search(rounded)
    # Repeated rows and unknown ends fail the tests too, and no model mends that.
    if task.arguments.initial is None and count_repeats(task) == 1 and not count_stopped_paths(task):
        return _follow_advice(task, found)
    return task, found


def _is_resolution_open(task: Task) -> bool:
    return task.arguments.resolution is None and task.steps is None


def _on_a_grid(task: Task, step: float) -> Task:
    note = (
        f"The times lie on a grid of {length_in_words(step, task.events.unit)}, which is taken as their resolution"
    )
    with contextlib.suppress(HawkesError):  # The window may hold too few steps.
        return task.amend(f"{note}; `resolution=0` takes them as exact.", resolution=step, is_grid_a_guess=True)
    return task


def _find_roots(task: Task) -> np.ndarray:
    """Whether each path opens with an event. No model puts one at a given instant, but one may fill a step."""
    data, steps, has_root = task.whole, task.steps, np.zeros(task.whole.n_paths, bool)
    if steps is None:
        has_root[data.paths[data.times == 0]] = True
        return has_root
    numbers, n = steps.holding(data.times, data.paths), len(data.firsts)
    first, *later = (np.unique(data.paths[numbers == k]) for k in range(4))
    usual = np.mean([len(paths) for paths in later]) / n
    has_root[first] = len(first) >= max(
        _MOST_PATHS * n, usual * n + _CLEAR * math.sqrt(n * usual * (1 - usual) + 1)
    )
    return has_root


class _Trial(NamedTuple):
    task: Task
    found: Found
    n_searched: int
    """The times and periods that were chosen to suit the events. Each costs as much as two parameters."""

    @property
    def bic(self) -> float:
        n_parameters = self.found.n_parameters + 2 * self.n_searched
        return n_parameters * math.log(self.task.data.counts.sum()) - 2 * self.found.log_likelihood


def _follow_advice(task: Task, found: Found) -> tuple[Task, Found]:
    """Try what each failed test advises, and keep the best for as long as BIC prefers it."""
    first = best = _Trial(task, found, 0)
    trials: list[_Trial] = []
    for _ in range(_MOST_ROUNDS):
        new = list(_trials(best))
        trials += new
        if not new or (leader := min(new, key=lambda trial: trial.bic)).bic >= best.bic:
            break
        best = leader
    trends = [trial.bic for trial in trials if np.ndim(trial.task.arguments.profile)]
    if trends and radius_of(found.model.branching) >= 1 and first.bic < min(trends) + _DECISIVE:
        warning = (
            "The rate rises steadily. An explosive process and a rising baseline explain that about equally "
            "well, and they differ in the branching. If you know of a trend, give its steps as `profile`."
        )
        return best.task, best.found.adding(warnings=(warning,))
    return best.task, best.found


def _trials(trial: _Trial) -> Iterator[_Trial]:
    task, found, n_searched = trial
    model, likelihood, step = found.model, found.objective.likelihood, task.steps and task.steps.width
    findings = examine(model, likelihood.data, likelihood.residuals(model), step=step, day=task.events.clock.day)
    # A slow change is at the limit of what events can show, and BIC guards against a false one.
    changes_too = ["change"] * ("change" in findings and findings["change"].p_value < LEVEL)
    for name in dict.fromkeys([*misses_of(findings), *changes_too]):
        for note, n_more, changes in _ADVICE.get(name, lambda *_: ())(task, found, findings[name]):
            # The steps of a profile may be too short for the resolution, or an event impossible under a kernel.
            with contextlib.suppress(HawkesError):
                other = task.amend(f'The test "{name}" failed, so {note}.', **changes)
                yield _Trial(other, search(other), n_searched + n_more)


_Advice = Iterator[tuple[str, int, dict[str, object]]]
"""What is done, the number of values that were searched for, and the arguments."""


def _exclude_silence(task: Task, found: Found, finding: Finding) -> _Advice:
    if task.given.exclude is None and finding.spans:
        # With a resolution, the step of the event that ends a silence still counts.
        spans = np.array(finding.spans) - (0, task.steps.width if task.steps else 0)
        silent = task.whole.silent_in(spans)
        note = f"{counted(len(spans), 'span')} without events counts as unobserved; `exclude=()` keeps all time"
        note = note.replace(" counts ", " count ") if len(spans) > 1 else note
        yield note, min(2 * len(spans), 4), {"exclude": np.concatenate([task.exclude, silent])}


def _add_rhythm(task: Task, found: Found, finding: Finding) -> _Advice:
    if task.given.profile is not None or not (period := finding.period):
        return
    days, note = period / (task.events.clock.day or math.nan), "the baseline follows a rhythm of "
    if math.isclose(days, 1) or math.isclose(days, 7):
        word = "day" if days < 2 else "week"
        word = "week by 3 hours" if task.arguments.profile in ("day", "week") else word
        yield f"{note}a {word.split()[0]}", 0, {"profile": word, "longest": math.inf}
        return
    n_steps = min(_STEPS_IN_A_PERIOD, round(period / task.steps.width) if task.steps else _STEPS_IN_A_PERIOD)
    profile = Periodic(np.linspace(0, period, n_steps + 1), np.ones(n_steps))
    yield (
        note + length_in_words(float(f"{period:.4g}"), task.events.unit),
        1,
        {"profile": profile, "longest": period},
    )


def _add_changes(task: Task, found: Found, finding: Finding) -> _Advice:
    """A kernel that is slower than the steps would only imitate them."""
    if task.given.profile is not None or not finding.times:
        return
    earlier = np.ravel(task.arguments.profile) if np.ndim(task.arguments.profile) else np.zeros(0)
    if task.arguments.profile is not None and not len(earlier):
        return  # It has a rhythm, and a model has one profile.
    times = np.union1d(earlier, finding.times)
    if task.steps is not None:
        times = np.unique(
            task.steps.starts[0] + task.steps.width * np.round((times - task.steps.starts[0]) / task.steps.width)
        )
    note = f"the baseline has {len(times) + 1} steps"
    yield note, len(times) - len(earlier), {"profile": times, "longest": task.data.end / (len(times) + 1) / 4}


def _add_peak(task: Task, found: Found, finding: Finding) -> _Advice:
    """One peaked kernel for all pairs, or for the delayed link alone."""
    model, lag, data = found.model, finding.lag, task.data
    if not lag or task.inhibits:  # There a gamma kernel takes minutes.
        return
    d, pair = model.n_types, finding.pair or (0, 0)
    branching = np.outer(data.sources > 0, data.counts / data.sources.sum()) / 4
    yield (
        "the kernel is a gamma law",
        0,
        {"initial": Hawkes(data.rates / 2, branching, Gamma(_PEAKED, _PEAKED / lag))},
    )
    if 1 < d <= _MOST_TYPES_APART and (delay := typical_delay(model)):
        shape, rate = np.ones((d, d)), np.full((d, d), 1 / delay)
        if isinstance(model.kernel, Gamma):
            shape, rate = shape * model.kernel.shape, shape * model.kernel.rate
        links = np.where(model.branching * data.sources[:, None] > 2 * np.sqrt(data.counts), model.branching, 0)
        shape[pair], rate[pair], links[pair] = _PEAKED, _PEAKED / lag, max(links[pair], branching[pair])
        yield (
            "each link has its own gamma kernel",
            0,
            {"initial": Hawkes(data.rates / 2, links, Gamma(shape, rate))},
        )


_ADVICE = {"silence": _exclude_silence, "rhythm": _add_rhythm, "change": _add_changes, "delay": _add_peak}
