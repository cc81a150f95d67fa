"""`check`, and its result."""

import dataclasses
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxhawkes.core.text import paragraph
from jaxhawkes.events import Events
from jaxhawkes.figures.axes import figure_or_new
from jaxhawkes.figures.checks import count_rows, draw_check
from jaxhawkes.inference import verdicts
from jaxhawkes.inference.advice import beside_poisson, verdict_in_words
from jaxhawkes.inference.correction.steps import Steps
from jaxhawkes.inference.findings import Finding, find_rates
from jaxhawkes.inference.fitting import Fit
from jaxhawkes.inference.fitting.tallies import step_data, suits_steps
from jaxhawkes.inference.futures import with_covariates
from jaxhawkes.inference.marks import examine_marks, with_room_for_records
from jaxhawkes.inference.matching import FitOrModel, Matched, match
from jaxhawkes.inference.replicas import beside_replicas, rounding_shows
from jaxhawkes.inference.verdicts import FEW_TYPES, FEWEST_RESIDUALS, Verdict
from jaxhawkes.likelihood.counts import StepLikelihood
from jaxhawkes.likelihood.data import Data, checked_data, excluded_spans
from jaxhawkes.likelihood.interface import float64, in_float64
from jaxhawkes.likelihood.mark_bins import grid_step
from jaxhawkes.likelihood.scoring import likelihood_for
from jaxhawkes.model import Hawkes
from jaxhawkes.space.regions import area_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MANY_PATHS, _EVENTS_IN_A_STEP = 10, 5


def check(
    fit_or_model: FitOrModel,
    events: Events,
    *,
    begin: object = None,
    exclude: object = None,
    covariates: object = None,
) -> "Check":
    """Whether the events from `begin` on, a time or a date, could have come from the model.

    Earlier events only excite, and so do those in the spans of `exclude`, pairs of times or dates. Both default to
    those of a fit to these events. The tests look at the gaps, and for a rhythm, a change, a silence, a delayed
    link, a refractory period, noise in counts, wrong marks and, among many types, a wrong rate. Together they
    reject the true model once in a hundred times. The events are first brought onto the model's types, unit,
    clock, projection and least mark. The work is done in float64. `covariates` is as for `forecast`.

    >>> import jax, jaxhawkes as jh
    >>> events = jh.simulate(jax.random.key(0), jh.Hawkes(1.0, 0.5, jh.Exponential(2.0)), 2000.0)
    >>> [check(jh.Hawkes(1.0, branching, jh.Exponential(2.0)), events).verdict for branching in (0.5, 0.1)]
    ['good', 'poor']
    """
    fit = fit_or_model if isinstance(fit_or_model, Fit) else None
    with float64():
        matched = match(fit_or_model, events)
        model = with_room_for_records(matched.model, matched.events)
        own_fit = fit if fit is not None and has_seen(fit, matched, 0.0) else None
        if own_fit is not None:
            model = model._replace(space=own_fit.scored_model.space)
        whole = np.column_stack([np.arange(len(events)), np.zeros(len(events)), matched.events.ends])
        (model,) = with_covariates([model], matched, covariates, whole)
        begins, spans = _windows_of(matched, own_fit, begin, exclude)
        score = _score_steps if _is_a_table(matched, model, own_fit) else _score_events
        data, log_likelihood, findings, residuals, notes = score(
            matched, model, begins, spans, own_fit is not None
        )
    counts = data.counts
    poisson = verdicts.poisson_log_likelihood(counts, data.exposure)
    if model.space is not None:
        poisson -= counts.sum() * np.log(area_of(np.asarray(model.space.region)))
    by_row = np.full(len(events.times), np.nan)
    by_row[matched.rows] = residuals
    result = Check(
        verdict=verdicts.verdict_of(findings) if findings else None,
        findings={name: finding.in_unit(matched.scale) for name, finding in findings.items()},
        residuals=by_row,
        log_likelihood=float(log_likelihood),
        gain=float((log_likelihood - poisson) / counts.sum()) if counts.any() else np.nan,
        model=matched.model,
        events=matched.on_given_clock(),
        message="",
        _by_event=residuals,
        _by_step=score is _score_steps,
    )
    lines = [*beside_poisson(result, own_fit, counts), *verdict_in_words(result), *notes]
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
    """The `size` and `p_value` of each test by name, and what its remedy needs, in the events' unit of time."""
    residuals: np.ndarray
    """Entry n belongs to the given `events.times[n]`, and is NaN if that does not count. They should be Exp(1).

    For a large table of counts, each is its step's mean over its count.
    """
    log_likelihood: float
    """Of the events from `begin` on, given all before and the marks, in the model's unit of time."""
    gain: float
    """The log-likelihood for each event, over that of the Poisson process which suits them best."""
    model: Hawkes
    events: Events
    """Those that were used, with the model's types and on their own clock."""
    _by_event: np.ndarray
    _by_step: bool = False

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
        draw_check(
            figure,
            self.model,
            self.events,
            self._by_event,
            0.0 if marks is None else grid_step(marks),
            self._by_step,
        )
        return figure

    @property
    def figure_size(self) -> tuple[float, float]:
        """In inches, of the figure that `plot` makes."""
        return 12, 3.8 * count_rows(self.model)

    def __repr__(self) -> str:
        return "\n".join(map(paragraph, self.message.splitlines()))


def has_seen(fit: Fit, matched: Matched, begin: float) -> bool:
    """Whether some of these events from `begin` on, in the model's unit, are among those of the fit."""
    times, data = np.sort(matched.events.times), fit._data
    theirs = data.times[data.targets] + _offset(fit, matched)
    if not len(times) or not (later := theirs > begin).any():
        return False
    # Rounded times are known by their steps' counts. The fit may reach beyond these events.
    steps = matched.steps
    zero, width = (steps.starts[0], steps.width) if steps else (0, 1e-9 * matched.events.horizon)
    cells, (seen, rows) = (times - zero) // width, np.unique((theirs[later] - zero) // width, return_inverse=True)
    counts = np.bincount(rows, None if data.weights is None else data.weights[data.targets][later])
    shared = (seen >= cells[0]) & (seen <= cells[-1])
    agree = np.searchsorted(cells, seen, side="right") - np.searchsorted(cells, seen) == counts
    return bool(shared.any() and agree[shared].mean() > 0.8)


def _offset(fit: Fit, matched: Matched) -> float:
    """The time of the matched events at which those of the fit began; 0 if the clocks do not tell."""
    if fit.clock is None:
        return 0.0
    start = fit.clock.of_path(0).date_of(0.0)
    assert not isinstance(start, np.ndarray)
    return float(np.nan_to_num(matched.given.clock.of_path(0).time_at(start))) * matched.scale


def _windows_of(
    matched: Matched, fit: Fit | None, begin: object, exclude: object
) -> tuple[np.ndarray, np.ndarray]:
    """The paths' begins and the spans to exclude, in the model's unit. `fit` is one to these events."""
    events, steps, scale = matched.events, matched.steps, matched.scale
    begins = matched.begins(0.0 if begin is None else begin) * scale
    if begin is None and fit is not None and (own := _begins_of(fit)).shape == begins.shape:
        begins = np.where(own > 0, own + _offset(fit, matched), 0).clip(begins, events.ends)
    elif begin is None and len(roots := np.unique(events.paths[events.times == 0])) > 1:
        begins[roots] = 1e-12 * events.horizon
    spans = excluded_spans(matched.given, matched.spans if exclude is None else exclude) * (1, scale, scale)
    return begins, spans if steps is None else steps.around(spans)


class _Scores(NamedTuple):
    data: Data
    log_likelihood: float
    findings: dict[str, Finding]
    residuals: np.ndarray
    """Of the matched events."""
    notes: list[str]


def _score_events(matched: Matched, model: Hawkes, begins: np.ndarray, spans: np.ndarray, fitted: bool) -> _Scores:
    data = checked_data(matched.events, begins, np.asarray(matched.events.origin), to_fit=False)
    likelihood = likelihood_for(model, data.without(spans))
    data, residuals = likelihood.data, likelihood.residuals(model)
    findings, was_running = _examine(matched, model, data, residuals, fitted)
    notes = ["That holds for windows on a process that was already running."] * was_running
    if model.n_types > FEW_TYPES and data.counts[data.counts < FEWEST_RESIDUALS].sum() > data.counts.sum() / 2:
        notes.append(
            f"Most events are of types with under {FEWEST_RESIDUALS}, so the tests see only gross misses."
        )
    if matched.steps is not None:
        notes.append("The times are rounded, so these figures are for events at uniform times within their steps.")
    return _Scores(data, likelihood.value(model), findings, data.by_event(residuals), notes)


def _is_a_table(matched: Matched, model: Hawkes, fit: Fit | None) -> bool:
    """Whether to test the counts of steps, as a `fit` to these events took them or would.

    Where they are small and have no noise, single events say more.
    """
    if (steps := matched.steps) is None:
        return False
    n_cells = model.n_types * matched.events.ends.sum() / steps.width
    if matched.noise or len(matched.events.times) < _EVENTS_IN_A_STEP * n_cells:
        return bool(matched.noise)
    return suits_steps(model, _rounded(matched.events, steps)) if fit is None else fit.by_steps


def _rounded(events: Events, steps: Steps) -> Events:
    times = steps.time_at(steps.holding(events.times, events.paths), 0.0, events.paths)
    return dataclasses.replace(events, times=times, resolution=steps.width)


def _score_steps(matched: Matched, model: Hawkes, begins: np.ndarray, spans: np.ndarray, fitted: bool) -> _Scores:
    """The counts may have been running before the first step, or not: the likelier counts."""
    events, steps, day = matched.events, matched.steps, matched.given.clock.day
    assert steps is not None
    phases = np.broadcast_to(np.asarray(events.origin), len(events))
    data = step_data(_rounded(events, steps), begins, phases, to_fit=False)[0].without(spans)
    tried = (
        StepLikelihood(in_float64(model), data._replace(noise=matched.noise, running=x)) for x in (False, True)
    )
    value, likelihood = max(((one.value(model), one) for one in tried), key=lambda pair: pair[0])
    table, day = verdicts.StepTable(*likelihood.table(model)), day and day * matched.scale
    findings = verdicts.examine_steps(table, likelihood.variances(model), phases, step=steps.width, day=day)
    # NumPy orders complex numbers by their real parts first.
    rows = np.searchsorted(table.paths + 1j * table.times, events.paths + 1j * events.times, side="right") - 1
    counts = (rows >= 0) & (table.paths[rows] == events.paths) & (events.times <= table.times[rows] + steps.width)
    residuals = np.where(counts, (table.means / np.maximum(table.counts, 1))[rows, events.types], np.nan)
    noise = f", with noise in reporting of {matched.noise:.0%}" if matched.noise else ""
    return _Scores(data, value, findings, residuals, [f"These figures are for the counts of the steps{noise}."])


def _begins_of(fit: Fit) -> np.ndarray:
    """Of each path, which `exclude` may have cut into pieces."""
    begins, owners = np.asarray(fit._data.windows.begins), fit._data.owners
    return begins if owners is None else begins[np.unique(owners, return_index=True)[1]]


def _count_roots(data: Data) -> int:
    """The paths with an event at their very start, if those are most. No model puts one at a given instant."""
    roots = len(np.unique(data.paths[(data.times == 0) & data.counted]))
    return roots if roots >= max(_MANY_PATHS, data.n_paths / 2) else 0


def _examine(
    matched: Matched, model: Hawkes, data: Data, residuals: np.ndarray, fitted: bool
) -> tuple[dict[str, Finding], bool]:
    """Also whether the events passed only as windows on a running process. `residuals` become those tested."""
    step, day = matched.steps and matched.steps.width, matched.given.clock.day
    found = verdicts.examine(model, data, residuals, step=step, day=day and day * matched.scale, fitted=fitted)
    if not found:
        return {}, False
    gaps = verdicts.gaps_of(data, residuals)
    found |= examine_marks(matched.model.marks, data)
    if roots := _count_roots(data):
        found["roots"] = Finding(roots / len(gaps.types), 0.0)

    def rejects(own: dict[str, Finding]) -> bool:
        return bool(verdicts.misses_of(found | own).keys() & own.keys())

    steps = matched.steps and matched.steps.for_pieces(data)
    is_coarse = step and rounding_shows(model, data, step)
    rounded = beside_replicas(model, data, steps, gaps, running=False) if is_coarse else None
    of_gaps, tested = rounded or (verdicts.exact_findings(gaps), gaps.residuals)
    if model.n_types > FEW_TYPES:
        immigrants = np.asarray(model.immigrants.total(*data.windows)) * (model.inhibition is None)
        of_gaps["rates"] = find_rates(gaps, immigrants)
    # Short paths from a process that ran before them are excited by a past that nobody saw.
    could_run = len(matched.events) >= _MANY_PATHS and not roots and rejects(of_gaps)
    running = beside_replicas(model, data, steps, gaps, running=True) if could_run else None
    if was_running := running is not None and not rejects(running[0]):
        of_gaps, tested = running or (of_gaps, tested)
    residuals[verdicts.tested_rows(data, residuals)] = tested
    return found | of_gaps, was_running
