"""Finds, for many points at once, the first value of a parameter that meets some targets.

Candidates run from the preferred end of a range. While a point fails some targets, it climbs a
ladder of candidates until those are met, and bisects back to where they first are. The others are
then checked there, and the search goes on if one now fails. So no measure needs a declared
direction, and targets may pull against each other.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from queuesweep.kernels.arrays import CONFLICTING, OK, UNREACHABLE, Floats, Integers, Outputs, take

Flags = NDArray[np.bool_]
# The names of some parameters, and a test of where their values do not go together.
Rule = tuple[tuple[str, ...], Callable[..., Flags]]
# From this capacity on, a measure that doubling N does not improve has settled or is getting worse.
_PATIENCE = 256
_NOISE = 1e-10
# Real answers are bisected until their bit patterns are this close: about 1e-13 apart, relatively.
_REAL_RESOLUTION = 512


class Target(NamedTuple):
    name: str
    measure: str
    at_most: bool


@dataclass(frozen=True)
class Search:
    kernel: Callable[..., None]
    parameter: str
    capacity: str | None  # the parameter that kernels take in two dimensions
    whole: bool
    first: float
    last: float
    targets: tuple[Target, ...]
    rules: tuple[Rule, ...]  # a candidate that breaks one fails

    def __call__(self, out: Outputs, **arguments: Any) -> None:
        _Hunt(self, arguments, len(out["status"])).fill(out)

    def ladder(self) -> Floats:
        low, high = sorted((self.first, self.last))
        if self.whole:
            rungs = 2.0 ** np.arange(53)
        else:
            near_zero, near_one = 2.0 ** np.arange(-60, -8, 4), 1 - 2.0 ** -np.arange(6, 53, 6)
            rungs = np.r_[near_zero, 2.0 ** np.arange(-8, 41), np.arange(32) / 32, near_one]
        ascending = np.unique(np.clip(np.append(rungs, [low, high]), low, high))
        return ascending if self.first <= self.last else ascending[::-1]

    def middle(self, a: Floats, b: Floats) -> tuple[Floats, Flags]:
        """A candidate between two others, and whether one is still worth trying."""
        if self.whole:
            return np.floor((a + b) / 2), np.abs(a - b) > 1
        # Halving the bit patterns takes the same few steps at any magnitude.
        first, second = a.view(np.int64), b.view(np.int64)
        halfway = first + (second - first) // 2
        return halfway.view(np.float64), np.abs(first - second) > _REAL_RESOLUTION


class _Hunt:
    def __init__(self, search: Search, arguments: dict[str, Any], count: int) -> None:
        self.search, self.count = search, count
        self.limits = [arguments.pop(target.name) for target in search.targets]
        self.arguments = arguments
        self.ever_met = np.zeros((len(search.targets), count), dtype=bool)

    def solve(
        self, points: Integers, values: Floats, measures: list[str]
    ) -> dict[str, NDArray[Any]]:
        """The measures at the candidates; NaN where a candidate breaks a rule."""
        search = self.search
        arguments = {**take(self.arguments, points), search.parameter: values}
        out: dict[str, NDArray[Any]] = {name: np.empty((len(points), 1)) for name in measures}
        out["status"] = np.zeros((len(points), 1), np.int8)
        broken = np.zeros(len(points), dtype=bool)
        for names, breaks in search.rules:
            if arguments.keys() >= set(names):
                broken |= breaks(*(arguments[name] for name in names))
        if broken.any():
            kept = np.flatnonzero(~broken)
            found = self.solve(points[kept], take(values, kept), measures) if len(kept) else {}
            for name, array in out.items():
                array[broken] = OK if name == "status" else np.nan
                array[kept, 0] = found.get(name, 0)
        else:
            if search.capacity:
                arguments[search.capacity] = arguments[search.capacity][:, None]
            search.kernel(out, **arguments)
        return {name: array[:, 0] for name, array in out.items()}

    def judge(self, points: Integers, values: Floats, chosen: list[int]) -> tuple[Flags, Floats]:
        """Whether each chosen target is met, and its measure signed so that less is better."""
        targets = [self.search.targets[index] for index in chosen]
        found = self.solve(points, values, [target.measure for target in targets])
        scores = np.array([found[t.measure] if t.at_most else -found[t.measure] for t in targets])
        met = np.empty(scores.shape, dtype=bool)
        for row, (index, target) in enumerate(zip(chosen, targets, strict=True)):
            limit = take(self.limits[index], points)
            met[row] = scores[row] <= (limit if target.at_most else -limit)
            if target.measure == "blocking" and target.at_most and (limit == 0).any():
                # A loss too small for a double is still a loss.
                logarithm = self.solve(points, values, ["log10_blocking"])["log10_blocking"]
                met[row] &= (limit != 0) | (logarithm == -np.inf)
            self.ever_met[index, points[met[row]]] = True
        return met, scores

    def bracket(
        self, points: Integers, failing: Floats, chosen: list[int]
    ) -> tuple[Floats, Floats]:
        """From failing candidates, the last rung that still fails and the next, or NaN."""
        search = self.search
        meeting, active = np.full(len(points), np.nan), np.ones(len(points), dtype=bool)
        previous = np.full((len(chosen), len(points)), np.inf)
        rising = search.first <= search.last
        for rung in search.ladder():
            trying = np.flatnonzero(active & (failing < rung if rising else failing > rung))
            if not len(trying):
                continue
            met, scores = self.judge(points[trying], np.array([rung]), chosen)
            done = met.all(axis=0)
            meeting[trying[done]], failing[trying[~done]] = rung, rung
            if search.parameter == search.capacity and rising and rung >= _PATIENCE / 2:
                with np.errstate(invalid="ignore"):
                    stalled = ~met & ~(scores < previous[:, trying] - _NOISE * np.abs(scores))
                done |= stalled.any(axis=0)
                previous[:, trying] = scores
            active[trying[done]] = False
        return failing, meeting

    def advance(self, points: Integers, start: Floats, chosen: list[int]) -> Floats:
        """The first candidates after `start` that meet the chosen targets."""
        failing, meeting = self.bracket(points, start, chosen)
        trying = np.flatnonzero(~np.isnan(meeting))
        while True:
            middle, apart = self.search.middle(failing[trying], meeting[trying])
            trying, middle = trying[apart], middle[apart]
            if not len(trying):
                return meeting
            met = self.judge(points[trying], middle, chosen)[0].all(axis=0)
            meeting[trying[met]], failing[trying[~met]] = middle[met], middle[~met]

    def fill(self, out: Outputs) -> None:
        everything = list(range(len(self.search.targets)))
        answers, pending = np.full(self.count, float(self.search.first)), np.arange(self.count)
        while len(pending):
            unmet = ~self.judge(pending, answers[pending], everything)[0]
            patterns = (1 << np.array(everything)) @ unmet
            for pattern in np.unique(patterns[patterns > 0]):
                group = pending[patterns == pattern]
                failed = [index for index in everything if pattern >> index & 1]
                answers[group] = self.advance(group, answers[group], failed)
            pending = pending[(patterns > 0) & ~np.isnan(answers[pending])]

        why_not = np.where(self.ever_met.all(axis=0), CONFLICTING, UNREACHABLE)
        for name, array in out.items():
            array[:, 0] = why_not if name == "status" else np.nan
        out[self.search.parameter][:, 0] = answers
        answered = np.flatnonzero(~np.isnan(answers))
        if len(answered):
            measures = [name for name in out if name not in ("status", self.search.parameter)]
            for name, values in self.solve(answered, answers[answered], measures).items():
                out[name][answered, 0] = values
