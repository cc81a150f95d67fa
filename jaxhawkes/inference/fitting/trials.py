"""The richer models that `fit` tries when no family is named: what each failed test of `check` advises."""

import contextlib
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxhawkes.clock.units import length_in_words
from jaxhawkes.core.text import plural
from jaxhawkes.errors import HawkesError
from jaxhawkes.inference.findings import Finding
from jaxhawkes.inference.fitting.guesses import typical_delay
from jaxhawkes.inference.fitting.networks import select_again
from jaxhawkes.inference.fitting.search import Found, search
from jaxhawkes.inference.fitting.seasons import first_origin, named_profile, phases_of
from jaxhawkes.inference.fitting.segments import find_changes
from jaxhawkes.inference.fitting.sessions import with_sessions
from jaxhawkes.inference.fitting.task import Task, even_branching
from jaxhawkes.inference.verdicts import LEVEL, StepTable, examine, examine_steps, misses_of
from jaxhawkes.kernels import Exponential, Gamma
from jaxhawkes.likelihood.counts import StepLikelihood
from jaxhawkes.model import Hawkes
from jaxhawkes.moments.rates import radius_of
from jaxhawkes.profiles import Periodic, Piecewise

_MOST_ROUNDS = 3
_STEPS_IN_A_PERIOD = 12
_N_LINES = (1, 2, 4, 8)
_DELAYS_IN_A_STEP = 10
_PEAKED = 16.0
"""The gamma shape of a delay that is known to a quarter, as the test of delays knows it."""
_MOST_TYPES_APART = 4
"""Up to so many, a delayed link may get a kernel of its own."""
_LEVEL_OF_LINKS = 0.05
_SLIGHT_CHANGE = 0.05
"""Of a rate. The weak links that a selection misses made it wander by up to 3% in `experiments/networks.py`."""
_DECISIVE = 10.0
"""A difference in BIC. It is a Bayes factor of about 150."""


class _Trial(NamedTuple):
    task: Task
    found: Found
    n_searched: int
    """The times and periods that were chosen to suit the events. They count as parameters."""

    def cost(self, price: float) -> float:
        return price * (self.found.n_parameters + self.n_searched) - 2 * self.found.log_likelihood

    @property
    def bic(self) -> float:
        return self.cost(math.log(len(data.times) if (data := self.task.data).step else data.counts.sum()))


def follow_advice(task: Task, found: Found) -> tuple[Task, Found]:
    """Try what each failed test advises, and keep the best for as long as BIC prefers it."""
    first = best = _Trial(task, found, 0)
    trials: list[_Trial] = []
    for _ in range(_MOST_ROUNDS):
        new = list(_trials(best))
        trials += new
        if not (better := [trial for trial in new if trial.bic < best.bic]):
            break
        # What too coarse a profile leaves over passes for excitation, so AIC chooses among those.
        chosen = min(better, key=lambda trial: trial.cost(2))
        chosen = _Trial(*select_again(chosen.task, chosen.found), chosen.n_searched)
        if task.selects and not chosen.found.has_links and chosen.task.initial != "exponential":
            break  # The link that asked for another kernel has failed its test.
        best = chosen
    if not task.selects and (best.task.by_steps or any(best.task.profiles.values())):
        best = _without_idle_links(best)
    trends = [trial.bic for trial in trials if _is_change(trial.task.arguments.profile)]
    if (
        trends
        and best.task.arguments.branching_profile is None
        and radius_of(found.model.branching) >= 1
        and first.bic < min(trends) + _DECISIVE
    ):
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
    if task.placing or task.inhibits or task.given.branching_profile is not None or not found.has_links:
        return trial
    d = len(task.data.counts)
    note = "No link is significant, so the branching is 0; `initial='exponential'` keeps the links."
    flat = Hawkes(task.data.rates, np.zeros((d, d)), Exponential(1 / task.data.gaps[2]))
    poisson = task.amend(note, initial=flat, branching_profile=None, fixed=task.given.fixed, links=None)
    plain = search(poisson)
    gain, n = found.log_likelihood - plain.log_likelihood, found.n_parameters - plain.n_parameters
    return (
        trial
        if chdtrc(max(n, 1), 2 * max(gain, 0)) < _LEVEL_OF_LINKS
        else _Trial(poisson, plain, trial.n_searched)
    )


def _trials(trial: _Trial) -> Iterator[_Trial]:
    task, found, n_searched = trial
    findings = _examine(task, found)
    # A slow change is at the limit of what events can show, and BIC guards against a false one.
    changes_too = ["change"] * ("change" in findings and findings["change"].p_value < LEVEL)
    advice = [
        (f'The test "{name}" failed', _ADVICE[name](task, found, findings[name]))
        for name in dict.fromkeys([*misses_of(findings), *changes_too])
        if name in _ADVICE and not (task.selects and name == "change" and findings[name].size < _SLIGHT_CHANGE)
    ]
    # A rhythm fails the test of delays too, and a network's gamma kernel is dear. So that waits for its turn.
    advice.sort(key=lambda pair: task.links is not None and '"delay"' in pair[0])
    is_mended = False
    for cause, options in [*advice, ("The counts rise and fall", _add_segments(task, found))]:
        if is_mended and task.links is not None and '"delay"' in cause:
            continue
        # The steps of a profile may be too short for the resolution, or an event impossible under a kernel.
        with contextlib.suppress(HawkesError):
            for note, n_more, changes in options:
                other = with_sessions(task.amend(f"{cause}, so {note}.", **changes))
                yield (tried := _Trial(other, search(other, found), n_searched + n_more))
                is_mended |= tried.bic < trial.bic


def _examine(task: Task, found: Found) -> dict[str, Finding]:
    model, likelihood, day = found.model, found.objective.likelihood, task.events.clock.day
    if isinstance(likelihood, StepLikelihood):
        table, variances = StepTable(*likelihood.table(model)), likelihood.variances(model)
        return examine_steps(table, variances, likelihood.phases, step=likelihood.data.step, day=day)
    step = task.steps and task.steps.width
    return examine(model, likelihood.data, likelihood.residuals(model), step=step, day=day)


_Advice = Iterator[tuple[str, int, Mapping[str, object]]]
"""What is done, the number of values that were searched for, and the arguments."""


def _exclude_silence(task: Task, _: Found, finding: Finding) -> _Advice:
    if task.given.exclude is None and finding.spans:
        # With a resolution, the step of the event that ends a silence still counts.
        spans = np.array(finding.spans) - (0, task.steps.width if task.steps else 0)
        silent = task.whole.silent_in(spans)
        note = f"{plural(len(spans), 'span')} without events counts as unobserved; `exclude=()` keeps all time"
        note = note.replace(" counts ", " count ") if len(spans) > 1 else note
        yield note, min(2 * len(spans), 4), {"exclude": np.concatenate([task.exclude, silent])}


def _open_slots(task: Task, found: Found) -> tuple[bool, bool]:
    """Whether the baseline's profile, and the branching's, are for the fit to choose.

    An inhibition that grew would lengthen a refractory period, and rule out gaps that were seen before.
    """
    given = task.given
    is_open = given.branching_profile is None and found.has_links and "branching_profile" not in task.fixed
    is_open &= task.links is None or task.initial == "exponential"  # Beside another kernel, it costs all pairs.
    return given.profile is None and given.covariates is None, is_open and not task.inhibits


def _add_rhythm(task: Task, found: Found, finding: Finding) -> _Advice:
    """In the baseline; or in the branching too, as when fewer cases are reported at weekends."""
    if not (period := finding.period):
        return
    days, (of_baseline, of_branching) = period / (task.events.clock.day or math.nan), _open_slots(task, found)
    profile: object
    if math.isclose(days, 1) or math.isclose(days, 7):
        profile, words, n_searched, longest = *(("day", "a day") if days < 2 else ("week", "a week")), 0, math.inf
    else:
        n = min(_STEPS_IN_A_PERIOD, round(period / task.steps.width) if task.steps else _STEPS_IN_A_PERIOD)
        profile, n_searched, longest = Periodic(np.linspace(0, period, n + 1), np.ones(n)), 1, period
        words = length_in_words(float(f"{period:.4g}"), task.events.unit)
    own, has_one = {"profile": profile, "longest": longest}, isinstance(task.profiles["profile"], Periodic)
    if of_branching and (has_one or task.by_steps) and task.arguments.branching_profile is None:
        changes = (own if of_baseline and not has_one else {}) | {"branching_profile": profile}
        yield f"the whole rate follows a rhythm of {words}", n_searched, changes
    if of_baseline:
        own |= {"profile": "week by 3 hours"} if has_one and isinstance(profile, str) else {}
        yield (
            f"the baseline follows a rhythm of {'a week' if has_one and not n_searched else words}",
            n_searched,
            own,
        )


def _add_changes(task: Task, found: Found, finding: Finding) -> _Advice:
    """A kernel that is slower than the baseline's steps would only imitate them. A slot holds one profile."""
    times, steps, (of_baseline, of_branching) = np.array(finding.times), task.steps, _open_slots(task, found)
    if not len(times):
        return
    # For a wave or a trend the test gives even steps, and lines may do with fewer.
    is_even = len(times) > 2 and np.ptp(gaps := np.diff(times)) < 1e-3 * gaps[0]
    times = times - _lead(task)
    edges = vars(named_profile(times, task.events, task.arguments.begin))["edges"]
    for slot, is_open in (("profile", of_baseline), ("branching_profile", of_branching and not task.by_steps)):
        profile, name = getattr(task.arguments, slot), "baseline" if slot == "profile" else "branching"
        if not is_open or not (profile is None or _is_change(profile)):
            continue
        for n in _N_LINES if is_even and slot == "profile" else ():
            lines = Piecewise(np.linspace(float(edges[0]), float(edges[-1]), n + 1), np.ones(n + 1))
            changes: dict[str, object] = {slot: lines, "longest": task.data.end / (n + 1) / _DELAYS_IN_A_STEP}
            yield f"the baseline follows {plural(n, 'line')}", 1, changes
        earlier = profile if isinstance(profile, np.ndarray) else times[:0]
        own = np.union1d(earlier, times)
        if steps is not None:
            own = np.unique(steps.starts[0] + steps.width * np.round((own - steps.starts[0]) / steps.width))
        changes = {"longest": task.data.end / (len(own) + 1) / _DELAYS_IN_A_STEP} if slot == "profile" else {}
        yield (
            f"the {name} has {len(own) + 1} steps",
            1 if is_even else len(own) - len(earlier),
            changes | {slot: own},
        )


def _add_segments(task: Task, found: Found) -> _Advice:
    """For counts by step. The delays of an epidemic are peaked, which only shows beside its changes."""
    likelihood, earlier = found.objective.likelihood, task.arguments.branching_profile
    if not (isinstance(likelihood, StepLikelihood) and _open_slots(task, found)[1]):
        return
    times = find_changes(likelihood, found.model) - _lead(task)
    if not len(times) or not (earlier is None or _is_change(earlier)) or np.array_equal(times, earlier):
        return
    note, n_more = (
        f"the branching has {len(times) + 1} steps",
        len(times) - (0 if earlier is None else len(earlier)),
    )
    yield note, n_more, {"branching_profile": times}
    if task.initial == "exponential":
        yield f"{note} and the kernel is a gamma law", n_more, {"branching_profile": times, "initial": "gamma"}


def _lead(task: Task) -> float:
    """The time, on the clock of the tests, from which a list of changes counts."""
    return float(task.whole.windows.phases[0] - phases_of(task.events, first_origin(task.events))[0]) * any(
        task.profiles.values()
    )


def _is_change(profile: object) -> bool:
    return isinstance(profile, np.ndarray | Piecewise)


def _add_peak(task: Task, found: Found, finding: Finding) -> _Advice:
    """One peaked kernel for all pairs, or for the delayed link alone."""
    model, lag, data = found.model, finding.lag, task.data
    if not lag or task.inhibits:  # There a gamma kernel takes minutes.
        return
    d, pair = model.n_types, finding.pair or (0, 0)
    branching, kernel = even_branching(data) / 4, Gamma(_PEAKED, _PEAKED / lag)
    changes: dict[str, object] = {"initial": Hawkes(data.rates / 2, branching, kernel)}
    if task.selects:  # An exponential may have missed the link.
        branching = np.array(model.branching)
        branching[pair] += abs(finding.size) * (finding.pair is not None and not branching[pair])
        changes = {"initial": Hawkes(data.rates / 2, branching, kernel), "selected": branching > 0}
    yield "the kernel is a gamma law", 0, changes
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
