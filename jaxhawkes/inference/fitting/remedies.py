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
from jaxhawkes.inference.fitting.errors import errors_at
from jaxhawkes.inference.fitting.guesses import typical_delay
from jaxhawkes.inference.fitting.search import Found, search
from jaxhawkes.inference.fitting.seasons import named_profile
from jaxhawkes.inference.fitting.task import Task
from jaxhawkes.inference.fitting.warnings import count_repeats, count_stopped_paths
from jaxhawkes.inference.verdicts import LEVEL, examine, misses_of
from jaxhawkes.kernels import Exponential, Gamma
from jaxhawkes.model import Hawkes
from jaxhawkes.moments.rates import radius_of
from jaxhawkes.profiles import Periodic, Piecewise

_INSTANT = 1e-12
"""As a share of the window: a `begin` that leaves out only the events at 0."""
_MOST_PATHS, _CLEAR = 0.9, 4.0
"""Rounded roots fill the first step of this share of the paths, and more than later steps by so many errors."""
_MOST_ROUNDS = 3
_STEPS_IN_A_PERIOD = 12
_N_LINES = (1, 2, 4, 8)
_DELAYS_IN_A_STEP = 10
_PEAKED = 16.0
"""The gamma shape of a delay that is known to a quarter, as the test of delays knows it."""
_MOST_TYPES_APART = 4
"""Up to so many, a delayed link may get a kernel of its own."""
_LEVEL_OF_LINKS = 0.05
_USUAL_EXPONENT, _USUAL_ALPHA, _USUAL_SCALE = (1.1, 0.12), (1.9, 0.4), 0.01
"""Omori's exponent and alpha, each with its spread between aftershock sequences; and Omori's scale in days."""
_MOST_BRANCHING = 0.95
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
    if _needs_usual_values(task, found):
        found = search(task := _with_usual_values(task))
    # Repeated rows and unknown ends fail the tests too, and no model mends that.
    if task.arguments.initial is None and count_repeats(task) == 1 and not count_stopped_paths(task):
        return _follow_advice(task, found)
    return task, found


def _needs_usual_values(task: Task, found: Found) -> bool:
    """Whether this is ETAS, and the events leave it unstable or leave open how aftershocks decay and multiply."""
    is_etas = task.initial == "tapered_power_law" and task.marks == "gutenberg_richter"
    if not (is_etas and found.has_links and task.given.stationary is not False):
        return False
    errors = errors_at(found.objective, found.minimum).stderr
    exponent, alpha = (
        float(np.max(error)) for error in (vars(errors.kernel)["exponent"], vars(errors.marks)["alpha"])
    )
    is_known = found.minimum.converged and exponent < _USUAL_EXPONENT[1] and alpha < _USUAL_ALPHA[1]
    return not is_known or radius_of(np.maximum(found.model.branching, 0)) >= 1


def _with_usual_values(task: Task) -> Task:
    data, day = task.data, task.events.clock.day
    assert data.marks is not None
    # The search holds alpha in units of 1 / the marks' deviation, and the others as logarithms.
    codings = {
        "kernel.exponent": {"prior": (_USUAL_EXPONENT[0], _USUAL_EXPONENT[1] / _USUAL_EXPONENT[0])},
        "kernel.scale": {"prior": (_USUAL_SCALE * day if day else 3 * data.gaps[1], 1.5)},
        "kernel.taper": {"prior": (3 * data.end, 1.0)},
        "marks.alpha": {"prior": (_USUAL_ALPHA[0], _USUAL_ALPHA[1] * np.std(data.marks))},
        "branching": {"high": _MOST_BRANCHING},
    }
    note = (
        "These events alone give no stable and well-determined ETAS model, so it is drawn towards the "
        "usual values for earthquakes; `stationary=False` gives the plain maximum."
    )
    return task.amend(note, codings=codings)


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
    """The times and periods that were chosen to suit the events. They count as parameters."""

    def cost(self, price: float) -> float:
        return price * (self.found.n_parameters + self.n_searched) - 2 * self.found.log_likelihood

    @property
    def bic(self) -> float:
        return self.cost(math.log(self.task.data.counts.sum()))


def _follow_advice(task: Task, found: Found) -> tuple[Task, Found]:
    """Try what each failed test advises, and keep the best for as long as BIC prefers it."""
    first = best = _Trial(task, found, 0)
    trials: list[_Trial] = []
    for _ in range(_MOST_ROUNDS):
        new = list(_trials(best))
        trials += new
        if not (better := [trial for trial in new if trial.bic < best.bic]):
            break
        # What too coarse a profile leaves over passes for excitation, so AIC chooses among those.
        best = min(better, key=lambda trial: trial.cost(2))
    if best.task.arguments.profile is not first.task.arguments.profile:
        best = _without_idle_links(best)
    trends = [trial.bic for trial in trials if _is_change(trial.task.arguments.profile)]
    if trends and radius_of(found.model.branching) >= 1 and first.bic < min(trends) + _DECISIVE:
        warning = (
            "The rate rises steadily. An explosive process and a rising baseline explain that about equally "
            "well, and they differ in the branching. If you know of a trend, give its steps as `profile`."
        )
        return best.task, best.found.adding(warnings=(warning,))
    return best.task, best.found


def _without_idle_links(trial: _Trial) -> _Trial:
    """What a profile's steps leave over can pass for a slow link. So links must pass a likelihood-ratio test."""
    from scipy.special import chdtrc

    task, found, _ = trial
    if task.placing or task.inhibits or task.marks or not found.has_links:
        return trial
    d = len(task.data.counts)
    note = "With that, no link is significant, so the branching is 0; `initial='exponential'` keeps the links."
    poisson = task.amend(
        note, initial=Hawkes(task.data.rates, np.zeros((d, d)), Exponential(1 / task.data.gaps[2]))
    )
    plain = search(poisson)
    gain, n = found.log_likelihood - plain.log_likelihood, found.n_parameters - plain.n_parameters
    return trial if chdtrc(n, 2 * max(gain, 0)) < _LEVEL_OF_LINKS else _Trial(poisson, plain, trial.n_searched)


def _trials(trial: _Trial) -> Iterator[_Trial]:
    task, found, n_searched = trial
    model, likelihood, step = found.model, found.objective.likelihood, task.steps and task.steps.width
    findings = examine(model, likelihood.data, likelihood.residuals(model), step=step, day=task.events.clock.day)
    # A slow change is at the limit of what events can show, and BIC guards against a false one.
    changes_too = ["change"] * ("change" in findings and findings["change"].p_value < LEVEL)
    for name in dict.fromkeys([*misses_of(findings), *changes_too]):
        # The steps of a profile may be too short for the resolution, or an event impossible under a kernel.
        with contextlib.suppress(HawkesError):
            for note, n_more, changes in _ADVICE.get(name, lambda *_: ())(task, found, findings[name]):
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
        word = "week by 3 hours" if isinstance(task.arguments.profile, str) else word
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
    profile, times, steps = task.arguments.profile, np.array(finding.times), task.steps
    if task.given.profile is not None or not len(times) or not (profile is None or _is_change(profile)):
        return  # A model has one profile.
    earlier = profile if isinstance(profile, np.ndarray) else times[:0]
    # For a wave or a trend the test gives even steps, and lines may do with fewer.
    is_even = len(times) > 2 and np.ptp(gaps := np.diff(times)) < 1e-3 * gaps[0]
    edges = vars(named_profile(times, task.events, task.arguments.begin))["edges"]
    for n in _N_LINES if is_even else ():
        lines = Piecewise(np.linspace(float(edges[0]), float(edges[-1]), n + 1), np.ones(n + 1))
        changes: dict[str, object] = {"profile": lines, "longest": task.data.end / (n + 1) / _DELAYS_IN_A_STEP}
        yield f"the baseline follows {counted(n, 'line')}", 1, changes
    times = np.union1d(earlier, times)
    if steps is not None:
        times = np.unique(steps.starts[0] + steps.width * np.round((times - steps.starts[0]) / steps.width))
    changes = {"profile": times, "longest": task.data.end / (len(times) + 1) / _DELAYS_IN_A_STEP}
    yield f"the baseline has {len(times) + 1} steps", 1 if is_even else len(times) - len(earlier), changes


def _is_change(profile: object) -> bool:
    return isinstance(profile, np.ndarray | Piecewise)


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
