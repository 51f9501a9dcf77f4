"""The waits in `mmc` of those who arrive in each interval, under the staffing that follows.

Someone who finds m ahead is not affected by later arrivals. The m fall at the rate at which the
queue itself would fall from m, and service starts when they are fewer than K. So a **cohort**, a
mass of arrivals by the number ahead of them, is a chain of its own. It is carried from **shift** to
shift, which are the times in which K, mu and theta stay the same, until all have started or left.

- For the mean wait, a span's cohort is stepped together with the queue that feeds it.
- For the service level, all whose deadline falls in the shift in which they arrive are one cohort,
  since it does not matter when they came. The others are integrated over their time of arrival by
  Gauss's rule. Nothing changes faster than a Poisson law is wide, which sets the number of nodes.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import Flags, Floats, Integers, InvalidSeries, Laws, take
from queuesweep.kernels.machinery.jit import inline, kernel, routine
from queuesweep.kernels.machinery.jit.tiers import heavy_work
from queuesweep.kernels.machinery.schedules import TIMELINE, by_piece
from queuesweep.kernels.machinery.simd import keep_loops_rolled
from queuesweep.kernels.solvers.transient.following import WORTH_COMPILING
from queuesweep.kernels.solvers.transient.stepping import (
    BLOCK,
    DONE,
    FINAL,
    SPENT,
    START,
    Band,
    Scratch,
    advance,
    clear,
    scratch_for,
    support,
)

WAIT_MEASURES = frozenset(("service_level", "mean_wait", "abandonment"))
_SUMS = ("on_time", "waiting", "abandoned", "admitted")
_ON_TIME, _WAITING, _ABANDONED, _ADMITTED = range(len(_SUMS))
_NEGLIGIBLE = 1e-22  # these measures may be off by 1e-8
# So many nodes, times the root of the events in their time, leave an error of about 1e-10.
_NODES_PER_ROOT, _LEAST_NODES, _MOST_NODES = 3.4, 4, 10_000
_MOST_SHIFTS = 2_000_000  # that one wait can last, as a cycle goes round


class Setting(NamedTuple):
    """What the waits of one series need to know of it."""

    arguments: Mapping[str, Any]
    N: float
    series: int
    present: Floats
    first: int  # interval
    reach: Integers  # of the states with mass, in each interval from there
    is_cyclic: bool


class _Shifts(NamedTuple):
    ends: Floats  # the last is inf, unless they repeat
    K: Floats
    mu: Floats
    theta: Floats
    mu_profile: Floats


class _Spans(NamedTuple):
    cuts: Floats
    lam: Floats
    deadline: Floats  # negative if the service level is not wanted
    shift: Integers
    interval: Integers
    reach: Integers  # by interval
    lam_profile: Floats
    N: float
    # The entries for each number present. With 2, the second is the cohort with that many ahead.
    stride: int


class _Line(NamedTuple):
    """For carrying a cohort, which is in the row START."""

    shifts: _Shifts
    scratch: Scratch
    effort: Floats
    failed: Integers  # becomes 1 if the work passes a limit


@inline
def _falling(shifts: _Shifts, shift: int, n: int) -> float:
    """The rate at which n present become fewer."""
    working = min(n, int(shifts.K[shift]))
    speed = shifts.mu_profile[max(min(working, len(shifts.mu_profile)) - 1, 0)]
    return float(working * shifts.mu[shift] * speed + (n - working) * shifts.theta[shift])


@inline
def _joining(spans: _Spans, n: int) -> float:
    """The factor on lam of those who find n, and are admitted."""
    return spans.lam_profile[min(n, len(spans.lam_profile) - 1)] if n < spans.N else 0.0


@inline
def _empty_band(scratch: Scratch, diagonals: int, states: int) -> Band:
    """The rates of leaving come first in its weights."""
    keep_loops_rolled()
    weights, width, starts, jumps, _, first = scratch
    for k in range(diagonals + 1):
        clear(weights, k * width, k * width + states + BLOCK)
    for k in range(diagonals):
        starts[k] = (k + 1) * width - first
    up, down, stop = max(jumps[1], 0), -jumps[0], first + states
    return Band(
        weights, starts, jumps, diagonals, -first, up, down, first, stop, True, False, False
    )


@routine
def _carry(
    line: _Line, size: int, shift: int, now: float, left: float
) -> tuple[float, float, float]:
    """For the time that is `left`. Returns the mass that starts, the time waited, and the mass
    that gives up."""
    keep_loops_rolled()
    shifts, work, first = line.shifts, line.scratch.work, line.scratch.first
    cohort, spent = work[START, first:], work[SPENT, first:]
    started = waited = abandoned = 0.0
    for turn in range(_MOST_SHIFTS + 1):
        if turn == _MOST_SHIFTS or line.failed[0]:
            line.failed[0] = 1
            break
        K, theta = int(shifts.K[shift]), shifts.theta[shift]
        for m in range(min(K, size)):
            started, cohort[m] = started + cohort[m], 0.0
        size, stay = support(cohort, 0, size)[1], min(shifts.ends[shift] - now, left)
        if size == 0:
            break
        if stay == math.inf:  # all pass through every place ahead of them, unless they give up
            passing = 0.0
            for m in range(size - 1, K - 1, -1):
                leaving = _falling(shifts, shift, m) + theta
                if leaving == 0.0:
                    return started, math.inf, abandoned
                time = (passing + cohort[m]) / leaving
                waited, abandoned = waited + time, abandoned + theta * time
                passing = time * _falling(shifts, shift, m)
            return started + passing, waited, abandoned
        if stay > 0.0:
            band = _empty_band(line.scratch, 1, size)
            for m in range(K, size):
                band.weights[m] = _falling(shifts, shift, m) + theta
                if m > K:
                    band.weights[line.scratch.width + m - 1] = _falling(shifts, shift, m)
            if advance(band, work, stay, _NEGLIGIBLE, line.effort) != DONE:
                line.failed[0] = 1
                break
            started += spent[K] * _falling(shifts, shift, K)
            for m in range(K, size):
                waited, abandoned = waited + spent[m], abandoned + theta * spent[m]
                cohort[m] = work[FINAL, first + m] if work[FINAL, first + m] > _NEGLIGIBLE else 0.0
        left -= max(stay, 0.0)
        if left <= 0.0:
            break
        now, shift = shifts.ends[shift], shift + 1
        if shift == len(shifts.ends):
            now, shift = 0.0, 0
    return started, waited, abandoned


@routine
def _on_time(line: _Line, spans: _Spans, span: int, found: Floats, size: int, now: float) -> float:
    """Of those who arrive at `now`, and find each state for the time in `found`."""
    keep_loops_rolled()
    cohort, total = line.scratch.work[START, line.scratch.first :], 0.0
    for n in range(size):
        total += found[n * spans.stride] * _joining(spans, n)
    if total == 0.0:
        return 0.0
    for n in range(size):
        cohort[n] = found[n * spans.stride] * _joining(spans, n) / total
    started = _carry(line, size, spans.shift[span], now, spans.deadline[span])[0]
    return float(spans.lam[span] * total * started)


@inline
def _gauss(count: int, which: int) -> tuple[float, float]:
    """A node from 0 to 1 and its weight, by Newton's method on Legendre's polynomial."""
    keep_loops_rolled()
    x, slope = math.cos(math.pi * (which + 0.75) / (count + 0.5)), 1.0
    for _ in range(5):
        value, lower = 1.0, 0.0
        for k in range(1, count + 1):
            value, lower = ((2 * k - 1) * x * value - (k - 1) * lower) * (1.0 / k), value
        slope = count * (lower - x * value) / ((1.0 - x) * (1.0 + x))
        x -= value / slope
    return 0.5 * (1.0 - x), 1.0 / ((1.0 - x) * (1.0 + x) * slope * slope)


@inline
def _queue(
    shifts: _Shifts, spans: _Spans, span: int, scratch: Scratch, size: int, feed: float
) -> Band:
    """Its diagonals are the moves down, up, and into the cohort, which is fed at `feed`."""
    keep_loops_rolled()
    P, shift, width = spans.stride, spans.shift[span], scratch.width
    band, K = _empty_band(scratch, 1 + P, size * P), shifts.K[shift]
    for n in range(size):
        at, falling = n * P, _falling(shifts, shift, n)
        rising = spans.lam[span] * _joining(spans, n) if n + 1 < size else 0.0
        band.weights[at], band.weights[2 * width + at + P] = rising + falling, rising
        if n > 0:
            band.weights[width + at - P] = falling
        if P == 2 and n >= K:
            band.weights[at + 1] = falling + shifts.theta[shift]
            band.weights[3 * width + at + 1] = feed * _joining(spans, n)
            if n > K:
                band.weights[width + at - 1] = falling
    return band


@routine
def _move(line: _Line, spans: _Spans, band: Band, work: Floats, time: float) -> tuple[float, float]:
    """Takes the queue on. Returns the time that its cohort waited, and that open to arrivals."""
    keep_loops_rolled()
    if advance(band, work, max(time, 1e-290), _NEGLIGIBLE, line.effort) != DONE:
        line.failed[0] = 1
    waited = admitting = 0.0
    for at in range(band.first, band.stop):
        work[START, at] = work[FINAL, at]
    if spans.stride == 2:
        for n in range((band.stop - band.first) // 2):
            admitting += work[SPENT, band.first + 2 * n] * _joining(spans, n)
            waited += work[SPENT, band.first + 2 * n + 1]
    return waited, admitting


@kernel
def _waits(line: _Line, spans: _Spans, scratch: Scratch, sums: Floats) -> None:
    keep_loops_rolled()
    shifts, work, first = line.shifts, scratch.work, scratch.first
    period = shifts.ends[-1]
    for span in range(len(spans.lam)):
        shift, lam, deadline = spans.shift[span], spans.lam[span], spans.deadline[span]
        start, length = spans.cuts[span], spans.cuts[span + 1] - spans.cuts[span]
        own, size = sums[spans.interval[span]], spans.reach[spans.interval[span]]
        # A cohort of less than one arrival is scaled up, so that it stays far from negligible.
        scale = min(lam * length, 1.0)
        band = _queue(shifts, spans, span, scratch, size, max(lam, 1.0 / length))
        # The deadline of an arrival falls in the shift `due`, whose times count from `origin`.
        due, origin, ahead = shift, -start, max(deadline, 0.0) % period
        at = waited = admitting = 0.0
        while at < length and not line.failed[0]:
            until = min(origin + shifts.ends[due] - ahead, length)
            crosses = due != shift or origin > -start or deadline >= period
            nodes, reached = 0, at
            if crosses and until > at and deadline > 0.0 and lam > 0.0:
                fastest = 0.0
                for n in range(size):
                    falling = 2.0 * _falling(shifts, shift, n) + _falling(shifts, due, n)
                    fastest = max(fastest, falling + lam * _joining(spans, n))
                fastest += shifts.theta[shift] + shifts.theta[due]
                needed = _NODES_PER_ROOT * math.sqrt(fastest * (until - at)) + _LEAST_NODES
                line.failed[0] = 1 if needed > _MOST_NODES else 0
                nodes = 0 if line.failed[0] else int(needed)
            for node in range(nodes + 1 if until > at else 0):
                share, weight = _gauss(nodes, node) if node < nodes else (1.0, 0.0)
                later = at + share * (until - at)
                more = _move(line, spans, band, work, later - reached)
                waited, admitting, reached = waited + more[0], admitting + more[1], later
                if deadline >= 0.0 and (node < nodes or not nodes):
                    found = work[START if nodes else SPENT, first:]
                    now = start + later if nodes else -math.inf
                    on_time = _on_time(line, spans, span, found, size, now)
                    own[_ON_TIME] += on_time * (weight * (until - at) if nodes else 1.0)
            at, due = max(at, until), due + 1
            if due == len(shifts.ends):
                due, origin = 0, origin + period
        if spans.stride == 2:
            for m in range(size):
                line.scratch.work[START, line.scratch.first + m] = work[START, first + 2 * m + 1]
                work[START, first + 2 * m + 1] = 0.0
            _, afterwards, abandoned = _carry(line, size, shift, spans.cuts[span + 1], math.inf)
            own[_WAITING] += scale * (waited + afterwards) if scale else 0.0
            own[_ABANDONED] += scale * (waited * shifts.theta[shift] + abandoned)
            own[_ADMITTED] += lam * admitting


def waits_of(setting: Setting, wanted: Collection[str]) -> dict[str, Floats]:
    """The sums behind the `wanted` measures, by interval."""
    arguments, N, series, present, first, reach, is_cyclic = setting
    timeline, stride = arguments[TIMELINE], 2 if {*wanted} - {"service_level"} else 1
    given = {"deadline": np.array([-1.0]), **arguments}
    lam, deadline, *staffing = (
        by_piece(given[name], series, timeline.pieces)
        for name in ("lam", "deadline", "K", "mu", "theta")
    )
    deadline = deadline if "service_level" in wanted else np.full(len(lam), -1.0)
    lam_profile, mu_profile = (
        np.array(
            own.table[take(own.row, slice(series, series + 1))[0]] if isinstance(own, Laws) else own
        )
        for own in (arguments["lam_profile"], arguments["mu_profile"])
    )
    is_last = np.append(np.diff(staffing).any(axis=0), True)  # of the pieces of its shift
    ends, (K, mu, theta) = timeline.edges[1:][is_last], (values[is_last] for values in staffing)
    speed = mu_profile[(K.astype(int) - 1).clip(0, len(mu_profile) - 1)]
    if not is_cyclic or len(ends) == 1 or not (K * mu * speed + theta).any():
        ends[-1] = math.inf

    begin, stop = np.searchsorted(timeline.interval, [first, first + len(reach)])
    pieces, size = timeline.piece[begin:stop], int(reach.max())
    spans = _Spans(
        cuts=timeline.cuts[begin : stop + 1],
        lam=lam[pieces],
        deadline=deadline[pieces],
        shift=(is_last.cumsum() - is_last)[pieces],
        interval=timeline.interval[begin:stop] - first,
        reach=reach,
        lam_profile=lam_profile,
        N=N,
        stride=stride,
    )
    queue, ahead = scratch_for(size * stride, 4, stride), scratch_for(size, 2, 1)
    queue.jumps[:3], ahead.jumps[0] = (-stride, stride, 1), -1
    queue.work[START, queue.first :: stride][: min(size, len(present))] = present[:size]
    line = _Line(_Shifts(ends, K, mu, theta, mu_profile), ahead, np.zeros(2), np.zeros(1, np.int64))
    sums = np.zeros((len(reach), len(_SUMS)))
    steps = float(spans.lam @ np.diff(spans.cuts)) + 1000 * len(pieces)
    with heavy_work(size * steps > WORTH_COMPILING):
        _waits(line, spans, queue, sums)
    if line.failed[0]:
        raise InvalidSeries(
            "the waits are too long to follow through time, since tens of millions of events can "
            "fall within one: give a shorter deadline, a smaller N, or more servers",
            np.array([series]),
        )
    if ends[-1] == math.inf and K[-1] * mu[-1] * speed[-1] + theta[-1] == 0:
        sums[_can_be_stranded(spans, K) & (sums[:, _ADMITTED] > 0), _WAITING] = math.inf
    return dict(zip(_SUMS, sums.T, strict=True))


def _can_be_stranded(spans: _Spans, K: Floats) -> Flags:
    """By interval: whether an arrival has any chance, however small, of waiting to the end."""
    closed = np.flatnonzero(spans.lam_profile == 0)
    room = min(spans.N, closed[0]) if len(closed) else spans.N
    most_to_come = np.maximum.accumulate(K[::-1])[::-1][spans.shift]
    return np.bincount(spans.interval, (spans.lam > 0) & (most_to_come < room)) > 0
