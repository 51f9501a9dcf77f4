"""The pass upwards through the levels, and the pass back down for distributions.

Phase 2a + b has `a` customers at the station with rate alpha, and `b` at the one with rate beta. A
level is a matrix with a row for each phase:

    rates within the level │ the rate up │ the same, by the phase that it lands in │ rewards

Once it is solved, the last two parts are G and h.

The rows run from phase 3 down to phase 0. A busy small station can stop the moves down, so the
first rows are then the same in every level, and the compiler takes their divisions out of the loop.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery import measures
from queuesweep.kernels.machinery.arrays import Floats, Integers, take_fields
from queuesweep.kernels.machinery.binomial import VANISHING_BITS
from queuesweep.kernels.machinery.gth.elimination import elimination
from queuesweep.kernels.machinery.gth.matrices import ACROSS, Matrix
from queuesweep.kernels.machinery.jit import inline, routine, variant
from queuesweep.kernels.machinery.measures import Results, record
from queuesweep.kernels.machinery.rescaling import (
    NEGLIGIBLE,
    Scale,
    factor_to_unit,
    first_scale,
    is_out_of_range,
    rescaled,
)
from queuesweep.kernels.machinery.simd import (
    Lanes,
    Mask,
    Number,
    Strip,
    Tile,
    Wide,
    all_lanes,
    any_lane,
    flushed,
    inverse_scale,
    is_wide,
    is_zero,
    keep_loops_rolled,
    lanes,
    law_rows,
    like,
    load,
    load_column,
    lowest,
    minimum,
    multiply_add,
    narrow,
    no_lanes,
    series_at_once,
    shifted,
    stack_strip_like,
    store_where,
    strip_like,
    tile,
    where,
    wide,
    workspace,
)

MoveFunction = Callable[..., Iterator[tuple[float, int, float]]]

PHASES, _LAST = 4, 3  # row i is of phase _LAST − i
# The rates that a move can have.
NONE, LAM, ALPHA, BETA, MU = range(-1, 4)
# The rewards. `OPEN` is the time in which no small station turns arrivals away. If the large
# station is first, that is all the time, and the default measures need two rewards and not three.
OPEN, NUMBER, ALPHA_BUSY, LEVEL, BETA_BUSY, EMPTY = range(6)
# The columns of a level.
_EXIT, _LANDINGS, _REWARDS, _COLUMNS = PHASES, PHASES + 1, 2 * PHASES + 1, 2 * PHASES + 7
# For distributions, each level keeps its factors and then its rate down.
_KEPT = PHASES * _LANDINGS + 1
_NO_CAPACITY_LEFT = 2.0**60
_until_exit, _earn_until_exit, _time_spent, _ = elimination(ACROSS, inlined=True)


class TandemLines(NamedTuple):
    """The parameters of all series."""

    lam: Floats
    alpha: Floats
    beta: Floats
    mu: Floats
    profile: Floats
    profile_row: Integers
    position: Floats

    def for_series(self, series: Integers | slice) -> "TandemLines":
        return take_fields(self, series, "profile")


class Details(NamedTuple):
    """The outputs that have dimensions of their own. One that is not wanted is empty."""

    station_mean: Floats
    distribution: Floats
    joint_distribution: Floats


class TopPoints(NamedTuple):
    """The points whose capacity is the level at hand."""

    series: Tile
    column: int
    here: Mask


class MovePattern(NamedTuple):
    """The moves of a level, as tables that the compiler folds into the code."""

    within: Integers  # the rate of the move from one row to another
    up_rate: int
    up_to: Integers  # the row that a move up from each row lands in
    down_to: Integers

    @classmethod
    def of(cls, moves: MoveFunction, position: int) -> "MovePattern":
        """Runs the model's moves in a middle level, with rates that tell which one each has."""
        marked = {"lam": LAM + 1, "alpha": ALPHA + 1, "beta": BETA + 1, "mu": MU + 1}
        within, up_rate = np.full((PHASES, PHASES), NONE), NONE
        up_to, down_to = np.full(PHASES, NONE), np.full(PHASES, NONE)
        for row in range(PHASES):
            for level, phase, mark in moves(1, _LAST - row, **marked, N=2, position=position):
                if level == 1:
                    within[row, _LAST - phase] = mark - 1
                elif level == 2:
                    up_to[row], up_rate = _LAST - phase, int(mark) - 1
                else:
                    down_to[row] = _LAST - phase
        return cls(within, up_rate, up_to, down_to)


def scratch(levels: int) -> Floats:
    return workspace(1, _KEPT * levels + 1, wide=True)


@inline
def _usable_rate(rate: Number, clock: Lanes, place_in_line: int) -> Number:
    """Doubles measure time on a `clock` that brings the arrival rate near 1.

    In wide numbers a stopped station becomes a vanishingly slow one, and slower than any that
    follow it. The first such station then holds up the line while the rest drain, as they would
    from an empty start.
    """
    if not is_wide(rate):
        return rate * clock
    vanishing = shifted(1.0, VANISHING_BITS * 4.0 ** (3 - place_in_line))
    return where(is_zero(rate), like(rate, vanishing), rate)


@inline
def _own_reward(reward: int, n: float, phase: int, position: int) -> float:
    at_alpha, at_beta = float(phase // 2), float(phase % 2)
    if reward == OPEN:
        return 1.0 if position == 0 else 1.0 - at_alpha
    if reward == ALPHA_BUSY:
        return at_alpha
    if reward == NUMBER:
        return n + (at_alpha + at_beta)
    if reward == LEVEL:
        return n
    if reward == BETA_BUSY:
        return at_beta
    return 1.0 if n == 0.0 and phase == 0 else 0.0


@inline
def _weighted(weights: Strip[Number], level: Strip[Number], reward: int) -> Number:
    total = weights[0] * level[_REWARDS + reward]
    for i in range(1, PHASES):
        total = multiply_add(weights[i], level[_COLUMNS * i + _REWARDS + reward], total)
    return total


@inline
def _factorise(factors: Strip[Number], level: Strip[Number]) -> None:
    for i in range(PHASES):
        for j in range(_LANDINGS):
            factors[_LANDINGS * i + j] = level[_COLUMNS * i + j]
    _until_exit(Matrix(factors, 0, _LANDINGS, 0), PHASES, 1, 0)


@inline
def _fill_stationary(weights: Strip[Number], level: Strip[Number]) -> None:
    """The long run of a level with no way up: the time in each phase between visits to phase 0.

    Every rate is above 0, so that phase does recur.
    """
    top = stack_strip_like(level[0])
    for i in range(_LAST):
        weights[i] = level[_COLUMNS * _LAST + i]
        for j in range(PHASES):
            top[PHASES * i + j] = level[_COLUMNS * i + j]
    weights[_LAST] = like(level[0], 1.0)
    _until_exit(Matrix(top, 0, PHASES, 0), _LAST, 1, 0)
    _time_spent(Matrix(weights, 0, PHASES, 0), Matrix(top, 0, PHASES, 0), _LAST, all_lanes())


@inline
def _rescale_rewards(solved: Strip[Number], rewards: int, scale: Scale) -> Scale:
    keep_loops_rolled()
    size = solved[_REWARDS + OPEN] + solved[_REWARDS + ALPHA_BUSY] + scale.unit
    if not any_lane(is_out_of_range(size)):
        return scale
    factor = factor_to_unit(size, is_out_of_range(size))
    for i in range(PHASES):
        for at in range(_COLUMNS * i + _REWARDS, _COLUMNS * i + _REWARDS + rewards):
            solved[at] = like(size, flushed(narrow(solved[at]) * factor, NEGLIGIBLE))
    return rescaled(scale, factor)


@inline
def _fill_default_sums(
    sums: Strip[Number],
    here: Mask,
    lam: Lanes,
    time: Number,
    number: Number,
    blocked: Number,
    free: Number,
) -> Number:
    """`blocked` and `free` divide the time by the first station. Returns the sums' factor."""
    factor = like(time, lanes(1.0) if is_wide(time) else inverse_scale(narrow(time)))
    with_traffic = where(lam > 0.0, factor, 0.0)
    # Poisson arrivals see time averages, so the share that is lost is a share of the time.
    sums[measures.TIME] = sums[measures.OFFERED] = where(here, time * factor, sums[measures.TIME])
    sums[measures.LOST] = where(here, blocked * with_traffic, sums[measures.LOST])
    sums[measures.NUMBER] = where(here, number * with_traffic, sums[measures.NUMBER])
    admitted = where(here, free * factor * lam, sums[measures.ADMITTED])
    sums[measures.ADMITTED] = sums[measures.DEPARTURES] = admitted
    return factor


@inline
def _write_station_means(
    out: Floats,
    points: TopPoints,
    position: int,
    weights: Strip[Number],
    level: Strip[Number],
    time: Number,
    with_traffic: Mask,
) -> None:
    for station in range(3):
        small = ALPHA_BUSY if station == (1 if position == 0 else 0) else BETA_BUSY
        total = _weighted(weights, level, LEVEL if station == position else small)
        mean = where(with_traffic, narrow(total / time), 0.0)
        store_where(out, points.series, 3 * points.column + station, points.here, mean)


@inline
def _keep(kept: Strip[Number], n: int, factors: Strip[Number], down: Number) -> None:
    for index in range(_KEPT - 1):
        kept[_KEPT * n + index] = factors[index]
    kept[_KEPT * (n + 1) - 1] = down


@inline
def _write_level(
    details: Details, points: TopPoints, n: int, times: Strip[Wide], total: Wide
) -> None:
    series, column, here = points
    states = max(details.distribution.shape[2], details.joint_distribution.shape[2])
    if n < states:
        at, in_level = column * states + n, wide(0.0)
        for i in range(PHASES):
            in_level += times[i]
            chance = minimum(narrow(times[i] / total), 1.0)
            store_where(details.joint_distribution, series, PHASES * at + _LAST - i, here, chance)
        store_where(details.distribution, series, at, here, minimum(narrow(in_level / total), 1.0))


@functools.cache
def compiled(
    moves: MoveFunction, position: int, in_wide: bool, extras: bool
) -> Callable[..., None]:
    """The kernel for one position of the large station. Only the wide one writes distributions.

    Without `extras` it gives the default measures, and has registers enough for all it carries.
    """
    within, up_rate, up_to, down_to = MovePattern.of(moves, position)
    alpha_place, beta_place = 2 if position == 0 else 1, 2 if position == 2 else 3
    landings = sum(1 << int(phase) for phase in set(up_to) - {NONE})  # a bit for each
    rewards = 1 + (EMPTY if extras else NUMBER if position == 0 else ALPHA_BUSY)
    number = wide if in_wide else lanes

    @inline
    def from_below(solved: Strip[Number], i: int, column: int, down: Number, own: Number) -> Number:
        """`own`, plus what a move down from row i leads to until the level is regained."""
        if down_to[i] == NONE:
            return own
        return multiply_add(down, solved[_COLUMNS * down_to[i] + column], own)

    @inline
    def fill_rates(level: Strip[Number], solved: Strip[Number], rates: Strip[Number]) -> None:
        zero = like(rates[MU], 0.0)
        for i in range(PHASES):
            for j in range(PHASES):
                level[_COLUMNS * i + j] = zero if within[i, j] == NONE else rates[within[i, j]]
            level[_COLUMNS * i + _EXIT] = zero if up_to[i] == NONE else rates[up_rate]
            for k in range(PHASES):
                level[_COLUMNS * i + _LANDINGS + k] = rates[up_rate] if up_to[i] == k else zero
                if landings >> k & 1:
                    at = _COLUMNS * i + k
                    level[at] = from_below(solved, i, _LANDINGS + k, rates[MU], level[at])

    @inline
    def fill_rewards(
        level: Strip[Number], solved: Strip[Number], down: Number, n: float, unit: Lanes
    ) -> None:
        for i in range(PHASES):
            for reward in range(rewards):
                own = like(down, unit * _own_reward(reward, n, _LAST - i, position))
                column = _REWARDS + reward
                level[_COLUMNS * i + column] = from_below(solved, i, column, down, own)

    @inline
    def time_below(weights: Strip[Number], solved: Strip[Number], down: Number) -> Number:
        """The time under the top level. As a difference it would cancel in overload."""
        total = zero = like(down, 0.0)
        for i in range(PHASES):
            if down_to[i] != NONE:
                total = multiply_add(
                    weights[i], from_below(solved, i, _REWARDS + OPEN, down, zero), total
                )
        return total

    @routine
    def write_distributions(
        details: Details,
        points: TopPoints,
        top: int,
        times: Strip[Wide],
        total: Wide,
        kept: Strip[Wide],
    ) -> None:
        """From the `times` of the top level down: the moves down from a level enter the next."""
        if not len(details.distribution) + len(details.joint_distribution):
            return
        entries = stack_strip_like(total)
        _write_level(details, points, top, times, total)
        for n in range(top - 1, -1, -1):
            for i in range(PHASES):
                entries[i] = wide(0.0)
            for i in range(PHASES):
                if down_to[i] != NONE:
                    entries[down_to[i]] += times[i] * kept[_KEPT * (n + 2) - 1]
            factors = Matrix(kept, _KEPT * n, _LANDINGS, 0)
            _time_spent(Matrix(entries, 0, PHASES, 0), factors, PHASES, all_lanes())
            for i in range(PHASES):
                times[i] = entries[i]
            _write_level(details, points, n, times, total)

    @inline
    def truncate(
        level: Strip[Number],
        solved: Strip[Number],
        down: Number,
        lam: Lanes,
        scale: Scale,
        points: TopPoints,
        details: Details,
        sums: Strip[Number],
        weights: Strip[Number],
    ) -> tuple[Number, Wide]:
        """Takes this level as the top one. Returns the total time, and the wide sum of the lost."""
        _fill_stationary(weights, level)
        time = free = _weighted(weights, level, OPEN)
        if position == 0:  # the first station is the large one, and blocks in the top level
            at_top = weights[0] + weights[1] + weights[2] + weights[3]
            free, blocked = time_below(weights, solved, down), at_top * scale.unit
            lost = shifted(at_top, scale.bits)
        else:
            blocked = _weighted(weights, level, ALPHA_BUSY)
            time, lost = free + blocked, wide(blocked)
        number = _weighted(weights, level, NUMBER)
        factor = _fill_default_sums(sums, points.here, lam, time, number, blocked, free)
        if extras:
            empty = _weighted(weights, level, EMPTY) * factor
            sums[measures.EMPTY] = where(points.here, empty, sums[measures.EMPTY])
            if len(details.station_mean):
                means = details.station_mean
                _write_station_means(means, points, position, weights, level, time, lam > 0.0)
        return time, where(lam > 0.0, lost * factor, 0.0)

    @inline
    def solve_level(solved: Strip[Number], level: Strip[Number], factors: Strip[Number]) -> None:
        """Finds G and h. One column at a time needs fewer registers than all at once."""
        matrix = Matrix(factors, 0, _LANDINGS, 0)
        for column in range(_LANDINGS, _REWARDS + rewards):
            if column >= _REWARDS or landings >> (column - _LANDINGS) & 1:
                for i in range(PHASES):
                    solved[_COLUMNS * i + column] = level[_COLUMNS * i + column]
                _earn_until_exit(Matrix(solved, column, _COLUMNS, 0), matrix, PHASES, 1)

    @variant(f"{position}_{'wide' if in_wide else 'doubles'}{'_extras' * extras}")
    def levels(
        lines: TandemLines,
        order: Integers,
        N: Floats,
        results: Results,
        details: Details,
        work: Floats,
    ) -> None:
        one, lost = number(1.0), wide(0.0)
        level, solved, rates = stack_strip_like(one), stack_strip_like(one), stack_strip_like(one)
        sums, weights, kept = stack_strip_like(one), stack_strip_like(one), strip_like(one, work, 0)
        factors = stack_strip_like(one)
        with_states = in_wide and len(details.distribution) + len(details.joint_distribution) > 0
        for index in range(len(measures.SUMS)):
            sums[index] = one
        for start in range(0, len(order), series_at_once()):
            series = tile(order, start, len(order))
            lam, mu = load(lines.lam, series), load(lines.mu, series)
            clock, rows = inverse_scale(lam), law_rows(lines.profile_row, series)
            rates[LAM], rates[MU] = _usable_rate(number(lam), clock, 0), one * 0.0
            rates[ALPHA] = _usable_rate(number(load(lines.alpha, series)), clock, alpha_place)
            rates[BETA] = _usable_rate(number(load(lines.beta, series)), clock, beta_place)
            for index in range(PHASES * _COLUMNS):
                solved[index] = one * 0.0
            n, scale = 0, first_scale()
            for column in range(N.shape[1]):
                capacity = load_column(N, series, column)
                next_top = lowest(capacity)
                while next_top < _NO_CAPACITY_LEFT:
                    if 0 < n <= lines.profile.shape[1]:
                        factor = load_column(lines.profile, rows, n - 1)
                        rates[MU] = _usable_rate(number(mu) * factor, clock, position + 1)
                    scale = _rescale_rewards(solved, rewards, scale)
                    fill_rates(level, solved, rates)
                    fill_rewards(
                        level, solved, rates[MU], float(n), flushed(scale.unit, NEGLIGIBLE)
                    )
                    _factorise(factors, level)
                    if with_states:
                        _keep(kept, n, factors, rates[MU])

                    if n == next_top:
                        points = TopPoints(series, column, capacity == n)
                        time, lost_here = truncate(
                            level, solved, rates[MU], lam, scale, points, details, sums, weights
                        )
                        if extras:
                            lost = where(points.here, lost_here, lost)
                        if in_wide:  # a constant, which spares doubles the compiling of this
                            write_distributions(
                                details, points, n, weights, time / scale.unit, kept
                            )
                        next_top = lowest(where(capacity > n, capacity, _NO_CAPACITY_LEFT))

                    solve_level(solved, level, factors)
                    n += 1
                record(results, series, column, sums, lost, no_lanes())

    return levels
