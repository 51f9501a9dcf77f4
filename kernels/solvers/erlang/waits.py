"""The wait before service: `service_level` and `wait_quantile`.

An arrival that finds j others waiting needs j + 1 departures ahead of it. With c the rate of all
servers, it starts service at all with the chance c / (c + (j + 1) θ), and then by the time t with
the chance that a count is above j. That count is Poisson for θ = 0, else negative binomial:

    q(0) = exp(-(c + θ) t),    q(k + 1) = q(k) (c + (k + 1) θ) τ / (k + 1)
    τ = (1 - exp(-θ t)) / θ

With u(j) the share of arrivals that find j waiting and are served, those served late and early,

    late = Σ u(j) Σ q(k) for k ≤ j,        early = Σ q(k) Σ u(j) for j < k,

both come from one pass upwards with no subtraction. In Erlang's C system no pass is needed, since
the wait of those who do wait is exponential, at the rate of the spare service.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import (
    UNSTABLE,
    Floats,
    Integers,
    LimitError,
    Outputs,
    lane_order,
    take,
    take_fields,
)
from queuesweep.kernels.machinery.jit import inline, kernel
from queuesweep.kernels.machinery.simd import (
    Lanes,
    Tile,
    any_lane,
    exp,
    fma,
    highest,
    lanes,
    load,
    load_column,
    lowest,
    minimum,
    narrow,
    series_at_once,
    shifted,
    store,
    tile,
    where,
    wide,
)
from queuesweep.kernels.solvers.erlang.birth_death import next_weight
from queuesweep.kernels.solvers.erlang.means import ArrivalShares
from queuesweep.kernels.solvers.erlang.rates import LONGEST_LINE, ErlangQueues, FarEnd, load_tile

_SHARES = ("at_once", "first", "first_bits")
# The outputs of the pass for the means that each measure is made from.
NEEDED_FOR = {
    "service_level": ("p_wait", *_SHARES),
    "wait_quantile": ("p_wait", *ArrivalShares._fields, "blocking", "abandonment", "mean_waiting"),
}
NEGLIGIBLE = 1e-18
# While less than this of a count has been summed, its tail can be had by subtraction.
TAIL_FROM = 0.75
# Beyond this many expected departures, every wait that can be solved is over.
MOST_DEPARTURES = 1e15
# Newton's method squares its error, so a step this small leaves none.
_LAST_STEP, _MOST_STEPS = 1e-9, 200


class WaitingLine(NamedTuple):
    """What arrivals find, with an entry for each point. The last three are in `ArrivalShares`."""

    queues: ErlangQueues
    serving: Floats  # c
    places: Floats  # to wait in, as far as they matter
    at_once: Floats
    first: Floats
    first_bits: Floats

    def for_series(self, series: Integers | slice) -> "WaitingLine":
        return take_fields(self, series)


@inline
def factor_at(table: Floats, rows: Tile, state: Lanes) -> Lanes:
    """A profile's factor where each lane is in a state of its own."""
    state = minimum(state, float(table.shape[1] - 1))
    column = lowest(state)
    factor = load_column(table, rows, int(column))
    while column < highest(state):
        column = lowest(where(state > column, state, math.inf))
        factor = where(state == column, load_column(table, rows, int(column)), factor)
    return factor


@kernel
def _sum_waits(
    line: WaitingLine, times: Floats, taus: Floats, to_the_end: bool, order: Integers, sums: Floats
) -> None:
    """Fills `sums` with early, late and the density of waits. The last two need `to_the_end`."""
    for start in range(0, len(order), series_at_once()):
        series = tile(order, start, len(order))
        queue, c = load_tile(line.queues, series, lanes(1.0)), load(line.serving, series)
        places, tau = load(line.places, series), load(taus, series)
        at_once, lam = load(line.at_once, series), wide(queue.lam)
        weight = shifted(load(line.first, series), load(line.first_bits, series))  # of state K + j
        q = exp(0.0 - (c + queue.theta) * load(times, series))  # q(j)
        early = late = density = u_so_far = q_so_far = lanes(0.0)
        j, adding_early = 0.0, places > 0.0
        while any_lane(adding_early | ((places > j) & to_the_end)):
            chance, death = narrow(q), fma(j + 1.0, queue.theta, c)
            takes_tail = adding_early & (places == j) & (q_so_far < TAIL_FROM)
            more = where(takes_tail, 1.0 - q_so_far, chance)
            early = where(adding_early, fma(u_so_far, more, early), early)
            q_so_far += chance

            finds = weight * factor_at(queue.lam_factors, queue.lam_rows, queue.K + j)
            share = where(places > j, narrow(finds), 0.0)
            density, u = fma(share * c, chance, density), share * (c / death)
            u_so_far, late = u_so_far + u, fma(u, q_so_far, late)

            j += 1.0
            ratio = death * tau / j
            weight, q = next_weight(finds, lam, death), q * ratio
            # Past its mode the count falls geometrically, which bounds what `early` still lacks.
            lacking = chance * where(places > j, 1.0, u_so_far)
            is_enough = lacking <= NEGLIGIBLE * (1.0 - ratio) * (at_once + early)
            adding_early &= ~takes_tail & ~((ratio < 1.0) & (q_so_far > TAIL_FROM) & is_enough)
        store(sums, series, 0, early)
        store(sums, series, 1, late)
        store(sums, series, 2, density)


def mean_of_decay(x: Floats) -> Floats:
    """(1 − exp(−x)) / x, the mean of exp(−y) for y from 0 to x."""
    return np.where(x > 0, -np.expm1(-x) / x, 1)


def count_clock(line: WaitingLine, times: Floats) -> tuple[Floats, Floats]:
    """The t and τ of each point's count."""
    times = np.minimum(times, MOST_DEPARTURES / (line.serving + line.queues.theta))
    return times, times * mean_of_decay(line.queues.theta * times)


def _waits_at(line: WaitingLine, times: Floats, to_the_end: bool) -> Floats:
    """Rows of early, late and the density, at each point's time."""
    sums = np.empty((len(line.at_once), 3))
    order = lane_order(len(sums), line.places)
    _sum_waits(line, *count_clock(line, times), to_the_end, order, sums)
    return sums.T


def refuse_endless(measure: str, places: Floats) -> None:
    if (places > LONGEST_LINE).any():
        raise LimitError(
            f"{measure} needs a queue of at most {LONGEST_LINE:,}, and with this "
            "lam_profile and load it is longer: give a finite N"
        )


def time_that_splits(
    shares_at: Callable[[Integers, Floats], Floats], early: Floats, late: Floats, guess: Floats
) -> Floats:
    """The time at which the shares served early and late are those given, both above 0.

    `shares_at` gives those shares and the density, for some of the points at their times.
    Newton's method runs on the logarithm of the smaller share, which is nearly straight in the time
    if it is the late one, and else in the time's logarithm. Bisection keeps it in bounds.
    """
    times, low, high = guess.copy(), np.zeros(len(guess)), np.full(len(guess), np.inf)
    going = np.arange(len(guess))
    for _ in range(_MOST_STEPS):
        if not len(going):
            break
        time, by_late = times[going], late[going] < early[going]
        before, after, density = shares_at(going, time)
        short = np.log(np.where(by_late, after / late[going], early[going] / before))
        newton = np.where(
            by_late,
            time + short * after / density,
            time * np.exp(short * before / (density * time)),
        )
        lower = low[going] = np.where(short > 0, time, low[going])
        upper = high[going] = np.where(short > 0, high[going], time)
        arrived = np.abs(newton - time) <= _LAST_STEP * time
        inside = (newton > lower) & (newton < np.minimum(upper, 16 * time))
        halfway = np.where(upper < np.inf, (lower + upper) / 2, 4 * time)
        times[going] = np.where(arrived | inside, newton, halfway)
        going = going[~arrived & (upper - lower > 1e-14 * lower)]
    return times


def fill_waits(
    out: Outputs, queues: ErlangQueues, N: Floats, deadline: Floats, quantile: Floats
) -> None:
    """`out` has one axis, of points, and holds what `NEEDED_FOR` lists."""
    far, stable = FarEnd.of(queues), out["status"] != UNSTABLE
    erlang_c = far.is_erlang_c(queues, N)
    spare = np.where(stable & erlang_c, np.maximum(far.spare, 0), 0)
    others = np.flatnonzero(stable & ~erlang_c & (far.serving > 0) & (out["p_wait"] > 0))

    def line_at(points: Integers) -> WaitingLine:
        places = far.places(N, queues.K)
        found = (out[name] for name in _SHARES)
        return WaitingLine(queues, far.serving, places, *found).for_series(points)

    if "service_level" in out:
        early = out["p_wait"] * -np.expm1(-spare * deadline)
        if len(others):
            early[others] = _waits_at(line_at(others), take(deadline, others), False)[0]
        np.minimum(out["at_once"] + early, 1, out=out["service_level"])

    if "wait_quantile" in out:
        # Of those who wait and are served, these shares must start before and after the quantile.
        # Each is a difference, of the pair of shares that are the smaller.
        lost, rest, is_low = out["blocking"], 1 - quantile, quantile < 0.5
        served = out["served"] * np.exp2(out["served_bits"])
        early = np.where(is_low, quantile - out["at_once"], lost + out["p_wait"] - rest)
        late = np.where(is_low, served - quantile, rest - lost - out["abandonment"])
        times = np.where(early > 0, np.where(late > 0, np.log1p(early / late) / spare, np.inf), 0)
        others = others[(early[others] > 0) & (late[others] > 0)]
        if len(others):
            line = line_at(others)
            refuse_endless("wait_quantile", line.places)
            # The search starts at the time for the mean number of departures that are awaited.
            ahead = 1 + out["mean_waiting"] / (out["p_wait"] + lost)
            guess = ahead / (far.serving + ahead * queues.theta)
            times[others] = time_that_splits(
                lambda some, at: _waits_at(line.for_series(some), at, True),
                early[others],
                late[others],
                guess[others],
            )
        out["wait_quantile"][...] = times
