"""The chances of the states at time 0, and what becomes of a queue that has no long run."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import (
    SATURATION_TOLERANCE,
    Flags,
    Floats,
    Integers,
    InvalidSeries,
)
from queuesweep.kernels.machinery.schedules import CYCLE, STEADY
from queuesweep.kernels.solvers.chains.solving import long_run_states
from queuesweep.kernels.solvers.transient.following import Follower, Reward, resized
from queuesweep.kernels.solvers.transient.spans import NEGLIGIBLE
from queuesweep.kernels.solvers.transient.stepping import WORK_TO_SETTLE

_FAR_LEVEL = 2**31  # above any number of servers, and the end of any profile
# Up to this N the long run is solved as it is. Above, N is raised until it no longer matters.
_SOLVED_WHOLE, _FIRST_TOP = 100_000, 1024
# The laps of a cycle have converged when doubling their number changes no chance by more than this.
_SAME_SHARE, _SAME_CHANCE = 1e-9, 1e-28
_LAPS_BEFORE_JUDGING, _LAPS_ALWAYS_ALLOWED = 4, 16
_ROUGHLY = 1e-3  # how well the load is known, where the phases change their ways through a cycle

# Some of the series, by their places, with the chances of their states.
Started = list[tuple[Integers, Floats]]


def start_of(follower: Follower, series: Integers, initial: Floats) -> tuple[Floats, Flags]:
    """The chances by series and state, and which series have none since they are unstable."""
    found: Started = []
    for kind, solve in ((STEADY, _steady), (CYCLE, _cyclic)):
        if len(places := np.flatnonzero(initial == kind)):
            found += [(places[own], chances) for own, chances in solve(follower, series[places])]
    if len(places := np.flatnonzero(initial >= 0)):
        found.append((places, _at_levels(follower, series[places], initial[places])))
    present = np.zeros((len(series), max((chances.shape[1] for _, chances in found), default=1)))
    for places, chances in found:
        present[places, : chances.shape[1]] = chances
    return present, np.asarray(~present.any(axis=1))


def _at_levels(follower: Follower, series: Integers, levels: Floats) -> Floats:
    follower.check_levels(series[levels == levels.max()], levels.max())
    P = follower.program.phases
    phases = follower.values(series, np.zeros_like(series)).start if P > 1 else None
    chances = np.zeros((len(series), int(levels.max()) + 1, P))
    chances[range(len(series)), levels.astype(int)] = np.eye(P)[0] if phases is None else phases
    return chances.reshape(len(series), -1)


def _steady(follower: Follower, series: Integers) -> Started:
    top = follower.N if follower.N <= _SOLVED_WHOLE else _FIRST_TOP
    found, pending = Started(), np.arange(len(series))
    while len(pending):
        follower.check_levels(series[pending], top)
        values = follower.values(series[pending], np.zeros_like(pending))
        try:
            chances = long_run_states(follower.program, values, int(top)).reshape(len(pending), -1)
        except InvalidSeries as error:
            raise InvalidSeries(str(error), series[pending[error.series]]) from None
        chances[chances < NEGLIGIBLE] = 0
        fits = (top == follower.N) | ~chances[:, 3 * chances.shape[1] // 4 :].any(axis=1)
        found.append((pending[fits], chances[fits]))
        pending, top = pending[~fits], min(4 * top, follower.N)
        if len(pending) and math.isinf(follower.N):
            pending = pending[~_is_overloaded(follower, series[pending], np.ones(1))]
    return found


def _cyclic(follower: Follower, series: Integers) -> Started:
    found, pending = Started(), np.arange(len(series))
    present, laps, work = _at_levels(follower, series, np.zeros(len(series))), 0, 0.0
    while len(pending):
        course = follower.repeat(series[pending], present, max(laps, 1))
        change = np.abs(course.present - resized(present, course.present.shape[1]))
        going = (change > _SAME_SHARE * course.present + _SAME_CHANCE).any(axis=1)
        found.append((pending[~going], course.present[~going]))
        laps = max(2 * laps, 1)
        if laps == _LAPS_BEFORE_JUDGING and math.isinf(follower.N):
            going &= ~_is_overloaded(follower, series[pending], np.diff(follower.timeline.edges))
        pending, present = pending[going], course.present[going]
        # A span costs about as much to set up as fifty multiplications for each state.
        overhead = laps * len(follower.timeline.piece) * 25 * (present.shape[1] + 40)
        work += course.work[going].max(initial=0) + overhead
        if len(pending) and laps >= _LAPS_ALWAYS_ALLOWED and work > 3 * WORK_TO_SETTLE:
            raise InvalidSeries(
                f'with initial = "cycle", {follower.program.name} has not settled after {laps:,} '
                "repeats of its horizon, which is the limit for a chain of this size: give a "
                "number to start from, or a smaller N",
                series[pending],
            )
    return found


class _Backlog(NamedTuple):
    """What happens far up an endless line, by series and piece."""

    phases: Floats  # their long run in that piece
    changes: Floats  # the weight of going from each phase to each
    drift: Floats  # of each phase: the mean rise and the mean fall in a unit of time
    rewards: dict[str, Floats]


def _far_up(follower: Follower, series: Integers, pieces: int, rewards: Sequence[str]) -> _Backlog:
    pairs = series.repeat(pieces)[:, None], np.tile(np.arange(pieces), len(series))[:, None]
    weights, chain = follower.tabulate(*pairs, range(_FAR_LEVEL, _FAR_LEVEL + 1), rewards)
    phases = chain.start(np.arange(len(weights))).reshape(len(series), pieces, -1)
    weights, jumps = weights.reshape(*phases.shape, -1), np.arange(-chain.down, chain.up + 1)
    means = (phases[..., None] * weights).cumsum(axis=2)[:, :, -1]
    moves = weights[..., : len(jumps) * chain.phases].reshape(*phases.shape, len(jumps), -1)
    return _Backlog(
        phases,
        moves.sum(axis=3),
        moves.sum(axis=4) @ np.maximum(jumps[:, None] * [1, -1], 0),
        {name: means[..., chain.first_reward + own[0]] for name, own in chain.columns.items()},
    )


def _is_overloaded(follower: Follower, series: Integers, lengths: Floats) -> Flags:
    """Whether a long line would never shrink, if the first pieces repeated with these lengths."""
    backlog = _far_up(follower, series, len(lengths), ())
    rise, fall = np.einsum("skp,skpw,k->ws", backlog.phases, backlog.drift, lengths)
    overloaded = rise >= fall * (1 - 4 * SATURATION_TOLERANCE)
    if (settled := _are_settled(backlog.phases)).all():
        return np.asarray(overloaded)
    rise, fall = _drift_over_many_laps(backlog, lengths, follower.slotted)
    return np.asarray(np.where(settled, overloaded, rise > fall * (1 + _ROUGHLY)))


def _drift_over_many_laps(backlog: _Backlog, lengths: Floats, slotted: bool) -> Floats:
    """Follows the phases alone, in a matrix with two more columns that add up rise and fall."""
    count, _, P = backlog.phases.shape
    lap, unit = np.eye(P + 2), np.eye(P + 2)
    for piece, length in enumerate(lengths):
        change, changes = np.zeros((count, P + 2, P + 2)), backlog.changes[:, piece]
        change[:, :P, :P] = changes - changes.sum(axis=2)[..., None] * np.eye(P)
        change[:, :P, P:] = backlog.drift[:, piece]
        steps = int(length if slotted else 100 / _ROUGHLY * max(length * changes.max(), 1))
        lap = lap @ np.linalg.matrix_power(unit + change * (length / steps), steps)
    with np.errstate(all="ignore"):
        laps = np.linalg.matrix_power(lap, 2**20)
    return np.asarray(np.einsum("sp,spw->ws", backlog.phases[:, 0], laps[:, :P, P:]))


def _are_settled(phases: Floats) -> Flags:
    """Phases that are still on their way from the last piece's law bring some other load."""
    return np.asarray(np.isclose(phases, phases[:, :1], rtol=1e-12, atol=0).all(axis=(1, 2)))


def backlogged(
    follower: Follower, series: Integers, rewards: Sequence[Reward]
) -> dict[Reward, Floats]:
    """The rewards of unstable series, by interval. They are NaN where the phases are unsettled."""
    timeline = follower.timeline
    phases, _, _, stated = _far_up(follower, series, timeline.pieces, [name for name, _ in rewards])
    lengths = np.where(_are_settled(phases)[:, None], np.diff(timeline.cuts), np.nan)
    firsts = timeline.first_spans
    return {
        reward: np.add.reduceat(stated[reward[0]][:, timeline.piece] * lengths, firsts, 1)
        for reward in rewards
    }
