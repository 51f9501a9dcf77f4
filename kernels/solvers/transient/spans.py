"""The kernel that takes tiles of series through their spans, and adds up each interval.

A tile is one series, whose states lie along the lanes of a vector, or one small series in each
lane. Either way the chance of state s in lane l is at s × lanes + l, so the same steps serve both.
"""

import math
from typing import NamedTuple

from queuesweep.kernels.machinery.arrays import Floats, Integers
from queuesweep.kernels.machinery.jit import inline, kernel, routine
from queuesweep.kernels.machinery.schedules import Timeline
from queuesweep.kernels.machinery.simd import keep_loops_rolled
from queuesweep.kernels.solvers.transient.stepping import (
    DONE,
    FINAL,
    REACH,
    SPENT,
    START,
    Band,
    Scratch,
    advance,
    clear,
)

# An answer may be off by 1e-25, and every step can drop this much from a state.
NEGLIGIBLE = 1e-40
# The sums that every chain has. Those of the rewards follow them. The offset is the distance of the
# number from `_centre`, which keeps the digits that a mean near a whole number has lost.
OWN_SUMS = ("time", "number", "offset", "squares", "empty", "full", "lost", "final_number")
_TIME, _NUMBER, _OFFSET, _SQUARES, _EMPTY, _FULL, _LOST, _FINAL_NUMBER = range(len(OWN_SUMS))
_FIRST_REWARD = len(OWN_SUMS)
# Which states a reward is summed over: those before each slot, those after, or only the last.
BEFORE, AFTER, AT_END = range(3)


class Table(NamedTuple):
    """Some pieces of each of `tiles`, from that of its next span on. See `MoveTable`."""

    cells: Floats  # (tiles × pieces, states, columns, lanes)
    tiles: Integers
    phases: int
    down: int
    up: int
    closed: bool  # whether its top level is N
    slotted: bool
    rewards: Integers  # of each: its column, which states it is summed over, and its place in sums


class Progress(NamedTuple):
    """Of each tile. Spans are counted on through repeats of the horizon."""

    present: Floats  # the chance of each state
    span: Integers
    stop: Integers
    outcome: Integers
    effort: Floats


class Tally(NamedTuple):
    """By tile and interval, from the tile's `first`. The last two are empty unless wanted."""

    first: Integers
    sums: Floats  # then by sum and lane
    reach: Integers  # the end of the states that had mass
    spent: Floats  # the time in each state
    final: Floats


@routine
def _band_of(table: Table, row: int, scratch: Scratch, excess: Floats) -> Band:
    """Turns a piece's moves into diagonals, and fills in the rate of the excess over N."""
    keep_loops_rolled()
    weights, width, starts, jumps, _, first = scratch
    cells, P = table.cells[row], table.phases
    states, _, lanes = cells.shape
    middle = (table.down + 1) * P - 1  # the diagonal of staying put
    clear(weights, 0, len(weights))
    clear(excess, 0, len(excess))
    for diagonal in range(len(jumps)):
        jumps[diagonal] = 0
    for n in range(states // P):
        for level in range(max(n - table.down, 0), n + table.up + 1):
            beyond = max(level + 1 - states // P, 0) if table.closed else 0
            for state in range(n * P, n * P + P):
                for phase in range(P):
                    target, column = (level - beyond) * P + phase, (level - n + table.down) * P
                    diagonal = middle + target - state
                    for lane in range(lanes):
                        weight, source = cells[state, column + phase, lane], state * lanes + lane
                        if weight == 0.0:
                            continue
                        jumps[diagonal] = (target - state) * lanes
                        if beyond:
                            excess[source] += beyond * weight
                        if target != state and not table.slotted:
                            weights[middle * width + source] += weight
                        if target < states and (target != state or table.slotted):
                            weights[diagonal * width + target * lanes + lane] += weight
    count = up = down = 0
    for diagonal in range(len(jumps)):
        jump = jumps[diagonal]
        if jump:
            starts[count], jumps[count] = diagonal * width - first, jump
            count, up, down = count + 1, max(up, jump), max(down, -jump)
    own, stop = middle * width - first, first + states * lanes
    closed, slotted = table.closed, table.slotted
    return Band(
        weights, starts, jumps, count, own, up, down, first, stop, closed, slotted, lanes > 1
    )


@inline
def _centre(number: float, time: float) -> int:
    """The whole number nearest to the mean."""
    return math.floor(number / time + 0.5)


@routine
def _add_span(
    table: Table, row: int, lane: int, length: float, views: Floats, excess: Floats, sums: Floats
) -> None:
    """`views` has the time in each state BEFORE and AFTER, and the chances AT_END."""
    keep_loops_rolled()
    cells, P = table.cells[row], table.phases
    states, _, lanes = cells.shape
    number = lost = final = offset = squares = 0.0
    for n in range(states // P):
        for at in range(n * P * lanes + lane, (n + 1) * P * lanes, lanes):
            number += n * views[AFTER, at]
            lost += excess[at] * views[BEFORE, at]
            final += n * views[AT_END, at]
    centre, earlier = _centre(number, length), sums[_TIME, lane]
    for n in range(states // P):
        for at in range(n * P * lanes + lane, (n + 1) * P * lanes, lanes):
            distance = (n - centre) * views[AFTER, at]
            offset, squares = offset + distance, squares + (n - centre) * distance
    squares -= offset * (offset / length)
    if earlier:  # the spans' squares are about different means
        before = _centre(sums[_NUMBER, lane], earlier)
        gap = (centre - before) + (offset / length - sums[_OFFSET, lane] / earlier)
        squares += gap * gap * earlier * (length / (earlier + length))
        joint = _centre(sums[_NUMBER, lane] + number, earlier + length)
        offset += (centre - joint) * length + (before - joint) * earlier
    sums[_TIME, lane] += length
    sums[_NUMBER, lane] += number
    sums[_OFFSET, lane] += offset
    sums[_SQUARES, lane] += squares
    sums[_LOST, lane] += lost
    sums[_FINAL_NUMBER, lane] = final
    for phase in range(P):
        sums[_EMPTY, lane] += views[AFTER, phase * lanes + lane]
        if table.closed:
            sums[_FULL, lane] += views[AFTER, (states - P + phase) * lanes + lane]
    for k in range(len(table.rewards)):
        column, view = table.rewards[k, 0], table.rewards[k, 1]
        place = _FIRST_REWARD + table.rewards[k, 2]
        total = 0.0
        for state in range(states):
            total += cells[state, column, lane] * views[view, state * lanes + lane]
        sums[place, lane] = total if view == AT_END else total + sums[place, lane]


@inline
def _view(band: Band, work: Floats, lane: int, lanes: int, length: float, views: Floats) -> None:
    """Fills one lane's `views`, on scales that take out the drift of rounding."""
    keep_loops_rolled()
    mass, time, ends = 0.0, 0.0, 1.0 if band.slotted else 0.0
    for at in range(band.first + lane, band.stop, lanes):
        mass += work[FINAL, at]
        time += work[SPENT, at]
    to_chance, to_time = 1.0 / mass, length / (time + ends * mass)
    for at in range(band.first + lane, band.stop, lanes):
        views[BEFORE, at - band.first] = to_time * (work[SPENT, at] + ends * work[START, at])
        views[AFTER, at - band.first] = to_time * (work[SPENT, at] + ends * work[FINAL, at])
        views[AT_END, at - band.first] = to_chance * work[FINAL, at]


@kernel
def follow(
    table: Table,
    timeline: Timeline,
    progress: Progress,
    tally: Tally,
    scratch: Scratch,
    views: Floats,
    excess: Floats,
) -> None:
    """Takes each tile on until its `stop`, the end of its table, or an outcome other than DONE."""
    keep_loops_rolled()
    spans, pieces, lanes = len(timeline.piece), len(timeline.edges) - 1, table.cells.shape[3]
    tabled, work, first = len(table.cells) // len(table.tiles), scratch.work, scratch.first
    for place in range(len(table.tiles)):
        tile = table.tiles[place]
        present, effort = progress.present[tile], progress.effort[tile]
        first_piece, row = timeline.piece[progress.span[tile] % spans], place * tabled
        band = _band_of(table, row, scratch, excess)
        while progress.span[tile] < progress.stop[tile]:
            span = progress.span[tile] % spans
            ahead = (timeline.piece[span] - first_piece) % pieces
            if ahead >= tabled:
                break
            if row != place * tabled + ahead:
                row = place * tabled + ahead
                band = _band_of(table, row, scratch, excess)
            for at in range(len(present)):
                work[START, first + at] = present[at]
            length = timeline.cuts[span + 1] - timeline.cuts[span]
            progress.outcome[tile] = advance(band, work, length, NEGLIGIBLE, effort)
            if progress.outcome[tile] != DONE:
                break
            interval = timeline.interval[span] - tally.first[tile]
            for lane in range(lanes):
                _view(band, work, lane, lanes, length, views)
                _add_span(table, row, lane, length, views, excess, tally.sums[tile, interval])
            for at in range(len(present)):
                present[at] = views[AT_END, at]
            for at in range(tally.spent.shape[2]):
                tally.spent[tile, interval, at] += views[AFTER, at]
                tally.final[tile, interval, at] = present[at]
            reach = int(effort[REACH]) - first
            tally.reach[tile, interval] = max(tally.reach[tile, interval], reach)
            progress.span[tile] += 1
