"""Chooses the candidates of a search: up a ladder, and then back by bisection."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from queuesweep.kernels.machinery.arrays import (
    CONFLICTING,
    UNREACHABLE,
    Flags,
    Floats,
    Integers,
    InvalidSeries,
    LimitError,
    Outputs,
)
from queuesweep.kernels.search.levels import HIGHEST_LEVEL, last_irregular_level
from queuesweep.kernels.search.targets import (
    DERIVED,
    Evaluation,
    Evaluator,
    Target,
    improved,
    resolved,
)
from queuesweep.kernels.search.turns import Turns

# Real answers are bisected until their bit patterns are this close: about 1e-13 apart, relatively.
_REAL_RESOLUTION = 512
_WHOLE_RUNGS, _COARSE_RUNGS = 2.0 ** np.arange(53), 2.0 ** np.arange(-10, 53)
# Many real parameters are probabilities, so these rungs are closer together between 0 and 1.
_REAL_RUNGS = np.r_[
    2.0 ** np.arange(-60, -8, 4),
    2.0 ** np.arange(-8, 41),
    np.arange(32) / 32,
    1 - 2.0 ** -np.arange(6, 53, 6),
]
# From this capacity on, a measure that doubling N does not improve is taken never to improve. One
# that gets worse is trusted to go on so from the second. Both wait for the rules to stop changing.
_LARGE_CAPACITY, _FAIR_CAPACITY = 256, 32


@dataclass(frozen=True)
class Candidates:
    """The values that a search can try, and the order in which it tries them."""

    first: float  # the preferred end of the range
    last: float
    whole: bool
    per_pass: int = 1  # above 1 only for a capacity, since one pass can solve many capacities
    coarse: bool = False  # large values are slow to solve, so a real ladder has only powers of two
    guesses: tuple[float, ...] = ()  # ascending values that replace the rungs up to the last one

    @property
    def rising(self) -> bool:
        return self.first <= self.last

    def reversed(self) -> "Candidates":
        return replace(self, first=self.last, last=self.first)

    def precede(self, values: Floats, later: float) -> Flags:
        """Whether each of `values` comes before `later` in the order of the search."""
        return values < later if self.rising else values > later

    def ladder(self, unbroken: int = 0) -> list[Floats]:
        """The rungs, in batches of one pass each. The `unbroken` lowest values are all rungs."""
        rungs = _WHOLE_RUNGS if self.whole else _COARSE_RUNGS if self.coarse else _REAL_RUNGS
        low, high = sorted((self.first, self.last))
        rungs = np.unique(np.clip(np.r_[-rungs, 0, rungs, low, high], low, high)) + 0.0
        # A batch costs as much as its top rung, so later ones span only a few doublings.
        bits = int(math.log2(self.per_pass))
        first_batch = bits + 3 if bits else 1
        if self.guesses:
            rungs = np.append(self.guesses, rungs[rungs > self.guesses[-1]])
            first_batch = len(self.guesses)
        if unbroken:
            lowest = np.arange(low, min(low + unbroken, high + 1))
            first = np.union1d(rungs[:first_batch], lowest)
            rungs, first_batch = np.union1d(rungs, first), len(first)
        batches = np.split(rungs, range(first_batch, len(rungs), max(bits // 2 - 1, 1)))
        return batches if self.rising else [batch[::-1] for batch in reversed(batches)]

    def middle(self, a: Floats, b: Floats) -> tuple[Floats, Flags]:
        """A candidate between two others, and whether they are far enough apart to try it."""
        if self.whole:
            return np.floor((a + b) / 2), np.abs(a - b) > 1
        # Halving the bit patterns takes the same few steps at any magnitude.
        first, second = _ordinal(a), _ordinal(b)
        halfway = first + (second - first) // 2
        middle = np.sign(halfway) * np.abs(halfway).view(np.float64)
        return middle, np.abs(first - second) > _REAL_RESOLUTION

    def between(self, brackets: Floats) -> Floats:
        """Up to `per_pass` evenly spaced whole numbers inside each pair of ends, all in order."""
        inside = [
            np.linspace(a, b, int(min(abs(b - a) + 1, self.per_pass + 2)))[1:-1]
            for a, b in brackets
        ]
        ascending = np.unique(np.rint(np.concatenate(inside)))
        return ascending if self.rising else ascending[::-1]

    def narrowed(
        self, before: Floats, beyond: Floats, row: Floats, done: Flags
    ) -> tuple[Floats, Floats]:
        """Each bracket, cut down to its first candidate that is `done` and the one before that.

        `row` may also hold candidates that lie outside of a bracket, and those are ignored.
        """
        sign = 1 if self.rising else -1
        low, high, row = sign * before[:, None], sign * beyond[:, None], sign * row
        high = np.where(done & (low < row) & (row < high), row, high).min(axis=1, keepdims=True)
        low = np.where((low < row) & (row < high), row, low).max(axis=1)
        return sign * low, sign * high[:, 0]


def _ordinal(values: Floats) -> Integers:
    """The place of each value among all doubles, counted from 0."""
    return np.where(values < 0, -1, 1) * np.abs(values).view(np.int64)


@dataclass(frozen=True)
class Search:
    """A kernel that fills `out[parameter]` with the answers, and the rest with the measures there.

    It takes the arguments of `kernel`, with a `Deferred` for each that depends on the candidate,
    and a limit under the name of each target.
    """

    kernel: Callable[..., None]
    parameter: str
    capacity: str | None  # the parameter that kernels take in two dimensions
    candidates: Candidates
    targets: tuple[Target, ...]
    # The largest value is wanted, but the top of the range is too slow to solve. So the search
    # first works up from the bottom to an upper bound, and comes back down from there.
    from_below: bool = False
    # A kernel that fills `least`, below which nothing meets the targets. It takes all arguments.
    lower_bound: Callable[..., None] | None = None
    # The points differ only in their limits, so one pass can serve the brackets of them all.
    one_queue: bool = False
    # For a measure that turns, so many of the lowest capacities are all tried, in one pass.
    unbroken: int = 0
    counts: tuple[str, ...] = ("K",)  # the numbers that may be levels at which the rules change

    def __call__(self, out: Outputs, /, **arguments: Any) -> None:
        derived, count = arguments.pop(DERIVED, {}), len(out["status"])
        least = np.zeros((count, 1))
        if self.lower_bound:
            self.lower_bound({"least": least}, **arguments)
        reported = {name: array for name, array in out.items() if name in derived}
        measured = {n: array for n, array in out.items() if n not in (*derived, self.parameter)}
        intervals = out["status"].shape[2:]
        evaluator = Evaluator(self.kernel, self.capacity, self.targets, arguments, count, intervals)
        answers = _Searcher(self, evaluator).answers(measured, least[:, 0])
        out[self.parameter][:, 0] = answers
        for name, array in reported.items():
            values = resolved(derived[name], np.nan_to_num(answers, nan=self.candidates.first))
            array[:, 0] = np.where(np.isnan(answers), np.nan, values)


class _Searcher:
    """One call of a `Search`.

    In its methods, `points` are the numbers of some points, and `chosen` those of some targets.
    `valid` says whether those points stand at candidates that make a model. If so, they look for
    one that meets some chosen target or is invalid. If not, they look for one that is valid.
    """

    def __init__(self, search: Search, evaluator: Evaluator) -> None:
        self.search, self.evaluator, self.candidates = search, evaluator, search.candidates
        self.seeks_capacity = search.parameter == search.capacity
        self.all_targets = list(range(len(search.targets)))

    @functools.cached_property
    def regular_from(self) -> Floats:
        """For each point, the least rung whose last doubling lies beyond all changes of rules."""
        evaluator = self.evaluator
        return 2 * last_irregular_level(evaluator.arguments, self.search.counts, evaluator.count)

    def answers(self, out: Outputs, least: Floats) -> Floats:
        """The answer for each point, or NaN. Fills `out` with the measures and the status."""
        search, evaluator, candidates = self.search, self.evaluator, self.candidates
        start = np.full(evaluator.count, float(candidates.first))
        if search.lower_bound:
            start = np.clip(least, candidates.first, candidates.last)
        elif search.from_below:
            start, improving = self._upper_bounds()
        answers = self._meet_all_targets(out, start, bool(search.lower_bound or search.from_below))

        # A model that is refused at every value is at fault, and not its targets.
        if evaluator.refusal and not evaluator.ever_valid.all():
            raise InvalidSeries(str(evaluator.refusal), np.flatnonzero(~evaluator.ever_valid))
        # The status of a failure depends on whether each target was met anywhere, and that may be
        # among the candidates that a bound passed over.
        failed = np.flatnonzero(np.isnan(answers))
        if search.lower_bound and len(failed):
            evaluator.evaluate(failed, np.array([[float(candidates.first)]]), self.all_targets)
        elif search.from_below:
            for index in self.all_targets:
                unsure = failed[(improving[index] & ~evaluator.ever_met[index])[failed]]
                unknown = np.full((1, len(unsure)), np.nan)
                self._bracket(candidates.reversed(), unsure, start[unsure], unknown, [index], True)
        why_not = np.where(evaluator.ever_met[:, failed].all(axis=0), CONFLICTING, UNREACHABLE)
        for name, array in out.items():
            array.T[..., 0, failed] = why_not if name == "status" else np.nan
        return answers

    def _meet_all_targets(self, out: Outputs, start: Floats, likely: bool) -> Floats:
        """Moves each point on until it meets all targets, and stores its measures there.

        Unless `start` is `likely` to be the answer, the first round finds only the measures of the
        targets, and every point is solved again in the second.
        """
        answers, pending = start.copy(), np.arange(len(start))
        measures = [name for name in out if name != "status"]
        while len(pending):
            met, scores, valid, found = self.evaluator.evaluate(
                pending, answers[pending, None], self.all_targets, measures if likely else ()
            )
            for name in out if likely else ():
                out[name][pending if len(pending) < len(answers) else ...] = found[name]
            unmet = ~met[:, :, 0]
            fails = unmet.any(axis=0)
            failing = pending[fails]
            # Points that fail the same targets move together. A pattern has a bit for each target
            # that is failed, and is 0 where the candidate is invalid.
            patterns = (1 << np.array(self.all_targets)) @ (unmet & valid[:, 0])[:, fails]
            for pattern in np.unique(patterns):
                group = failing[patterns == pattern]
                failed = [index for index in self.all_targets if pattern >> index & 1]
                chosen, is_valid = failed or [0], bool(failed)
                here = scores[chosen, :, 0][:, np.flatnonzero(fails)[patterns == pattern]]
                ends = self._bracket(self.candidates, group, answers[group], here, chosen, is_valid)
                answers[group] = self._bisect(group, *ends, chosen, is_valid)
            pending = failing if likely else pending
            pending, likely = pending[~np.isnan(answers[pending])], True
        return answers

    def _climb(
        self,
        ladder: list[Floats],
        points: Integers,
        active: Callable[[float], Flags],
        chosen: Sequence[int],
    ) -> Iterator[tuple[float, Integers, Evaluation]]:
        """Each rung, the places in `points` that are still `active` at it, and how they fare."""
        for batch in ladder:
            trying = np.flatnonzero(active(batch[-1]))
            if not len(trying):
                continue
            try:
                met, scores, valid, _ = self.evaluator.evaluate(points[trying], batch[None], chosen)
            except LimitError:
                # A law's argument can outgrow the model's limits before it leaves its own range.
                # That only ends the ladder, provided that some lower rung could be solved.
                if self.candidates.coarse and self.evaluator.ever_valid[points[trying]].all():
                    return
                raise
            for column, rung in enumerate(batch):
                rows = np.flatnonzero(active(rung)[trying]) if len(batch) > 1 else slice(None)
                at = (..., rows, column)
                yield rung, trying[rows], Evaluation(met[at], scores[at], valid[at], {})

    def _bracket(
        self,
        order: Candidates,
        points: Integers,
        start: Floats,
        at_start: Floats,
        chosen: Sequence[int],
        valid: bool,
    ) -> tuple[Floats, Floats]:
        """A candidate before what each point looks for, and one that is it, or NaN.

        `at_start` holds the scores of the chosen targets.
        """
        before, beyond = start.copy(), np.full(len(points), np.nan)
        going, previous = np.ones(len(points), bool), np.full((len(chosen), len(points)), np.inf)
        may_turn = valid and any(self.search.targets[index].turns for index in chosen)
        turns = Turns(self.evaluator, points, chosen, order.whole, start, at_start)

        def look_back(places: Integers, rung: float, scores: Floats) -> None:
            if may_turn:
                earlier, found = turns.passed(places, rung, scores)
                met = ~np.isnan(found)
                places = places[met]
                before[places], beyond[places], going[places] = earlier[met], found[met], False

        ladder = order.ladder(self.search.unbroken * may_turn)
        for rung, trying, evaluation in self._climb(
            ladder, points, lambda rung: going & order.precede(before, rung), chosen
        ):
            done = _is_sought(evaluation, valid)
            beyond[trying[done]], before[trying[~done]] = rung, rung
            has_doubled = rung >= _LARGE_CAPACITY / 2 and math.log2(rung).is_integer()
            if valid and self.seeks_capacity and order.rising and has_doubled:
                stalled = ~improved(evaluation.scores, previous[:, trying])
                done = done | self._gives_up(points[trying], rung, chosen, evaluation, stalled)
                previous[:, trying] = evaluation.scores
            going[trying[done]] = False
            look_back(trying, rung, evaluation.scores)
            if not going.any():
                break
        at_end = np.flatnonzero(going & (before == order.last))
        look_back(at_end, order.last, np.full((len(chosen), len(at_end)), np.nan))
        return before, beyond

    def _gives_up(
        self, points: Integers, rung: float, chosen: Sequence[int], at: Evaluation, stalled: Flags
    ) -> Flags:
        """`stalled` says, by target and point, that the last doubling of N brought it no closer."""
        if rung < _LARGE_CAPACITY or not (stalled & ~at.met).any():
            return np.zeros(len(points), bool)
        stalled = stalled & (rung >= self.regular_from[points])
        if rung < HIGHEST_LEVEL:  # what is still 0 may not have begun to rise
            must_rise = np.array([not self.search.targets[index].at_most for index in chosen])
            stalled &= ~(must_rise[:, None] & (at.scores == 0))
        # If a stalled target was once met, the status still depends on the others.
        decides = stalled & ~self.evaluator.ever_met[chosen][:, points]
        return np.asarray(stalled.all(axis=0) | decides.any(axis=0))

    def _bisect(
        self, points: Integers, before: Floats, beyond: Floats, chosen: Sequence[int], valid: bool
    ) -> Floats:
        """Narrows the brackets until their ends are neighbours, and returns the far ends."""
        trying = np.flatnonzero(~np.isnan(beyond))
        while True:
            middle, apart = self.candidates.middle(before[trying], beyond[trying])
            trying, middle = trying[apart], middle[apart]
            if not len(trying):
                return beyond
            if self.candidates.per_pass == 1:
                evaluation = self.evaluator.evaluate(points[trying], middle[:, None], chosen)
                done = _is_sought(evaluation, valid)[:, 0]
                beyond[trying[done]], before[trying[~done]] = middle[done], middle[~done]
                continue
            for group, row in self._shared_passes(trying, before, beyond):
                done = _is_sought(self.evaluator.evaluate(points[group], row[None], chosen), valid)
                before[group], beyond[group] = self.candidates.narrowed(
                    before[group], beyond[group], row, done
                )

    def _shared_passes(
        self, trying: Integers, before: Floats, beyond: Floats
    ) -> Iterator[tuple[Integers, Floats]]:
        """Groups of points that one pass can serve, each with the row of capacities to try."""
        brackets = np.stack([before[trying], beyond[trying]], axis=1)
        if self.search.one_queue:
            yield trying, self.candidates.between(brackets)
            return
        for ends in np.unique(brackets, axis=0):
            yield trying[(brackets == ends).all(axis=1)], self.candidates.between(ends[None])

    def _upper_bounds(self) -> tuple[Floats, Flags]:
        """Climbs from the bottom of the range to a rung above which the targets cannot all be met.

        Also returns, by target and point, whether the measure was still improving at that rung.
        """
        count, shape = self.evaluator.count, self.evaluator.ever_met.shape
        bounds, going = np.full(count, float(self.candidates.first)), np.ones(count, bool)
        previous, improving = np.full(shape, np.nan), np.zeros(shape, bool)
        for rung, trying, (met, scores, valid, _) in self._climb(
            self.candidates.reversed().ladder(), np.arange(count), lambda _: going, self.all_targets
        ):
            last, large = previous[:, trying], rung >= _LARGE_CAPACITY
            better, worse, known = improved(scores, last), improved(last, scores), ~np.isnan(last)
            # A target fails and is getting no nearer, or the valid candidates have ended.
            hopeless = (known & ~met & (worse | (~better & large))).any(axis=0)
            if self.seeks_capacity:
                hopeless &= rung >= np.maximum(self.regular_from[trying], _FAIR_CAPACITY)
            hopeless |= ~valid & known.any(axis=0)
            # Every target is met and none is getting worse, so the top of the range is tried next.
            safe = (met & known & ~worse).all(axis=0) & large & self.seeks_capacity
            bounds[trying[hopeless]], going[trying[hopeless | safe]] = rung, False
            previous[:, trying], improving[:, trying] = scores, better
        return bounds, improving


def _is_sought(evaluation: Evaluation, valid: bool) -> Flags:
    """Which candidates end a stretch of failing ones or, if not `valid`, of invalid ones."""
    return np.asarray(evaluation.met.any(axis=0) | ~evaluation.valid) if valid else evaluation.valid
