"""Takes a vector of chances through a time in which the chain does not change."""

import math
from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Integers
from queuesweep.kernels.machinery.jit import inline, routine
from queuesweep.kernels.machinery.simd import (
    WIDTH,
    Lanes,
    absolute,
    any_lane,
    flushed,
    fma,
    lanes,
    set_vector,
    vector_at,
    workspace,
)

# The rows of the workspace. A caller fills the first, and reads the next two.
START, FINAL, SPENT, _NOW, _NEXT, _LAP, _EARLIER, _SNAPSHOT = range(8)
DONE, OUTGROWN, TOO_LONG, _TOO_FAST = range(4)
# The entries of `effort`: multiplications so far, and the end of the states that the last call met.
WORK, REACH = range(2)

BLOCK = 4 * WIDTH  # four sums at a time hide the latency of each
# Past either of the first two limits, the chain must settle within the third.
MOST_STEPS, MOST_WORK, WORK_TO_SETTLE = 1e8, 3e11, 1e10
_STEP_OVERHEAD = 100.0
_LAP_UNIT = 60.0  # so that a chain with any of the usual periods is seen to repeat
_SETTLED_ERROR, _ROUNDING_PER_STEP = 1e-10, 2.0**-50


class Band(NamedTuple):
    """A chain, by the diagonals of its matrix. States are numbered as in the workspace.

    Diagonal k has, at `weights[starts[k] + state]`, the weight into a state from `jumps[k]` before.
    At `own + state` is its chance of staying in a slot, or its rate of leaving for anywhere.
    """

    weights: Floats
    starts: Integers
    jumps: Integers
    diagonals: int
    own: int
    up: int  # the longest jumps
    down: int
    first: int  # of the states
    stop: int
    closed: bool  # whether no move leads past `stop`
    slotted: bool
    settles: bool  # whether to look out for that


class Scratch(NamedTuple):
    """The memory behind a `Band`, and a workspace in which its states begin at `first`."""

    weights: Floats
    width: int  # of a diagonal
    starts: Integers
    jumps: Integers
    work: Floats
    first: int


def scratch_for(states: int, diagonals: int, longest_jump: int) -> Scratch:
    margin, width = (BLOCK * (count // BLOCK + 2) for count in (longest_jump, states))
    places = np.zeros((2, diagonals), np.int64)
    weights, work = workspace(1, diagonals * width // WIDTH), (width + 2 * margin) // WIDTH
    return Scratch(weights[0], width, places[0], places[1], workspace(_SNAPSHOT + 1, work), margin)


@routine
def clear(values: Floats, low: int, high: int) -> None:
    """Like `_combine`, it takes whole vectors."""
    for at in range(low - low % WIDTH, high, WIDTH):
        set_vector(values, at, 0.0)


@routine
def _combine(
    target: Floats, kept: float, source: Floats, added: float, low: int, high: int
) -> None:
    """target = kept × target + added × source, in whole vectors from `low` to `high`."""
    for at in range(low - low % WIDTH, high, WIDTH):
        set_vector(target, at, fma(vector_at(source, at), added, vector_at(target, at) * kept))


@inline
def support(values: Floats, low: int, high: int) -> tuple[int, int]:
    """That range, without the zeros at its ends."""
    while high > low and values[high - 1] == 0.0:
        high -= 1
    while low < high and values[low] == 0.0:
        low += 1
    return low, high


@inline
def _fastest(band: Band, low: int, high: int) -> float:
    rate = 0.0
    for state in range(low, high):
        rate = max(rate, band.weights[band.own + state])
    return rate


class _Stepper(NamedTuple):
    now: Floats
    following: Floats
    lap: Floats  # gains `now`
    # The chance of a move is `scale` times its weight, and of staying `slope` × own + `base`.
    scale: float
    slope: float
    base: float
    negligible: float


@inline
def _arrive(band: Band, stepper: _Stepper, at: int, inflow: Lanes) -> None:
    now = vector_at(stepper.now, at)
    staying = fma(vector_at(band.weights, band.own + at), stepper.slope, stepper.base)
    chance = fma(now, staying, inflow * stepper.scale)
    set_vector(stepper.following, at, flushed(chance, stepper.negligible))
    set_vector(stepper.lap, at, vector_at(stepper.lap, at) + now)


@inline
def _step(band: Band, stepper: _Stepper, low: int, high: int) -> None:
    weights, now = band.weights, stepper.now
    for at in range(low - low % WIDTH, high, BLOCK):
        a = b = c = d = lanes(0.0)
        for k in range(band.diagonals):
            weight, source = band.starts[k] + at, at - band.jumps[k]
            a = fma(vector_at(weights, weight), vector_at(now, source), a)
            b = fma(vector_at(weights, weight + WIDTH), vector_at(now, source + WIDTH), b)
            c = fma(vector_at(weights, weight + 2 * WIDTH), vector_at(now, source + 2 * WIDTH), c)
            d = fma(vector_at(weights, weight + 3 * WIDTH), vector_at(now, source + 3 * WIDTH), d)
        _arrive(band, stepper, at, a)
        _arrive(band, stepper, at + WIDTH, b)
        _arrive(band, stepper, at + 2 * WIDTH, c)
        _arrive(band, stepper, at + 3 * WIDTH, d)


@inline
def _repeats(now: Floats, then: Floats, low: int, high: int, share: float, noise: float) -> bool:
    for at in range(low - low % WIDTH, high, WIDTH):
        chance = vector_at(now, at)
        if any_lane(absolute(chance - vector_at(then, at)) > fma(chance, share, noise)):
            return False
    return True


@inline
def _run(
    band: Band, work: Floats, length: float, rate: float, negligible: float, effort: Floats
) -> tuple[int, int, int]:
    """For a clock that ticks at `rate`. Returns the outcome, and the range of the states met."""
    for row in range(FINAL, _SNAPSHOT + 1):
        clear(work[row], band.first, band.stop + BLOCK + band.down)
    now, following, lap, earlier = work[_NOW], work[_NEXT], work[_LAP], work[_EARLIER]
    low, high = support(work[START], band.first, band.stop)
    _combine(now, 0.0, work[START], 1.0, low, high)
    if band.slotted:  # the first step then takes this back to exactly 0
        _combine(lap, 0.0, now, -1.0, low, high)

    # The steps number `mean` if that is `certain`. Otherwise they are Poisson, from `fewest` up.
    mean, certain, tail = min(length * rate, 1e300), band.slotted, 1e10 * negligible
    fewest = mean if certain else np.floor(max(mean - math.sqrt(-2 * math.log(tail) * mean), 0.0))
    slope, base = (1.0, 0.0) if band.slotted else (-1.0 / rate, 1.0)
    steps, lap_began, lap_ends = 0.0, 0.0, _LAP_UNIT if band.settles else math.inf
    weight, total, done = 1.0, 0.0, 0.0
    lowest, highest, stale_low, stale_high = low, high, low, high
    while True:
        if steps == lap_ends and steps < fewest:
            # What changed by a share in one lap changes by at most that share in each later one.
            laps = (mean - steps) / (steps - lap_began)
            share = max(_SETTLED_ERROR / laps, _ROUNDING_PER_STEP * (steps - lap_began))
            ahead = (mean - steps) * (high - low) * (band.diagonals + 1)
            if _repeats(now, work[_SNAPSHOT], lowest, highest, share, 1e6 * negligible):
                laps = np.floor(laps) if band.slotted else laps
                fewest = mean - laps * (steps - lap_began) if band.slotted else steps
                certain = True
            elif done > WORK_TO_SETTLE and (mean > MOST_STEPS or ahead > MOST_WORK):
                return TOO_LONG, lowest, highest
            else:
                laps, lap_began = 0.0, steps
                lap_ends += _LAP_UNIT * np.ceil(steps / (4 * _LAP_UNIT))
                _combine(work[_SNAPSHOT], 0.0, now, 1.0, lowest, highest)
            _combine(earlier, 1.0, lap, 1.0 + laps, lowest, highest)
            clear(lap, lowest, highest)
        if steps >= fewest:
            for at in range(lowest - lowest % WIDTH, highest, WIDTH):
                final, spent = vector_at(work[FINAL], at), vector_at(work[SPENT], at)
                set_vector(work[FINAL], at, fma(vector_at(now, at), weight, final))
                set_vector(work[SPENT], at, fma(vector_at(lap, at), weight, spent))
            total += weight
            if certain or (steps > mean and weight < tail * total * min(mean, 1.0)):
                break
            weight *= mean / (steps + 1.0)

        if high + band.up > band.stop and not band.closed:
            return OUTGROWN, lowest, highest
        # The step must also overwrite what `following` held two steps ago.
        near, far = max(low - band.down, band.first), min(high + band.up, band.stop)
        stepper = _Stepper(now, following, lap, 1.0 / rate, slope, base, negligible)
        _step(band, stepper, min(near, stale_low), max(far, stale_high))
        now, following, stale_low, stale_high = following, now, low, high
        low, high = support(now, near, far)
        steps, done = steps + 1.0, done + (far - near) * (band.diagonals + 1) + _STEP_OVERHEAD
        if low < lowest or high > highest:
            fastest = max(_fastest(band, low, lowest), _fastest(band, highest, high))
            lowest, highest = min(low, lowest), max(high, highest)
            if fastest > rate and not band.slotted:
                return _TOO_FAST, lowest, highest

    _combine(work[FINAL], 1.0 / total, now, 0.0, lowest, highest)
    _combine(work[SPENT], 1.0 / total / rate, earlier, 1.0 / rate, lowest, highest)
    effort[WORK], effort[REACH] = effort[WORK] + done, highest
    return DONE, lowest, highest


@routine
def advance(band: Band, work: Floats, length: float, negligible: float, effort: Floats) -> int:
    """From the row START, fills FINAL, and SPENT with the time in each state.

    In slots that counts the states between the first and the last. Any chance below `negligible` is
    dropped. The outcome is DONE, or OUTGROWN if mass would leave the band's states, or TOO_LONG.
    """
    low, high = support(work[START], band.first, band.stop)
    outcome, margin = _TOO_FAST, (high - low) // 8 + 16
    while outcome == _TOO_FAST:
        rate = 1.0
        if not band.slotted:
            if high + margin > band.stop and not band.closed:
                return OUTGROWN
            # A clock that is a little faster than any state makes no chain periodic.
            fastest = _fastest(band, max(low - margin, band.first), min(high + margin, band.stop))
            rate = max(1.02 * fastest, 1e-9 / length)
        outcome, low, high = _run(band, work, length, rate, negligible, effort)
        margin = (high - low) // 2 + 16
    return outcome
