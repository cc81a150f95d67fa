"""`check`, and its result."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxhawkes.clock import units
from jaxhawkes.core.text import counted, paragraph
from jaxhawkes.errors import HawkesError
from jaxhawkes.events import Events
from jaxhawkes.figures.axes import figure_or_new
from jaxhawkes.figures.checks import count_rows, draw_check
from jaxhawkes.inference import verdicts
from jaxhawkes.inference.correction.copies import replicas_of
from jaxhawkes.inference.fitting import Fit
from jaxhawkes.inference.marks import marks_test, with_room_for_records
from jaxhawkes.inference.matching import FitOrModel, Matched, match
from jaxhawkes.inference.verdicts import FEWEST_RESIDUALS, Finding, Gaps, Verdict
from jaxhawkes.kernels import Exponential, ExponentialMixture
from jaxhawkes.likelihood.data import Data, checked_data
from jaxhawkes.likelihood.interface import in_float64
from jaxhawkes.likelihood.mark_bins import grid_step
from jaxhawkes.likelihood.scoring import likelihood_for
from jaxhawkes.model import Hawkes
from jaxhawkes.space.regions import area_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MANY_TIES = 0.01
_MANY_PATHS = 10
_HOW_FAR = {"close": "a little", "rough": "clearly", "poor": "widely"}


def check(fit_or_model: FitOrModel, events: Events, *, begin: object = 0.0) -> "Check":
    """Whether the events from `begin` on, a time or a date, could have come from the model.

    Earlier events only excite. It tests the law of the residuals, their correlation with the next, and the law of
    the marks. Together these reject the true model once in a hundred times. The events are first brought onto the
    model's types, unit, clock, projection and least mark. The work is done in float64.

    >>> import jaxhawkes as jh
    >>> events = jh.simulate(jax.random.key(0), jh.Hawkes(1.0, 0.5, jh.Exponential(2.0)), 2000.0)
    >>> [check(jh.Hawkes(1.0, branching, jh.Exponential(2.0)), events).verdict for branching in (0.5, 0.1)]
    ['good', 'poor']
    """
    with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
        matched = match(fit_or_model, events)
        begins, model = matched.begins(begin) * matched.scale, with_room_for_records(matched.model, matched.events)
        likelihood = likelihood_for(
            model, checked_data(matched.events, begins, np.asarray(matched.events.origin), to_fit=False)
        )
        data, residuals, log_likelihood = likelihood.data, likelihood.residuals(model), likelihood.value(model)
        tested = ~np.isnan(residuals)
        gaps, was_running = Gaps(residuals[tested], data.types[tested]), False
        findings: dict[str, Finding] = {}
        if len(gaps.types) >= FEWEST_RESIDUALS:
            findings, residuals[tested], was_running = _findings(matched, model, data, gaps)
    counts = np.bincount(gaps.types, minlength=model.n_types)
    poisson = verdicts.poisson_log_likelihood(counts, data.exposure)
    if model.space is not None:
        poisson -= counts.sum() * np.log(area_of(np.asarray(model.space.region)))
    by_row = np.full(len(events.times), np.nan)
    by_row[matched.rows] = residuals
    result = Check(
        verdict=verdicts.verdict_of(findings) if findings else None,
        findings=findings,
        residuals=by_row,
        log_likelihood=float(log_likelihood),
        gain=float((log_likelihood - poisson) / counts.sum()) if counts.any() else np.nan,
        model=matched.model,
        events=matched.on_given_clock(),
        message="",
        _by_event=residuals,
    )
    fit = fit_or_model if isinstance(fit_or_model, Fit) else None
    lines = [*_beside_poisson(result, fit, counts), *_verdict_in_words(result, gaps, was_running)]
    if matched.steps is not None:
        lines.append("The times are rounded, so these figures are for events at uniform times within their steps.")
    if fit is not None and not fit.converged:
        lines.append("The search did not converge, so the estimates and their errors are not to be trusted.")
    return dataclasses.replace(result, message="\n".join(lines))


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Check:
    """How well a model describes events. It prints as its `message`."""

    verdict: Verdict | None
    """Unless it is "good", a test has rejected, and the word follows the size of the miss. None for few events."""
    message: str
    findings: dict[str, Finding]
    """The `size` and `p_value` of each test: "residuals", "correlation" and perhaps "marks" and "roots"."""
    residuals: np.ndarray
    """Entry n belongs to the given `events.times[n]`, and is NaN if that does not count. They should be Exp(1)."""
    log_likelihood: float
    """Of the events from `begin` on, given all before and the marks, in the model's unit of time."""
    gain: float
    """The log-likelihood for each event, over that of the Poisson process which suits them best."""
    model: Hawkes
    events: Events
    """Those that were used, with the model's types and on their own clock."""
    _by_event: np.ndarray

    @property
    def n_events(self) -> int:
        """The events that count."""
        return int((~np.isnan(self.residuals)).sum())

    @property
    def p_value(self) -> float:
        """Of all tests together. The verdict is "good" from 0.01."""
        return verdicts.p_value_of(self.findings) if self.findings else np.nan

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """The counts beside the model's, the residuals and, where the model has them, its marks and its links."""
        figure, marks = figure_or_new(figure, *self.figure_size), self.events.marks
        draw_check(figure, self.model, self.events, self._by_event, 0.0 if marks is None else grid_step(marks))
        return figure

    @property
    def figure_size(self) -> tuple[float, float]:
        """In inches, of the figure that `plot` makes."""
        return 12, 3.8 * count_rows(self.model)

    def __repr__(self) -> str:
        return "\n".join(map(paragraph, self.message.splitlines()))


def _findings(
    matched: Matched, model: Hawkes, data: Data, gaps: Gaps
) -> tuple[dict[str, Finding], np.ndarray, bool]:
    """Also the residuals as they were tested, and whether they passed only as windows on a running process."""
    events, others = matched.events, {}
    if matched.model.marks is not None and (of_marks := marks_test(matched.model.marks, data)) is not None:
        others["marks"] = Finding(*of_marks)
    roots = np.unique(data.paths[(data.times == 0) & data.counted])
    if len(roots) >= max(_MANY_PATHS, len(events) / 2):
        others["roots"] = Finding(len(roots) / len(gaps.types), 0.0)  # No model puts an event at a given instant.

    def simulated(running: bool) -> tuple[dict[str, Finding], np.ndarray] | None:
        # A model that cannot be sampled at the events' size is judged by the exact tests alone.
        with contextlib.suppress(HawkesError):
            replicas = [
                Gaps(
                    likelihood_for(model, replica).residuals(model)[replica.targets],
                    replica.types[replica.targets],
                )
                for replica in replicas_of(in_float64(model), data, matched.steps, running=running)
            ]
            if min(len(replica.types) for replica in replicas) > 2:
                return verdicts.simulated_findings(gaps, replicas)
        return None

    rounded = simulated(False) if matched.steps is not None and model.space is None else None
    found, residuals = rounded or (verdicts.exact_findings(gaps), gaps.residuals)
    # Short paths from a process that ran before them are excited by a past that nobody saw.
    could_run = (
        len(events) >= _MANY_PATHS
        and "roots" not in others
        and model.space is None
        and not np.ptp(data.windows[2])
    )

    def rejects(own: dict[str, Finding]) -> bool:
        return bool(verdicts.misses_of(own | others).keys() & own.keys())

    if could_run and rejects(found) and (running := simulated(True)) and not rejects(running[0]):
        return running[0] | others, running[1], True
    return found | others, residuals, False


def _beside_poisson(result: Check, fit: Fit | None, counts: np.ndarray) -> Iterator[str]:
    n, model = int(counts.sum()), result.model
    if not n:
        return
    if result.log_likelihood == -np.inf:
        yield (
            "An event happened where the model's intensity is 0, so the log-likelihood is -inf. If it is the root "
            "of a cascade, give `begin=1e-9`."
        )
        return
    unit = "" if model.unit in (None, 1) else f" (unit of time: {units.in_words(model.unit)})"
    yield (
        f"Log-likelihood {result.log_likelihood:,.1f} for {counted(n, 'event')}{unit}: a gain of "
        f"{result.gain:.3f} for each over a Poisson process."
    )
    if fit is None or fit.n_events != n:
        return
    lead = 2 * (n * result.gain - fit.n_parameters + np.count_nonzero(counts))
    # These other parts can beat a Poisson process without clustering.
    plain = model.immigrants.is_constant and model.inhibition is None and model.space is None
    if lead > 2:
        found = "The events cluster" if plain else "The model is worth its parameters"
        yield f"{found}: the AIC is {lead:,.1f} below that of a Poisson process."
    else:
        yield f"There is no sign of clustering: a Poisson process has an AIC of {fit.aic + lead:,.1f}."


def _verdict_in_words(result: Check, gaps: Gaps, was_running: bool) -> Iterator[str]:
    if result.verdict is None:
        yield f"The fit cannot be judged: a test of the residuals needs {FEWEST_RESIDUALS} events."
        return
    far, serial = result.findings["residuals"], result.findings["correlation"]
    yield (
        f"Residuals: distance {far.size:.3f} from Exp(1) ({far}), correlation {serial.size:.3f} with the next "
        f"({serial})."
    )
    if marks := result.findings.get("marks"):
        yield f"Marks: distance {marks.size:.3f} from the model's law ({marks})."
    if result.verdict == "good":
        yield "The fit is good: these tests cannot tell the events from the model's."
    else:
        yield f"The fit is {result.verdict}: the events differ {_HOW_FAR[result.verdict]} from the model's."
        yield from advice(result.findings, gaps, result.model)
    if was_running:
        yield (
            "That holds for windows on a process that was already running. The likelihood, and so a fit, takes "
            "each path to start with no past: give `begin`, so that its first events only excite."
        )


def advice(findings: dict[str, Finding], gaps: Gaps, model: Hawkes) -> Iterator[str]:
    misses = verdicts.misses_of(findings)
    if "roots" in misses:
        yield "Most paths have an event at their very start. If those are roots of cascades, give `begin=1e-9`."
    if "marks" in misses:
        yield "The marks do not follow their law. If small events are missing from the data, raise `min_mark`."
    if (tied := np.mean(gaps.residuals == 0)) > _MANY_TIES:
        yield (
            f"{tied:.0%} of the events share their time with another of their type, which no model allows. If the "
            f"times are rounded, give their step as `resolution`."
        )
    of_times = {name: findings[name] for name in ("residuals", "correlation")}
    if verdicts.verdict_of(of_times) in ("rough", "poor"):
        other = (
            "power_law" if isinstance(model.kernel, Exponential | ExponentialMixture) else "exponential_mixture"
        )
        kernels = f"`initial='{other}'`, or " if "residuals" in misses else ""
        yield f"Try {kernels}a window in which the rate is steadier."
