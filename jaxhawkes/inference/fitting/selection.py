"""Which pairs have a link: those whose likelihood ratio passes Benjamini and Hochberg's rule.

Each round screens the absent links, adds each target's best, fits the targets one by one, drops the links that
fail, and moves the decay. The fit that follows has no penalty, so it does not shrink the links.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxhawkes.inference.fitting.activity import activities
from jaxhawkes.inference.fitting.regression import Regression
from jaxhawkes.inference.fitting.screening import estimate_gains, screen
from jaxhawkes.kernels import Exponential, Kernel
from jaxhawkes.likelihood.data import Data
from jaxhawkes.likelihood.links import NEVER, Links, Sources, Target, accumulate
from jaxhawkes.likelihood.responses import Response, Spans
from jaxhawkes.likelihood.stretches import Stretches

FALSE_SHARE = 0.03
"""Of the selected links, on average. Types that are independent get any link this often."""
_SPACING = 8.0
"""Of the grid of delays. Between two of them, a link shows with 77% of its gain or more."""
_DECAYS_BETWEEN = 2
"""For each of the grid, the decays that give a pair about independent chances."""
_LONGEST_IN_GAPS = 30
"""In mean gaps of a type. Longer delays blur its events into a constant rate."""
_WORTH_A_FIT, _WITH_ANOTHER_KERNEL = 0.7, 0.35
"""Of the gain that a link needs. The screening holds the other weights still and knows only exponentials, so it
underrates a link."""
_FEWEST_ADDED = 8
"""To a target in one round, or as many as it has. The children of one hub all look like each other's sources."""
_FEWEST_CHILDREN = 1.5
"""One coincidence is no link."""
_MOST_ROUNDS = 16
_SAME_DECAY = 0.03
"""A change of the decay by this share costs a link less than a thousandth of its gain."""
_PRIOR_CHILDREN, _OVERSHOOT, _CLEAR_MISS = 2.0, 1.5, 4.0
"""For the impacts. A step of EM goes about two thirds of the way. A miss is clear at two standard errors."""
_FEW_TARGETS, _PLENTY = 12, 3.0
"""So many, or an eighth of all, settle the decay if their links promise several times what a link needs."""
_STEADY_CAUSES, _QUICK_GAPS = 2, 16
"""A constant and the rate around; and in mean gaps of all events, the delays that the latter leaves to links."""
_CLEAR_GAIN, _MUCH_UNSEEN = 10.0, 0.1
_MANY_PATHS = 10
_QUICKEST = 3.0
"""Over a step. With a higher decay, counts by step show the same: children in the next step alone."""
_FOR_A_TWIN = 2.7
"""A link's reverse gains so much by chance once in 100."""


class Known(NamedTuple):
    """What an earlier fit has found."""

    branching: np.ndarray
    decay: float
    """Of the exponential that stands in for the kernel, after a `wait`."""
    wait: float = 0.0
    kernel: Kernel | None = None
    """If it is to be used as it is."""
    profile: tuple[np.ndarray, np.ndarray] | None = None
    """At each row, and each type's integral of it."""


class Selected(NamedTuple):
    baseline: np.ndarray
    branching: np.ndarray
    decay: float
    unseen: float
    """The children of an event through links that are too weak to show one by one, if they show together."""


def select(
    data: Data,
    repeats: float = 1.0,
    known: Known | None = None,
    by_step: Data | None = None,
    day: float | None = None,
) -> Selected:
    """Events that come in batches of `repeats` tell only as much as one of each batch.

    Jittered events come with their counts `by_step`. A random order within the steps gives each link a twin that
    points the other way, so only children in later steps can show its direction.
    """
    types = np.flatnonzero(data.sources)
    among, numbers = np.ix_(types, types), np.cumsum(data.sources > 0, dtype=np.int32) - 1

    def with_events(own: Data) -> Data:
        return own._replace(types=numbers[own.types], counts=own.counts[types], sources=own.sources[types])

    if known is not None:
        profile = known.profile and (known.profile[0], known.profile[1][types])
        known = known._replace(branching=known.branching[among], profile=profile)
    selection = _Selection(with_events(data), repeats, known, day)
    selection.run()
    weights, decay = selection.weights, selection.decay
    if by_step is not None and weights.any():
        both = Known(weights + weights.T, min(decay, _QUICKEST / by_step.step))
        gains = _Selection(with_events(by_step), 1.0, both, day).test()
        is_clearer = gains + 1e-9 * weights >= (gains + 1e-9 * weights).T
        weights = np.where(
            (weights > 0) & (gains > _FOR_A_TWIN), weights, is_clearer * np.maximum(weights, weights.T)
        )
    branching = np.zeros((len(data.counts),) * 2)
    branching[among] = weights
    immigrants = np.maximum(data.counts - selection.children() @ branching[types], 0.05 * data.counts)
    return Selected(immigrants / data.exposure, branching, decay, selection.find_unseen())


def _classes_of(marks: np.ndarray) -> np.ndarray:
    """The upper half of each class's marks is the next class, since few great marks may have most children."""
    edges = np.quantile(marks, 1 - 0.5 ** np.arange(1, math.log2(len(marks)) - 1))
    return np.unique(edges).searchsorted(marks)


class _Selection:
    """For counts by step, the events of one step do not excite each other."""

    def __init__(self, data: Data, repeats: float, known: Known | None, day: float | None) -> None:
        self._data, self._sources, self._known, d = data, Sources(data), known, len(data.counts)
        begins, ends, _ = map(np.asarray, data.windows)
        self._spans = Spans(data, Stretches(begins, ends, np.arange(data.n_paths)))
        self._counts = np.ones(len(data.times)) if data.weights is None else data.weights
        self._impacts, self._classes = data.weights, None if data.marks is None else _classes_of(data.marks)
        self._others = [(np.ones(len(data.times)), np.full(d, data.exposure))]
        """The causes beside the links: each one's value at every row, and its exposure for each type."""
        self._others += activities(data, day)
        self._others += [known.profile] if known and known.profile else []
        self._of_others = np.zeros((d, len(self._others) + 1))
        self._of_others[:, 0], self._rates = data.rates, data.rates[data.types]
        self._from_links = np.zeros(len(data.times))
        """The part of each row's rate."""
        self._spreads, self._n_pairs = np.full(d, float(repeats)), d * int(np.count_nonzero(data.counts))
        """The first is each target's variance over that of the model."""
        self.weights, self._gains = np.zeros((d, d)) if known is None else known.branching.copy(), np.zeros((d, d))
        self._failed_with = np.zeros((d, d))
        """What the screening promised of a link that was then dropped."""
        self.decay, self._limit = known.decay if known else 1 / data.gaps[2], 0.0
        self._step, self._pace = 0.0, 1.0

    def run(self) -> None:
        data, known = self._data, self._known
        stale, moves = data.counts > 0, True
        self._fit(stale)
        if known is None:
            self._choose_decay()
        promised, guesses = self._screen(stale)
        for _ in range(_MOST_ROUNDS):
            self._limit = self._limit_for(
                np.where(self.weights > 0, self._gains, promised * (self._failed_with == 0))
            )
            stale = self._add(promised, guesses) | ((self.weights > 0) & (self._gains < self._limit)).any(0)
            if not (stale.any() or (moves and self.weights.any())):
                break
            stale |= moves & (data.counts > 0)
            before, moves = self.weights > 0, self._fit(stale, moves)
            if (stale := stale & (before & (self.weights > 0)).any(0)).any():
                promised[:, stale], guesses[:, stale] = (own[:, stale] for own in self._screen(stale))
        # The decay was chosen to suit the links. So one of them, or all together, must also pay for that choice.
        gains, price = self._gains[self.weights > 0], math.log(_DECAYS_BETWEEN * len(self._delays()))
        if gains.max(initial=0) < self._limit_of(1) + price and (gains - self._limit).sum() < 4 * price:
            self.weights[:] = 0
            self._fit(data.counts > 0)

    def find_unseen(self) -> float:
        """The weight of one more link from all types to all, unless a rhythm or a slow change may pass for it."""
        data, rows = self._data, np.flatnonzero(self._data.counted)
        if data.step or len(self._others) > _STEADY_CAUSES:
            return 0.0
        gaps = np.where(np.diff(data.paths, prepend=-1) == 0, np.diff(data.times, prepend=0), NEVER)
        n, in_all, best = len(rows), self.children() @ self.weights.sum(1), (0.0, 0.0, 0.0)
        known = [(self._rates - self._from_links)[rows] + 1e-9 * self._rates[rows], self._from_links[rows]]
        instants = np.maximum.accumulate(np.arange(len(gaps)) * (gaps > 0))[rows]  # Ties do not excite each other.
        for delay in _QUICK_GAPS * data.exposure / n * 4.0 ** np.arange(1, -5, -1):
            levels = accumulate(np.exp(-gaps / delay), np.ones(len(gaps)))[instants] - 1
            causes = np.array([*known, levels / delay * data.counts[data.types[rows]] / n])
            exposures = np.array([max(n - in_all, 1), in_all, self._shares_seen(1 / delay).sum()])
            regression = Regression(causes, exposures, None).only(exposures > 0)
            weights = regression.maximise(np.append(np.ones(len(regression.exposures) - 1), 0.01))
            gained = weights[1:] @ regression.exposures[1:] - in_all  # The known links may have made room for it.
            best = max(best, (regression.gains(weights, len(weights) - 1, 0)[0], gained / n, delay))
        gain, weight, delay = best
        is_clear = gain > _CLEAR_GAIN * self._spreads.max() and delay * n <= 1.01 * _QUICK_GAPS * data.exposure
        return float(weight) if is_clear and weight > _MUCH_UNSEEN else 0.0

    def test(self) -> np.ndarray:
        """The gain of each known link beside the others."""
        self._fit(self._data.counts > 0)
        return self._gains

    def children(self, decay: float | None = None) -> np.ndarray:
        """What a link of weight 1 from each source would add to the compensator."""
        each = self._shares_seen(decay or self.decay)
        return np.bincount(self._data.types, each if self._impacts is None else each * self._impacts)

    def _shares_seen(self, decay: float) -> np.ndarray:
        """Of each event's children, within its window."""
        data = self._data
        kernel = (self._known and self._known.kernel) or Exponential(1.0)._replace(decay=np.asarray(decay))
        near = self._spans.near((response := Response.of(kernel, data.end)).reach)
        each = np.ones(len(data.times))
        each[near] = response.children(self._spans, np.ones(data.n_paths), near)
        # By steps, the integral is a sum over the later steps.
        return each * (decay * data.step / math.expm1(decay * data.step)) if data.step else each

    def _delays(self) -> np.ndarray:
        data = self._data
        gap = data.exposure * np.count_nonzero(data.counts) / data.counts.sum()
        shortest = data.step / 2 or min(data.gaps[1], data.end / 100)
        longest = max(min(data.end / 4, _LONGEST_IN_GAPS * max(gap, data.step)), shortest)
        return np.geomspace(shortest, longest, 1 + math.ceil(math.log(longest / shortest, _SPACING)))

    def _choose_decay(self) -> None:
        """That of a grid at which the screening promises most. A few of the targets often settle it."""
        has_events, limit = self._data.counts > 0, self._limit_of(len(self.weights))
        for stride in (max(min(has_events.sum() // _FEW_TARGETS, 8), 1), 1):
            targets, scores = has_events & (np.cumsum(has_events) % stride == 0), []
            for delay in (delays := self._delays()):
                self.decay = 1 / delay
                promised = self._screen(targets)[0]
                scores.append((np.maximum(promised - limit, 0).sum(), promised.max()))
            self.decay = 1 / delays[scores.index(max(scores))]
            if stride == 1 or max(scores)[0] > _PLENTY * math.sqrt(targets.sum()) * limit:
                return

    def _screen(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        data, wait = self._data, self._known.wait if self._known else 0.0
        rows = np.flatnonzero(data.counted & targets[data.types])
        sums = screen(self._sources, rows, self._counts[rows], self._rates[rows], self.decay, self._impacts, wait)
        gains, weights = estimate_gains(*sums, children := self.children(), data.counts)
        return gains / self._spreads * (weights * children[:, None] > _FEWEST_CHILDREN / 2), weights

    def _limit_of(self, n_links: int | np.ndarray) -> np.ndarray:
        """The gain that the weakest of so many links needs. Its root is a one-sided normal statistic."""
        from scipy.special import ndtri

        return ndtri(FALSE_SHARE * n_links / self._n_pairs) ** 2 / 2

    def _limit_for(self, gains: np.ndarray) -> float:
        ordered = np.sort(gains[gains > self._limit_of(self._n_pairs)])[::-1]
        passing = np.flatnonzero(ordered >= self._limit_of(np.arange(1, len(ordered) + 1)))
        return float(self._limit_of(passing.max(initial=0) + 1))

    def _add(self, promised: np.ndarray, guesses: np.ndarray) -> np.ndarray:
        """Whether each target got a link to try. One that has failed is tried again once it promises more."""
        share = _WITH_ANOTHER_KERNEL if self._known and self._known.kernel else _WORTH_A_FIT
        worth = (self.weights == 0) & (promised > np.maximum(share * self._limit, 1.2 * self._failed_with))
        for j in np.flatnonzero(worth.any(0)):
            own, most = np.flatnonzero(worth[:, j]), max(_FEWEST_ADDED, np.count_nonzero(self.weights[:, j]))
            own = own[np.argsort(-promised[own, j])[:most]]
            self.weights[own, j], self._failed_with[own, j] = guesses[own, j], promised[own, j]
        return worth.any(0)

    def _fit(self, targets: np.ndarray, moves: bool = False) -> bool:
        """Fits these targets without the links that fail.

        If it `moves`, the decay then takes a step of Fisher's scoring, and the impacts one of EM. The result says
        whether those steps mattered.
        """
        data, kernel, decay = self._data, self._known and self._known.kernel, self.decay
        links = Links(self._sources, self.weights > 0, np.flatnonzero(targets))
        if kernel is None:
            excitation = links.exponential(decay, self._impacts, aged=moves)
        else:
            excitation = Response.of(kernel, data.end, rough=True).excitation(links, self._impacts)
        others = list(self._others)
        if (opens := data.windows.begins == 0).sum() >= _MANY_PATHS and self.weights.any():
            # An unseen past raises the rates as the windows open.
            integral = -np.expm1(-decay * data.windows.ends[opens]).sum() / decay
            others.append((np.exp(-decay * data.times) * opens[data.paths], np.full(len(targets), integral)))
        values, exposures = map(np.array, zip(*others, strict=True))
        children, score, information = self.children(), 0.0, 1e-9
        slopes = (self.children(decay * 1.001) - children) / math.log(1.001) if moves and kernel is None else None
        for target in links.targets:
            rows, matrices = self._sources.targets[target.events], target.matrix(excitation)
            regression = Regression(
                np.concatenate([values.take(rows, 1), matrices[0]]),
                np.append(exposures[:, target.type], children[target.sources]),
                None if data.weights is None else data.weights[rows],
            )
            weights = self._fit_target(target, rows, regression)
            if slopes is not None and (own := weights[len(others) :]).any():
                used = regression.only(weights > 0)
                shares = np.vstack([used.causes, own @ matrices[1]]) / self._rates[rows]
                score += used.total(shares[-1]) - own @ slopes[target.sources]
                matrix = used._replace(exposures=np.append(used.exposures, 0)).information(shares)
                information += 1 / np.linalg.inv(matrix)[-1, -1] if shares[-1].any() else 0
        highest = _QUICKEST / data.step if data.step else np.inf
        step = float(np.clip(score / information, -1, 1))
        # If the kernel is no exponential, the information is wrong, and the steps would swing or creep.
        turn = step / self._step if self._step else 0
        self._pace = min(self._pace * (0.5 if turn < -0.5 else 2 if turn > 0.6 else 1), 1 / max(abs(step), 0.25))
        self.decay = max(min(decay * math.exp(self._pace * step), highest), min(1 / self._delays()[-1], decay))
        self._step = step
        has_moved = moves and self._classes is not None and self.weights.any() and self._move_impacts(links, decay)
        return has_moved or abs(math.log(self.decay / decay)) > _SAME_DECAY

    def _move_impacts(self, links: Links, decay: float) -> bool:
        """Each class of marks gets its children over its due. The children of a great mark would look linked."""
        data, classes, weights = self._data, self._classes, np.empty(len(links.lasts))
        assert classes is not None
        for target in links.targets:
            rates = self._rates[self._sources.targets[target.events]]
            target.matrix(weights)[:] = self.weights[target.sources, target.type, None] / rates
        impacts = np.ones(len(classes)) if self._impacts is None else self._impacts
        seen = np.bincount(classes, impacts * links.pulls(decay, weights))
        due = np.bincount(classes, impacts * self._shares_seen(decay) * self.weights.sum(1)[data.types])
        ratios = ((seen + _PRIOR_CHILDREN) / (due + _PRIOR_CHILDREN)) ** _OVERSHOOT
        self._impacts = impacts * ratios[classes]
        return bool(((seen - due) ** 2 > _CLEAR_MISS * (due + 1)).any())

    def _fit_target(self, target: Target, rows: np.ndarray, whole: Regression) -> np.ndarray:
        data, j, first = self._data, target.type, len(whole.exposures) - len(target.sources)
        weights = np.append(self._of_others[j, :first], self.weights[target.sources, j])
        kept, gains = whole.exposures > 0, np.zeros(len(weights))
        while True:
            regression, n_others = whole.only(kept), kept[:first].sum()
            weights[~kept], weights[kept] = 0, regression.maximise(weights[kept])
            self._rates[rows] = rates = weights @ whole.causes
            if whole.counts is not None:  # Poisson counts N with the mean m have E N (N - 1) / m = m.
                pairs = whole.counts @ ((whole.counts - 1) / rates)
                self._spreads[j] = 1 + max(pairs - data.counts[j] * data.step, 0) / data.exposure
            if not len(own := first + np.flatnonzero(kept[first:])):
                break
            # A link far beyond any limit needs no exact gain.
            enough = self._limit_of(1) * self._spreads[j]
            gains[own] = regression.gains(weights[kept], n_others, enough) / self._spreads[j]
            gains[own] = np.where((weights * whole.exposures)[own] > _FEWEST_CHILDREN, gains[own].clip(0), 0)
            if gains[own].min() >= self._limit:
                break
            # Two sources that look alike both seem weak, so of the close ones only the weakest goes at once.
            kept[own[gains[own] <= max(gains[own].min(), self._limit / 2)]] = False
        self._of_others[j, :first], self._from_links[rows] = (
            weights[:first],
            weights[first:] @ whole.causes[first:],
        )
        self.weights[target.sources, j], self._gains[target.sources, j] = weights[first:], gains[first:]
        self._failed_with[target.sources[kept[first:]], j] = 0
        return weights
