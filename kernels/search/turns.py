"""Looks between rungs for a target that is met only around a turning point of its measure.

Three rungs in a row, of which the middle one is the best, enclose such a point. Golden-section
search closes in on it, and stops at the first candidate that meets the target.
"""

from collections.abc import Sequence

import numpy as np

from queuesweep.kernels.machinery.arrays import Flags, Floats, Integers
from queuesweep.kernels.search.targets import Evaluator, improved

_GOLDEN = (3 - 5**0.5) / 2
# As shares of the distance between the outer rungs: how closely a real turning point is found, and
# how far from an end of the range the slope is taken.
_RESOLUTION, _BESIDE_AN_END = 1e-9, 2.0**-10


class Turns:
    """Remembers the last two rungs of some points, with the scores of the `chosen` targets there.

    A score is infinite beyond the ends of the range, and where a candidate has none.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        points: Integers,
        chosen: Sequence[int],
        whole: bool,
        start: Floats,
        scores: Floats,
    ) -> None:
        self.evaluator, self.points, self.whole = evaluator, points, whole
        self.watched = [(row, t) for row, t in enumerate(chosen) if evaluator.targets[t].turns]
        self.rungs = [start.copy(), start.copy()]
        self.scores = [[np.full(len(start), np.inf), row.copy()] for row in scores]

    def passed(self, places: Integers, rung: float, scores: Floats) -> tuple[Floats, Floats]:
        """Notes a rung of these `places` in the points, and searches any turn that it completes.

        Returns the rung two back, and a candidate after that which meets a target, or else NaN.
        """
        earlier, last = _pushed(self.rungs, places, rung)
        found = np.full(len(places), np.nan)
        for row, target in self.watched:
            three = (*_pushed(self.scores[row], places, scores[row]), scores[row])
            # Most measures simply go on improving, which is quick to see.
            at = np.flatnonzero(~improved(three[2], three[1]) & np.isnan(found))
            rungs = np.array([earlier[at], last[at], np.full(len(at), rung)])
            ranked = _ranked(np.array([values[at] for values in three]))
            turning = _encloses_turn(ranked) & self._has_room(rungs, 0)
            found[at[turning]] = self._search(
                self.points[places[at[turning]]], target, rungs[:, turning], ranked[:, turning]
            )
        return earlier, found

    def _has_room(self, rungs: Floats, least: Floats | float) -> Flags:
        gaps = np.abs(np.diff(rungs, axis=0))
        return np.asarray(gaps.max(axis=0) > (1 if self.whole else least))

    def _search(self, points: Integers, target: int, rungs: Floats, scores: Floats) -> Floats:
        """`rungs` and `scores` have three rows, with the best so far in the middle one."""
        found, least = np.full(len(points), np.nan), _RESOLUTION * np.abs(rungs[2] - rungs[0])
        going = np.arange(len(points))
        while len(going):
            # The probe goes into the wider gap, so that one is put last.
            gaps = np.abs(np.diff(rungs, axis=0))
            near, best, far = np.where(gaps[0] > gaps[1], rungs[::-1], rungs)
            at_near, at_best, at_far = np.where(gaps[0] > gaps[1], scores[::-1], scores)
            step = np.abs(far - best) * np.where(near == best, _BESIDE_AN_END, _GOLDEN)
            probe = best + np.sign(far - best) * (np.ceil(step) if self.whole else step)
            evaluation = self.evaluator.evaluate(points[going], probe[:, None], [target])
            met, at_probe = evaluation.met[0, :, 0], _ranked(evaluation.scores[0, :, 0])
            found[going[met]] = probe[met]
            # On a plateau the turn can only lie at its edge, so the search moves towards that.
            on_plateau = ~improved(at_best, at_near) & ~improved(at_best, at_probe)
            moves = improved(at_probe, at_best) | on_plateau
            rungs = np.where(moves, [best, probe, far], [near, best, probe])
            scores = np.where(moves, [at_best, at_probe, at_far], [at_near, at_best, at_probe])
            kept = ~met & _encloses_turn(scores) & self._has_room(rungs, least[going])
            kept &= rungs[0] != rungs[1]  # or the measure worsens from the very end of the range
            kept &= (probe != best) & (probe != far)  # or doubles have run out
            going, rungs, scores = going[kept], rungs[:, kept], scores[:, kept]
        return found


def _pushed(two: list[Floats], places: Integers, new: Floats | float) -> tuple[Floats, Floats]:
    """Returns the last two values at these places, and moves them on by one."""
    earlier, last = two[0][places], two[1][places]
    two[0][places], two[1][places] = last, new
    return earlier, last


def _ranked(scores: Floats) -> Floats:
    return np.where(np.isnan(scores), np.inf, scores)


def _encloses_turn(scores: Floats) -> Flags:
    """Whether the middle of three is as good as both others, and they are not just a plateau."""
    ends, middle = scores[::2], scores[1]
    worse = improved(middle, ends)
    is_best = ~improved(ends, middle).any(axis=0)
    return np.asarray(is_best & (worse.all(axis=0) | (worse & (ends < np.inf)).any(axis=0)))
