"""Finds a roster: a whole value for each step, of which no single one can be lowered by 1.

The steps affect each other, through the backlog that one leaves and the waits that run on into the
next. So the search has two stages, and only a solution of the whole horizon can accept a roster.

1. All steps bisect at once, each by how its own intervals fare, until all targets are met.
2. Each step is tried lower, by itself. Most such trials fail in the step's own intervals, which
   a kernel that gives `CHECKPOINTS` can solve without the rest.

Values are counted here as **ranks**, from 0 at the preferred end of the range.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from queuesweep.kernels.machinery.arrays import (
    CONFLICTING,
    UNREACHABLE,
    Flags,
    Floats,
    Integers,
    InvalidSeries,
    Outputs,
    take,
)
from queuesweep.kernels.machinery.schedules import CHECKPOINTS, EXCERPTS, TIMELINE, Excerpts
from queuesweep.kernels.search.bisection import Candidates
from queuesweep.kernels.search.targets import Evaluator, Target

_VALUES_AT_ONCE = 2**18
_FEW_STEPS = 8  # so few are all tried on the whole horizon


@dataclass(frozen=True)
class RosterSearch:
    """A kernel like `Search`. It takes the sought parameter's candidates by piece of time."""

    kernel: Any
    parameter: str
    capacity: str | None
    candidates: Candidates
    targets: tuple[Target, ...]
    step: float  # inf for a single value, which is then a plain candidate

    def __call__(self, out: Outputs, /, **arguments: Any) -> None:
        measures = [name for name in out if name not in (self.parameter, "status")]
        for point in range(len(out["status"])):
            roster = _Roster(self, take(arguments, slice(point, point + 1)), point)
            ranks = roster.least()
            met, found = roster.judged(ranks[None], range(len(self.targets)), measures)
            by_step = out[self.parameter][point].size == len(ranks)
            found[self.parameter] = roster.values(ranks if by_step else ranks[roster.step_at])
            if not met.all():
                roster.judged(np.minimum(ranks[None], 1), range(len(self.targets)))
                why_not = CONFLICTING if roster.ever_met.all() else UNREACHABLE
                found = dict.fromkeys(out, np.full(1, np.nan)) | {"status": np.full(1, why_not)}
            for name, array in out.items():
                array[point].flat = found[name].ravel()

    def lower_bound(self, out: Outputs, /, **arguments: Any) -> None:
        """A head start for `Search`, which keeps it out of the overloads far below the answer."""
        for point, least in enumerate(out["least"]):
            roster = _Roster(self, take(arguments, slice(point, point + 1)), point)
            least[0] = roster.values(roster.least())[0]


class _Roster:
    """The search at one point."""

    def __init__(self, search: RosterSearch, arguments: dict[str, Any], point: int) -> None:
        timeline, self.search, self.point = arguments[TIMELINE], search, point
        self.intervals = timeline.intervals
        self.evaluator = Evaluator(
            search.kernel, search.capacity, search.targets, arguments, 1, (self.intervals,)
        )
        self.step_of = timeline.steps_of_pieces(search.step)
        steps, self.count = self.step_of[timeline.piece], int(self.step_of[-1]) + 1
        self.step_at = steps[timeline.first_spans]
        # Each step's first and last interval.
        spans = np.searchsorted(steps, [np.arange(self.count), np.arange(1, self.count + 1)])
        self.first, self.last = timeline.interval.take(spans - [[0], [1]], mode="clip")
        self.top = int(abs(search.candidates.last - search.candidates.first))
        self.ever_met = np.zeros((len(search.targets), self.intervals), np.bool_)
        self.helped: Sequence[int] = range(len(search.targets))  # the targets that ranks help
        self.checkpoints: list[Floats] = []  # of the last roster that was accepted

    def values(self, ranks: Integers) -> Floats:
        candidates = self.search.candidates
        return np.asarray(candidates.first + (1.0 if candidates.rising else -1.0) * ranks)

    def _candidates(self, rosters: Integers) -> Floats:
        values = self.values(rosters)
        return values if self.search.step == np.inf else values[:, None, self.step_of]

    def judged(
        self, rosters: Integers, chosen: Sequence[int], also: Sequence[str] = (), **extra: Any
    ) -> tuple[Flags, dict[str, Any]]:
        """Whether each target is met, by target, roster and interval; and all that was found."""
        points = np.zeros(len(rosters), np.int64)
        met, _, _, found = self.evaluator.judge(
            points, self._candidates(rosters), chosen, also, extra
        )
        self.ever_met[chosen] |= met[:, :, 0].any(axis=1)
        return met[:, :, 0], found

    def _failures(self, ranks: Integers) -> Flags:
        """The intervals that miss a target."""
        states: list[Floats] = []
        extra: dict[str, Any] = {CHECKPOINTS: states} if self.count > _FEW_STEPS else {}
        failures = ~self.judged(ranks[None], self.helped, **extra)[0].all(axis=(0, 1))
        if not failures.any():
            self.checkpoints = states
        return np.asarray(failures)

    def least(self) -> Integers:
        """For the targets that the top of the range meets. Higher ranks cannot help the others."""
        ends_at_none = not self.search.candidates.rising and self.values(np.array(self.top)) == 0
        while True:
            met, found = self.judged(
                np.full((1, self.count), self.top), self.helped, ["mean_number"]
            )
            if self.top and ends_at_none and not met.all():
                self.top, ends_at_none = self.top - 1, False  # with no server, much is undefined
            elif self.top and np.isnan(found["mean_number"]).all():
                self.top //= 2  # it makes no model, or one that is too slow to follow
            else:
                break
        if self.evaluator.refusal and np.isnan(found["mean_number"]).all():
            raise InvalidSeries(str(self.evaluator.refusal), np.array([self.point]))
        self.helped = np.flatnonzero(met.all(axis=(1, 2))).tolist()
        if not self.helped:
            return np.zeros(self.count, np.int64)
        # With servers to spare, the number present is the load.
        present = np.nan_to_num(found["mean_number"].ravel(), posinf=self.top)
        load = np.array(
            [present[a : b + 1].max() for a, b in zip(self.first, self.last, strict=True)]
        )
        guess = np.ceil(load + np.sqrt(load) / 4) - self.search.candidates.first
        ranks = guess if self.search.candidates.rising else np.full(self.count, self.top)
        strides = np.ceil(np.sqrt(load + 1) / 4).astype(np.int64)
        lowest = np.append(np.zeros(self.count - 1, np.int64), self._others_need_the_last())
        ranks = ranks.clip(lowest, self.top).astype(np.int64)
        return self._lowered(self._bisected(ranks, lowest, strides))

    def _others_need_the_last(self) -> bool:
        """Whether no other step can make up for an empty last one, which may hold for ever."""
        if self.count == 1 or self.values(np.array(0)) != 0 or not self.top:
            return False
        ranks = np.append(np.full(self.count - 1, self.top), 0)
        return not self.judged(ranks[None], self.helped)[0][..., : self.first[-1]].all()

    def _bisected(self, ranks: Integers, lowest: Integers, strides: Integers) -> Integers:
        """Each step gallops until it has a rank that fails and one that meets, and closes in."""
        unknown = 2 * self.top + 2
        failed, met = lowest - 1, np.full(self.count, unknown)
        while True:
            fails = self._to_blame(ranks, self._failures(ranks))
            # What once met the targets can fail as its neighbours fall.
            reopened = fails & (ranks >= met)
            strides[reopened], met[reopened] = 1, unknown
            failed, met = np.where(fails, ranks, failed), np.where(fails, met, ranks)
            if not fails.any() and (met - failed <= 1).all():
                return ranks
            middle = (failed + met + 1) // 2
            up, down = np.minimum(ranks + strides, middle), np.maximum(ranks - strides, middle)
            ranks, strides = (
                np.where(fails, up, down).clip(0, self.top),
                (2 * strides).clip(max=unknown),
            )

    def _to_blame(self, ranks: Integers, failures: Flags) -> Flags:
        """The steps with a failure, or their nearest neighbours if they cannot rise."""
        before = np.append(0, failures.cumsum())
        fails, can_rise = before[self.last + 1] > before[self.first], ranks < self.top
        others = np.flatnonzero(can_rise)
        if len(stuck := np.flatnonzero(fails & ~can_rise)) and len(others):
            after = np.searchsorted(others, stuck)
            fails[others[after - 1]] = fails[others[after % len(others)]] = True
        return np.asarray(fails & can_rise)

    def _lowered(self, ranks: Integers) -> Integers:
        """Steps that can fall are tried by twice as much the next time, until none can."""
        cuts, everywhere = np.minimum(ranks, 1), True
        while self.count > 1:
            steps = self._not_refuted(ranks, cuts)
            fallen = self._together(ranks, cuts, steps)
            if everywhere and not len(fallen):
                fallen = steps[self._pass_alone(ranks, cuts, steps)][:1]
                if not len(fallen := self._together(ranks, cuts, fallen)):
                    break
            ranks[fallen] -= cuts[fallen]
            cuts = np.where(np.isin(np.arange(self.count), fallen), 2 * cuts, cuts // 2)
            if everywhere := not np.minimum(cuts, ranks).any():
                cuts += 1
            cuts = np.minimum(cuts, ranks)
        return ranks

    def _not_refuted(self, ranks: Integers, cuts: Integers) -> Integers:
        """The steps whose cut fails neither in their own intervals nor in those beside them."""
        steps = np.flatnonzero(cuts)
        for margin in (0, 1) if self.checkpoints else ():
            width = min(int((self.last - self.first).max()) + 1 + 2 * margin, self.intervals)
            steps = steps[self._pass_alone(ranks, cuts, steps, margin, width)]
        return steps if self.checkpoints else steps[self._pass_alone(ranks, cuts, steps)]

    def _pass_alone(
        self, ranks: Integers, cuts: Integers, steps: Integers, margin: int = 0, width: int = 0
    ) -> Flags:
        """With a `width`, in only so many intervals, from `margin` before each step's first."""
        passed, at_once = (
            np.zeros(len(steps), np.bool_),
            max(_VALUES_AT_ONCE // len(self.step_of), 1),
        )
        for start in range(0, len(steps), at_once):
            some = steps[start : start + at_once]
            trials = ranks - cuts * (np.arange(self.count) == some[:, None])
            first = (self.first[some] - margin).clip(0, self.intervals - width)
            extra = {EXCERPTS: Excerpts(first, width, self.checkpoints[0])} if width else {}
            points, candidates = np.zeros(len(some), np.int64), self._candidates(trials)
            met = self.evaluator.judge(points, candidates, self.helped, (), extra).met
            passed[start : start + at_once] = met.all(axis=(0, 2, 3))
        return passed

    def _together(self, ranks: Integers, cuts: Integers, steps: Integers) -> Integers:
        """Some of these steps whose cuts can all be made."""
        while len(steps):
            trial = ranks - cuts * np.isin(np.arange(self.count), steps)
            failed = np.flatnonzero(self._failures(trial))
            if not len(failed):
                break
            # Of the steps that are nearest to a failure, every other one is put back.
            distance = np.maximum(self.first[steps, None] - failed, failed - self.last[steps, None])
            distance = distance.clip(min=0)
            nearest = np.flatnonzero((distance == distance.min(axis=0)).any(axis=1))
            steps = np.delete(steps, nearest[::2])
        return steps
