"""Takes a vector of chances through a time in which the chain does not change."""

import math
from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Integers
from queuesweep.kernels.machinery.jit import inline, routine
from queuesweep.kernels.machinery.simd import (
    WIDTH,
    Lanes,
    Mask,
    absolute,
    any_lane,
    flushed,
    fma,
    keep_loops_rolled,
    lanes,
    lowest,
    no_lanes,
    set_vector,
    vector_at,
    where,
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
_STEP_OVERHEAD, _BURST, _LONG_BURST = 100.0, 4.0, 1024.0
_LAP_UNIT = 24.0  # so that a chain with any of the usual periods is seen to repeat
_SETTLED_ERROR, _ROUNDING_PER_STEP = 1e-9, 2.0**-50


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
    across: bool  # whether each lane of a vector is a series of its own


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
    """Like all loops here, it takes whole vectors."""
    for at in range(low - low % WIDTH, high, WIDTH):
        set_vector(values, at, 0.0)


@inline
def _add(target: Floats, source: Floats, factor: Lanes, low: int, high: int) -> None:
    keep_loops_rolled()
    for at in range(low - low % WIDTH, high, WIDTH):
        set_vector(target, at, fma(vector_at(source, at), factor, vector_at(target, at)))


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
    keep_loops_rolled()
    rate = 0.0
    for state in range(low, high):
        rate = max(rate, band.weights[band.own + state])
    return rate


class _Rule(NamedTuple):
    """The chance of a move is `scale` times its weight, and of staying `slope` × own + `base`."""

    scale: float
    slope: float
    base: float
    negligible: float


@inline
def _arrive(
    band: Band, rule: _Rule, now: Floats, following: Floats, lap: Floats, at: int, inflow: Lanes
) -> None:
    chance = vector_at(now, at)
    set_vector(lap, at, vector_at(lap, at) + chance)
    staying = fma(vector_at(band.weights, band.own + at), rule.slope, rule.base)
    set_vector(following, at, flushed(fma(inflow, rule.scale, chance * staying), rule.negligible))


@routine
def _steps(
    band: Band,
    rule: _Rule,
    now: Floats,
    following: Floats,
    lap: Floats,
    low: int,
    high: int,
    count: int,
) -> None:
    """`now` and `following` change places at each step, and `lap` gains the chances before it."""
    keep_loops_rolled()
    weights, first = band.weights, low - low % WIDTH
    rest = first + (high + WIDTH - 1 - first) // BLOCK * BLOCK
    for _ in range(count):
        for at in range(first, rest, BLOCK):
            a = b = c = d = lanes(0.0)
            for k in range(band.diagonals):
                into, out = band.starts[k] + at, at - band.jumps[k]
                a = fma(vector_at(weights, into), vector_at(now, out), a)
                b = fma(vector_at(weights, into + WIDTH), vector_at(now, out + WIDTH), b)
                c = fma(vector_at(weights, into + 2 * WIDTH), vector_at(now, out + 2 * WIDTH), c)
                d = fma(vector_at(weights, into + 3 * WIDTH), vector_at(now, out + 3 * WIDTH), d)
            _arrive(band, rule, now, following, lap, at, a)
            _arrive(band, rule, now, following, lap, at + WIDTH, b)
            _arrive(band, rule, now, following, lap, at + 2 * WIDTH, c)
            _arrive(band, rule, now, following, lap, at + 3 * WIDTH, d)
        for at in range(rest, high, WIDTH):
            a = lanes(0.0)
            for k in range(band.diagonals):
                a = fma(
                    vector_at(weights, band.starts[k] + at), vector_at(now, at - band.jumps[k]), a
                )
            _arrive(band, rule, now, following, lap, at, a)
        now, following = following, now


@inline
def _changed(
    band: Band, work: Floats, now: Floats, low: int, high: int, share: float, noise: float
) -> Mask:
    """The series in which some chance differs from the snapshot by more than a share of itself."""
    keep_loops_rolled()
    changed = no_lanes()
    for at in range(low - low % WIDTH, high, WIDTH):
        chance = vector_at(now, at)
        changed |= absolute(chance - vector_at(work[_SNAPSHOT], at)) > fma(chance, share, noise)
    return changed | (any_lane(changed) and not band.across)


@inline
def _run(
    band: Band, work: Floats, length: float, rate: float, negligible: float, effort: Floats
) -> tuple[int, int, int]:
    """For a clock that ticks at `rate`. Returns the outcome, and the range of the states met."""
    keep_loops_rolled()
    for row in range(FINAL, _SNAPSHOT + 1):
        clear(work[row], band.first, band.stop + BLOCK + band.down)
    now, following, lap, earlier = work[_NOW], work[_NEXT], work[_LAP], work[_EARLIER]
    low, high = support(work[START], band.first, band.stop)
    _add(now, work[START], lanes(1.0), low, high)
    if band.slotted:  # the first step then takes this back to exactly 0
        _add(lap, now, lanes(-1.0), low, high)
    slope, base = (1.0, 0.0) if band.slotted else (-1.0 / rate, 1.0)
    rule = _Rule(1.0 / rate, slope, base, negligible)

    # The steps number `mean` if that is `certain`. Otherwise they are Poisson. Each series' answer
    # is `due` from some step on, which is inf once it has been given.
    mean, certain, tail = min(length * rate, 1e300), band.slotted, 1e10 * negligible
    due = lanes(
        mean if certain else np.floor(max(mean - math.sqrt(-2 * math.log(tail) * mean), 0.0))
    )
    steps, lap_began, lap_ends, weight, total, done = 0.0, 0.0, _LAP_UNIT, 1.0, 0.0, 0.0
    bottom, top, stale_low, stale_high = low, high, low, high
    while True:
        unsettled = (due > steps) & (due < math.inf)
        if steps == lap_ends and any_lane(unsettled):
            # What changed by a share in one lap changes by at most that share in each later one.
            lasted = steps - lap_began
            laps = np.floor((mean - steps) / lasted) if band.slotted else (mean - steps) / lasted
            share = max(_SETTLED_ERROR / (laps + 1.0), _ROUNDING_PER_STEP * lasted)
            settled = unsettled & ~_changed(band, work, now, bottom, top, share, 1e6 * negligible)
            ahead = (mean - steps) * (high - low) * (band.diagonals + 1)
            if any_lane(settled):
                due, certain = (
                    where(settled, mean - laps * lasted if band.slotted else steps, due),
                    True,
                )
            elif done > WORK_TO_SETTLE and (mean > MOST_STEPS or ahead > MOST_WORK):
                return TOO_LONG, bottom, top
            _add(earlier, lap, where(settled, 1.0 + laps, where(unsettled, 1.0, 0.0)), bottom, top)
            _add(lap, lap, where(unsettled, -1.0, 0.0), bottom, top)
            clear(work[_SNAPSHOT], bottom, top)
            _add(work[_SNAPSHOT], now, lanes(1.0), bottom, top)
            lap_began, lap_ends = steps, lap_ends + _LAP_UNIT * np.ceil(steps / (4 * _LAP_UNIT))
        if any_lane(due <= steps):
            _add(work[FINAL], now, where(due <= steps, weight, 0.0), bottom, top)
            _add(work[SPENT], lap, where(due <= steps, weight, 0.0), bottom, top)
            total = 1.0 if certain else total + weight
            if certain or (steps > mean and weight < tail * total * min(mean, 1.0)):
                due = where(due <= steps, math.inf, due)
                if not any_lane(due < math.inf):
                    break
            else:
                weight *= mean / (steps + 1.0)

        # Steps with nothing to do between them are taken together, in a range with room for all.
        free = min(lowest(due), lap_ends) - steps
        is_whole = band.slotted and low - band.down <= band.first and high + band.up >= band.stop
        count = int(max(min(free, _LONG_BURST if is_whole else _BURST), 1.0))
        if high + count * band.up > band.stop and not band.closed:
            return OUTGROWN, bottom, top
        near, far = max(low - count * band.down, band.first), min(high + count * band.up, band.stop)
        # That must also overwrite what is left in `following`.
        _steps(band, rule, now, following, lap, min(near, stale_low), max(far, stale_high), count)
        if count % 2:
            now, following = following, now
        stale_low, stale_high = (low, high) if count == 1 else (near, far)
        low, high = support(now, near, far)
        steps += count
        done += count * ((far - near) * (band.diagonals + 1) + _STEP_OVERHEAD)
        if band.slotted:  # mass may have been anywhere in that range
            bottom, top = min(near, bottom), max(far, top)
        elif low < bottom or high > top:
            fastest = max(_fastest(band, low, bottom), _fastest(band, top, high))
            bottom, top = min(low, bottom), max(high, top)
            if fastest > rate:
                return _TOO_FAST, bottom, top

    for at in range(bottom - bottom % WIDTH, top, WIDTH):
        spent = fma(vector_at(work[SPENT], at), 1.0 / total, vector_at(earlier, at))
        set_vector(work[SPENT], at, spent * (1.0 / rate))
        set_vector(work[FINAL], at, vector_at(work[FINAL], at) * (1.0 / total))
    effort[WORK], effort[REACH] = effort[WORK] + done, top
    return DONE, bottom, top


@routine
def advance(band: Band, work: Floats, length: float, negligible: float, effort: Floats) -> int:
    """From the row START, fills FINAL, and SPENT with the time in each state.

    In slots that counts the states between the first and the last. Any chance below `negligible` is
    dropped. The outcome is DONE, or OUTGROWN if mass would leave the band's states, or TOO_LONG.
    """
    keep_loops_rolled()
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
