"""Solves a model at candidates, and compares its measures with the targets."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from queuesweep.kernels.machinery.arrays import (
    INVALID,
    UNSTABLE,
    Flags,
    Floats,
    Integers,
    InvalidSeries,
    solve_valid,
    take,
)
from queuesweep.kernels.machinery.schedules import EXCERPTS

# The names of two arguments that are for the search and not for the model. The first flags the
# candidates that make no valid model. The second holds values that follow from the candidate, and
# are reported beside the answer. The spaces keep these names apart from those of parameters.
REFUSED, DERIVED = "refused candidates", "derived values"
# A relative change below this may be rounding, and does not count as an improvement.
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Deferred:
    """A kernel argument that depends on the candidate: `build` makes it from its parts."""

    build: Callable[..., Any] | None  # None for the candidate itself
    parts: tuple[Any, ...] = ()

    def for_series(self, series: Integers | slice) -> "Deferred":
        return Deferred(self.build, tuple(take(part, series) for part in self.parts))


CANDIDATE = Deferred(None)


def resolved(argument: Any, candidates: Floats) -> Any:
    """A kernel argument with the candidates put in."""
    if not isinstance(argument, Deferred):
        return argument
    if argument.build is None:
        return candidates
    return argument.build(*(resolved(part, candidates) for part in argument.parts))


class Target(NamedTuple):
    """A bound on a measure."""

    name: str  # of the argument that holds the limits
    measure: str
    at_most: bool
    logarithm: str | None = None  # the measure that tells a true 0 from one too small for a double
    needs_stability: bool = False  # an unstable queue never meets it
    turns: bool = False  # it may get better and then worse, or the other way round
    peaks: bool = False  # it does so with the sought capacity, and may be infinite before that
    # Over time it is met in an interval where it is undefined, and this measure is not above 0.
    idle: str | None = None


class Evaluation(NamedTuple):
    """How candidates fare. The axes of the arrays are target, point and candidate."""

    met: Flags
    scores: Floats  # the measures, signed so that less is better
    valid: Flags  # whether the candidate makes a model; it has no axis of targets
    found: dict[str, NDArray[Any]]  # all that the kernel filled


def improved(scores: Floats, previous: Floats) -> Flags:
    with np.errstate(invalid="ignore"):
        return (scores < previous) & ~(scores >= previous - _ROUNDING * np.abs(scores))


class Evaluator:
    """Solves the model for one call of a search, and remembers what each point has ever met.

    Candidates are laid out as a kernel's capacities are: one row that all points share, or a column
    with one candidate for each point. A roster has a third axis, for its pieces of time.
    """

    def __init__(
        self,
        kernel: Callable[..., None],
        capacity: str | None,
        targets: Sequence[Target],
        arguments: dict[str, Any],
        count: int,
        intervals: tuple[int, ...] = (),  # their number, if the kernel reports by interval
    ) -> None:
        self.intervals = intervals
        self.kernel, self.capacity, self.targets, self.count = kernel, capacity, targets, count
        self.limits = [arguments.pop(target.name) for target in targets]
        self.refused = arguments.pop(REFUSED, np.zeros(1, bool))
        self.arguments = arguments
        # A candidate that the kernel refuses is passed over. But if only the capacity varies, no
        # other candidate can do better, and the refusal is raised at once.
        varying = [name for name, value in arguments.items() if isinstance(value, Deferred)]
        self.skips_refused = varying != [capacity]
        self.ever_met = np.zeros((len(targets), count), bool)
        self.ever_valid = np.zeros(count, bool)
        self.refusal: InvalidSeries | None = None

    def _at(self, argument: Any, points: Integers, candidates: Floats) -> Any:
        """The part of an argument that belongs to some points, at their candidates."""
        own = argument if len(points) == self.count else take(argument, points)
        return resolved(own, np.ascontiguousarray(candidates[:, 0]))

    def _solve(
        self,
        points: Integers,
        candidates: Floats,
        measures: Iterable[str],
        extra: Mapping[str, Any],
    ) -> dict[str, NDArray[Any]]:
        # Kernels take capacities in ascending order.
        if candidates.shape[1] > 1 and candidates[0, 0] > candidates[0, -1]:
            found = self._solve(points, candidates[:, ::-1].copy(), measures, extra)
            return {name: array[:, ::-1] for name, array in found.items()}
        intervals = (extra[EXCERPTS].width,) if EXCERPTS in extra else self.intervals
        shape = (len(points), candidates.shape[1], *intervals)
        out: dict[str, NDArray[Any]] = {name: np.empty(shape) for name in measures}
        out["status"] = np.zeros(shape, np.int8)
        arguments = {name: self._at(a, points, candidates) for name, a in self.arguments.items()}
        if self.capacity:
            several = shape[1] > 1
            arguments[self.capacity] = candidates if several else arguments[self.capacity][:, None]
        refusal = solve_valid(
            self.kernel, out, {**arguments, **extra}, self._at(self.refused, points, candidates)
        )
        if refusal and not self.skips_refused:
            refused = out["status"].reshape(len(points), -1)[:, 0] == INVALID
            raise InvalidSeries(str(refusal), points[refused])
        self.refusal = self.refusal or refusal
        return out

    def judge(
        self,
        points: Integers,
        candidates: Floats,
        chosen: Sequence[int],
        also: Iterable[str],
        extra: Mapping[str, Any],
    ) -> Evaluation:
        """As `evaluate`, with a last axis for any intervals. The kernel gets `extra` arguments."""
        targets, trailing = [self.targets[index] for index in chosen], (1,) * len(self.intervals)
        limits = [
            self._at(self.limits[index], points, candidates).reshape(-1, 1, *trailing)
            for index in chosen
        ]
        # A limit of 0 is met only by a true 0, and not by a value that has underflowed.
        logarithms = [
            target.logarithm
            for target, limit in zip(targets, limits, strict=True)
            if target.logarithm and not limit.all()
        ]
        measures = [*also, *logarithms, *(n for t in targets for n in (t.measure, t.idle) if n)]
        found = self._solve(points, candidates, measures, extra)
        valid = found["status"] != INVALID
        scores = np.array([found[t.measure] if t.at_most else -found[t.measure] for t in targets])
        met = np.empty(scores.shape, bool)
        for row, (target, limit) in enumerate(zip(targets, limits, strict=True)):
            if target.idle:
                scores[row, np.isnan(scores[row]) & ~(found[target.idle] > 0) & valid] = -np.inf
            met[row] = scores[row] <= (limit if target.at_most else -limit)
            if target.logarithm in logarithms:
                met[row] &= (limit != 0) | (found[str(target.logarithm)] == -np.inf)
            if target.needs_stability:
                met[row] &= found["status"] != UNSTABLE
        return Evaluation(met, scores, valid, found)

    def evaluate(
        self, points: Integers, candidates: Floats, chosen: Sequence[int], also: Iterable[str] = ()
    ) -> Evaluation:
        """`points` ascend, `chosen` numbers the targets, and `also` names more measures to find."""
        met, scores, valid, found = self.judge(points, candidates, chosen, also, {})
        if self.intervals:  # the worst one counts
            met, scores, valid = np.asarray(met.all(axis=-1)), scores.max(axis=-1), valid[..., 0]
        for row, index in enumerate(chosen):
            if self.targets[index].peaks:
                # Before its peak such a measure can be infinite. Scores that fall as the capacity
                # grows keep the search going through that stretch.
                scores[row] = np.where(scores[row] == np.inf, 1e300 / candidates, scores[row])
            self.ever_met[index, points] |= met[row].any(axis=1)
        self.ever_valid[points] |= valid.any(axis=1)
        return Evaluation(met, scores, valid, found)
