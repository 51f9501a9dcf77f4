"""The pass over the levels."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from queuesweep.kernels.arrays import Floats, Integers
from queuesweep.kernels.binomial import VANISHING_BITS
from queuesweep.kernels.jit import inline, routine, variant
from queuesweep.kernels.report import Place, Result, Sheet, put, report
from queuesweep.kernels.simd import (
    WIDTH,
    Lanes,
    Strip,
    Wide,
    any_lane,
    inverse_scale,
    is_zero,
    lanes,
    law_rows,
    load,
    load_column,
    lowest,
    minimum,
    multiply_add,
    narrow,
    shifted,
    stack_strip,
    store_where,
    tile,
    where,
    where_wide,
    wide,
    wide_stack_strip,
    wide_strip,
    workspace,
)
from queuesweep.kernels.tandem.level import Numbers, factorise, stationary, until_exit, weighted
from queuesweep.kernels.tandem.rules import ALPHA, BETA, LAM, MU, NONE, PHASES, POSITIONS, rules_for

# Where each reward starts. The first three give the usual measures.
_ALPHA_IDLE, _ALPHA_BUSY, _NUMBER, _LEVEL, _BETA_BUSY, _EMPTY, _END = range(0, 7 * PHASES, PHASES)
_SQUARE = PHASES * PHASES
# Doubles serve rates within this ratio of each other, since a level then scales rewards by < 2^180.
MAX_PLAIN_RATIO = 2.0**40
_LOW, _CENTRE, _HIGH = 2.0**200, 2.0**400, 2.0**700


class Rates(NamedTuple):
    lam: Floats
    alpha: Floats
    beta: Floats
    mu: Floats
    profile: Floats
    profile_row: Integers


class Outs(NamedTuple):
    sheet: Sheet
    station_mean: Floats
    distribution: Floats
    joint_distribution: Floats


def scratch(levels: int) -> Floats:
    return workspace(1, _SQUARE * (levels + 1), wide=True)


@inline
def _positive(rate: Wide, place_in_line: int) -> Wide:
    """A stopped station becomes a vanishingly slow one, and slower than any that follow it.

    The first stopped station then holds up the line while the rest drain, as from an empty start.
    """
    return where_wide(
        is_zero(rate), shifted(1.0, VANISHING_BITS * 4.0 ** (3 - place_in_line)), rate
    )


@routine
def _write_means(
    outs: Outs, place: Place, position: int, lam: Lanes, totals: Strip[Wide], top: Wide, below: Wide
) -> None:
    idle, busy = totals[_ALPHA_IDLE], totals[_ALPHA_BUSY]
    blocked, admitted = (top, below) if position == 0 else (busy, idle)
    traffic, mass, zero = lam > 0.0, idle + busy, lanes(0.0)
    per_mass = where_wide(traffic, wide(1.0) / mass, 0.0)
    result = Result(
        blocked * per_mass,
        admitted * per_mass * lam,
        totals[_NUMBER] * per_mass,
        zero,
        narrow(totals[_EMPTY] / mass),
        zero,
        mass,
        zero > 0.0,
    )
    report(outs.sheet, place, result)
    for station in range(3 if len(outs.station_mean) else 0):
        small = _ALPHA_BUSY if station == (1 if position == 0 else 0) else _BETA_BUSY
        mean = narrow(totals[_LEVEL if station == position else small] * per_mass)
        put(outs.station_mean, Place(place.series, 3 * place.column + station, place.mask), mean)


@routine
def _write_states(
    outs: Outs, place: Place, top: int, weights: Strip[Wide], mass: Wide, returns: Strip[Wide]
) -> None:
    """`returns` holds the matrices that turn each level's weights into those of the one below."""
    series, column, mask = place
    states = max(outs.distribution.shape[2], outs.joint_distribution.shape[2])
    lower = wide_stack_strip()
    for level in range(top, -1, -1):
        if level < states:
            at, total = column * states + level, wide(0.0)
            for i in range(PHASES):
                total += weights[i]
                store_where(
                    outs.joint_distribution,
                    series,
                    PHASES * at + i,
                    mask,
                    minimum(narrow(weights[i] / mass), 1.0),
                )
            store_where(outs.distribution, series, at, mask, minimum(narrow(total / mass), 1.0))
        for j in range(PHASES):
            lower[j] = weighted(weights, returns, _SQUARE * level + PHASES * j)
        for j in range(PHASES):
            weights[j] = lower[j]


@functools.cache
def compiled(position: int, plain: bool) -> Callable[..., None]:
    """The kernel for one position. Only the wide one writes distributions."""
    within, up_rate, up_to, down_to, line = rules_for(position)
    alpha_place, beta_place = line.index(ALPHA) + 1, line.index(BETA) + 1
    landings = sum(1 << int(phase) for phase in set(up_to) - {NONE})
    numbers: Callable[[], Numbers] = stack_strip if plain else wide_stack_strip

    @inline
    def fold(values: Numbers, at: int, mu: Any, into: Numbers, start: int, stride: int) -> None:
        """Adds what a service at the large station leads to, until the level is regained."""
        for i in range(PHASES):
            if down_to[i] != NONE:
                into[start + stride * i] = multiply_add(
                    mu, values[at + down_to[i]], into[start + stride * i]
                )

    @inline
    def enter(
        rewards: Numbers, at: int, mu: Any, own: Numbers, unit: Any, count: tuple[float, ...]
    ) -> None:
        for i in range(PHASES):
            own[i] = unit * count[i]
        fold(rewards, at, mu, own, 0, 1)
        for i in range(PHASES):
            rewards[at + i] = own[i]

    @variant(f"{POSITIONS[position]}_{'plain' if plain else 'wide'}")
    def eliminate(given: Rates, order: Integers, N: Floats, outs: Outs, work: Floats) -> None:
        rate, rates, exits, landing, rewards, own = (
            numbers(),
            numbers(),
            numbers(),
            numbers(),
            numbers(),
            numbers(),
        )
        factors, weights, totals, returns = (
            numbers(),
            numbers(),
            wide_stack_strip(),
            wide_strip(work, 0),
        )
        extras = len(outs.station_mean) + len(outs.sheet.p_empty) > 0
        with_states = len(outs.distribution) + len(outs.joint_distribution) > 0
        for start in range(0, len(order), WIDTH):
            series = tile(order, start, len(order))
            lam, rows = load(given.lam, series), law_rows(given.profile_row, series)
            alpha, beta, mu = (
                load(given.alpha, series),
                load(given.beta, series),
                load(given.mu, series),
            )
            if plain:
                clock = inverse_scale(lam)
                rate[LAM], rate[ALPHA], rate[BETA], mu = (
                    lam * clock,
                    alpha * clock,
                    beta * clock,
                    mu * clock,
                )
            else:
                rate[LAM] = _positive(wide(lam), 0)
                rate[ALPHA], rate[BETA] = (
                    _positive(wide(alpha), alpha_place),
                    _positive(wide(beta), beta_place),
                )
            for index in range(_SQUARE):
                landing[index] = 0.0
            for index in range(_END):
                rewards[index] = 0.0
            rate[MU], scale, unit = 0.0, wide(_CENTRE), lanes(_CENTRE)
            level = 0
            for column in range(N.shape[1]):
                capacity = load_column(N, series, column)
                target = lowest(capacity)
                while target < 2.0**60:
                    if 0 < level <= given.profile.shape[1]:
                        factor = load_column(given.profile, rows, level - 1)
                        if plain:
                            rate[MU] = mu * factor
                        else:
                            rate[MU] = _positive(wide(mu) * factor, position + 1)
                    speed, n = rate[MU], float(level)
                    for index in range(_SQUARE):
                        which = within[index // PHASES, index % PHASES]
                        rates[index] = 0.0 if which == NONE else rate[which]
                    for j in range(PHASES):
                        if landings >> j & 1:
                            fold(landing, PHASES * j, speed, rates, j, PHASES)
                    if plain:
                        size = rewards[_ALPHA_IDLE] + rewards[_ALPHA_BUSY] + unit
                        if any_lane((size > _HIGH) | (size < _LOW)):
                            factor = inverse_scale(size) * _CENTRE
                            for index in range(_END):
                                rewards[index] = where(
                                    rewards[index] * factor < 1e-250, 0.0, rewards[index] * factor
                                )
                            scale *= factor
                            unit = where(narrow(scale) < 1e-250, 0.0, narrow(scale))
                    if level == target:
                        stationary(rates, factors, weights)
                        for i in range(PHASES):
                            own[i], exits[i] = (
                                0.0,
                                rewards[_ALPHA_IDLE + i] + rewards[_ALPHA_BUSY + i],
                            )
                        fold(exits, 0, speed, own, 0, 1)
                        totals[_END] = weighted(weights, own, 0)
                    enter(rewards, _ALPHA_IDLE, speed, own, unit, (1.0, 1.0, 0.0, 0.0))
                    enter(rewards, _ALPHA_BUSY, speed, own, unit, (0.0, 0.0, 1.0, 1.0))
                    enter(rewards, _NUMBER, speed, own, unit, (n, n + 1.0, n + 1.0, n + 2.0))
                    if extras:
                        enter(rewards, _LEVEL, speed, own, unit, (n, n, n, n))
                        enter(rewards, _BETA_BUSY, speed, own, unit, (0.0, 1.0, 0.0, 1.0))
                        enter(
                            rewards,
                            _EMPTY,
                            speed,
                            own,
                            unit,
                            (0.0 if level else 1.0, 0.0, 0.0, 0.0),
                        )

                    if level == target:
                        for at in range(0, _END, PHASES):
                            totals[at] = weighted(weights, rewards, at)
                        place = Place(series, column, capacity == n)
                        top = scale * (weights[0] + weights[1] + weights[2] + weights[3])
                        _write_means(outs, place, position, lam, totals, top, totals[_END])
                        if not plain and with_states:
                            mass = (totals[_ALPHA_IDLE] + totals[_ALPHA_BUSY]) / scale
                            _write_states(outs, place, level, weights, mass, returns)
                        target = lowest(where(capacity > n, capacity, 2.0**60))

                    for i in range(PHASES):
                        exits[i] = 0.0 if up_to[i] == NONE else rate[up_rate]
                    factorise(rates, exits)
                    for j in range(PHASES):
                        if landings >> j & 1:
                            for i in range(PHASES):
                                landing[PHASES * j + i] = rate[up_rate] if up_to[i] == j else 0.0
                            until_exit(rates, landing, PHASES * j)
                    until_exit(rates, rewards, _ALPHA_IDLE)
                    until_exit(rates, rewards, _ALPHA_BUSY)
                    until_exit(rates, rewards, _NUMBER)
                    if extras:
                        for at in range(_LEVEL, _END, PHASES):
                            until_exit(rates, rewards, at)
                    level += 1
                    if not plain and with_states:
                        factor = load_column(
                            given.profile, rows, min(level, given.profile.shape[1]) - 1
                        )
                        following = _positive(wide(mu) * factor, position + 1)
                        for j in range(PHASES):
                            at = _SQUARE * level + PHASES * j
                            for i in range(PHASES):
                                own[i], returns[at + i] = 1.0 if i == j else 0.0, wide(0.0)
                            until_exit(rates, own, 0)
                            fold(own, 0, following, returns, at, 1)

    return eliminate
