"""The delay measures of `link`: as rewards of its chain where that is quick, or else by `delay`."""

import functools
import math

import numpy as np

from queuesweep.kernels.machinery.arrays import (
    UNDEFINED,
    Flags,
    Floats,
    Integers,
    Outputs,
    for_each,
    lane_order,
    take,
)
from queuesweep.kernels.machinery.laws import tail_sums
from queuesweep.kernels.machinery.scaled import Scaled
from queuesweep.kernels.solvers.banded.solving import fill_distribution, long_run_means
from queuesweep.kernels.solvers.banded.tables import BandedChain, MoveTable
from queuesweep.kernels.solvers.bursty.moves import DEPARTURES, BurstyQueue, Link
from queuesweep.kernels.solvers.delay.figures import TIE
from queuesweep.kernels.solvers.delay.measures import solve_delays
from queuesweep.kernels.solvers.delay.remaining import late_rewards
from queuesweep.kernels.solvers.delay.service import IN_ORDER, Line
from queuesweep.kernels.solvers.delay.start import CERTAIN, TaggedArrival

# Where both N and the deadline pass the first number, R is found only up to a level that the queue
# all but never reaches: one whose chance, over the throughput, has a logarithm below the second.
_LONG, _LOG_OUT_OF_REACH = 512, -760.0
# For a quantile, a pass tries from the first to the second number of deadlines. Following one
# customer costs about as much as the third number of them.
_FEWEST_DEADLINES, _MOST_DEADLINES, _DEADLINES_PER_CUSTOMER = 16, 128, 8
_REWARDS_AT_ONCE, _MOST_REWARDS = 2**20, 2**24  # of a group of series, and of a single one
# With less traffic than this, doubles cannot hold the rate of a miss of 1e-280.
_LEAST_TRAFFIC = 2.0**-40


class _WithLateRewards(BandedChain):
    """A link whose rewards are its departures, and then R for some deadlines."""

    def __init__(self, link: Link, late: Floats) -> None:
        self.link, self.late, self.rewards = link, late, link.rewards + late.shape[3]
        self.phases, self.up, self.down = link.phases, link.up, link.down

    def needs_wide_numbers(self) -> Flags:
        means = (laws.process.mean() for laws in (self.link.arrivals, self.link.capacity))
        return np.asarray(self.link.needs_wide_numbers() | (np.minimum(*means) < _LEAST_TRAFFIC))

    def start(self, series: Integers) -> Floats:
        return self.link.start(series)

    def fill(self, table: MoveTable) -> None:
        """The link's own columns are tabulated only until they repeat."""
        count, own, repeating = table.weights.shape[1], -self.late.shape[3], self.link.repeats_from
        assert repeating is not None
        first = min(table.first, repeating)
        tabled = min(count, repeating + 1 - first)
        planes = [plane for plane in (table.weights, table.bits) if plane is not None]
        weights, *bits = (np.zeros_like(plane[:, :tabled, :, :own]) for plane in planes)
        self.link.fill(MoveTable(weights, bits[0] if bits else None, table.series, first))
        for plane, part in zip(planes, (weights, *bits), strict=True):
            plane[:, :tabled, :, :own], plane[:, tabled:, :, :own] = part, part[:, -1:]
        late = self.late[table.series, table.first : table.first + count].transpose(0, 2, 3, 4, 1)
        for phase in range(0, self.phases, late.shape[2]):
            table.weights[:, :, phase : phase + late.shape[2], own:] = late


def fill_delays(out: Outputs, queue: BurstyQueue, N: Floats, delay: dict[str, Floats]) -> None:
    done = {}
    if "deadline_miss" in out:
        series = np.arange(len(out["status"]))
        misses = _misses(queue, series, N, delay["deadline"][:, None])[..., 0]
        out["deadline_miss"][...], out["status"][np.isnan(misses)] = misses, UNDEFINED
        done["deadline_miss"] = np.ones(misses.shape, np.bool_)
    if "delay_quantile" in out:
        done["delay_quantile"] = _fill_quantiles(out, queue, N, delay["quantile"])
    solve_delays(out, N, functools.partial(_tagged_arrival, queue), done, queue.phases, **delay)


def _link_of(queue: BurstyQueue, series: Integers) -> Link:
    return Link(take(queue.arrivals, series), take(queue.capacity, series), queue.sync, False)


def _highest_levels(link: Link, deadline: Floats, top: int) -> Floats:
    """Up to `top`. The same few levels are tried whatever that is, so no answer depends on it."""
    levels = _LONG * 2.0 ** np.arange(math.ceil(math.log2(top / _LONG)))[None]
    if not levels.size or deadline.max() <= _LONG:
        return np.full(1, float(top))
    means = long_run_means(link, len(deadline), levels)
    unreached = means.full.log() < means.rewards[DEPARTURES].log() + _LOG_OUT_OF_REACH
    return np.asarray(np.where(unreached & (deadline > _LONG)[:, None], levels, top).min(axis=1))


def _misses(queue: BurstyQueue, series: Integers, N: Floats, deadlines: Floats) -> Floats:
    """As (series, J, deadlines), with NaN where nobody departs. Arrays have these series' rows."""
    misses = np.empty((len(series), N.shape[1], deadlines.shape[1]))
    order = lane_order(len(series), N[:, 0])
    while len(order):
        top = int(take(N, order[-1:]).max())
        group = max(_REWARDS_AT_ONCE // (top * queue.phases * deadlines.shape[1]), 1)
        order, rows = order[:-group], order[-group:]
        link = _link_of(queue, series[rows])
        capacity, gains = link.capacity.process, link.capacity.chances.doubles().T
        line = Line(np.ascontiguousarray(gains), transitions=capacity.transitions.copy())
        unit = np.clip(capacity.mean().astype(np.float64), 1e-290, 1)
        due = for_each(take(deadlines, rows), len(rows)).copy()
        late = late_rewards(line, unit, due, _highest_levels(link, due[:, -1], top), top)
        rates = long_run_means(_WithLateRewards(link, late), len(rows), take(N, rows)).rewards
        departures = rates[DEPARTURES] / Scaled(unit[:, None])
        with np.errstate(invalid="ignore", divide="ignore"):
            for index, rate in enumerate(rates[link.rewards :]):
                misses[rows, :, index] = (rate / departures).doubles()
        misses[rows] = np.where(departures.value[..., None] > 0, misses[rows], np.nan)
    return np.minimum(misses, 1)


def _fill_quantiles(out: Outputs, queue: BurstyQueue, N: Floats, quantile: Floats) -> Flags:
    """Tries ever later deadlines, while enough capacities share a pass. Returns what it filled."""
    done, allowed = np.zeros(out["status"].shape, np.bool_), (1 - quantile[:, None, None]) * TIE
    fitting = _MOST_REWARDS // int(N.max() * len(queue.capacity.process.laws))
    first, count, most = 0, _FEWEST_DEADLINES, max(min(fitting, _MOST_DEADLINES), _FEWEST_DEADLINES)
    while len(
        series := np.flatnonzero((~done).sum(axis=1) * _DEADLINES_PER_CUSTOMER > first + count)
    ):
        columns = np.flatnonzero(~done[series].all(axis=0))
        group = max(_REWARDS_AT_ONCE // (len(columns) * count), 1)
        for rows in np.split(series, range(group, len(series), group)):
            misses = _misses(queue, rows, N[:, columns], first + np.arange(float(count))[None])
            late = misses > take(allowed, rows)
            row, column = np.nonzero(~late[..., -1] & ~done[np.ix_(rows, columns)])
            undefined, points = np.isnan(misses[row, column, 0]), (rows[row], columns[column])
            found = first + late[row, column].argmin(axis=1)
            out["delay_quantile"][points] = np.where(undefined, np.nan, found)
            out["status"][points] = np.where(undefined, UNDEFINED, out["status"][points])
            done[points] = True
        first, count = first + count, min(first + count, most)
    return done


def _tagged_arrival(queue: BurstyQueue, series: Integers, capacity: Floats) -> TaggedArrival:
    """What an arrival finds in each of these series, and how it then moves up the line."""
    count = len(series)
    part = _link_of(queue, series)
    # A batch can stand above N until the slot's departures make room for it.
    places = int(capacity.max()) + min(queue.arrivals.most, queue.capacity.most) + 1
    found = np.empty((count, 1, places, queue.phases))
    fill_distribution(part, capacity[:, None], found, CERTAIN)
    batches = for_each(tail_sums(part.arrivals.chances.doubles().T)[..., 1:], count)
    gains = for_each(part.capacity.chances.doubles().T, count)
    rows = count * queue.phases
    return TaggedArrival(
        found[:, 0].transpose(0, 2, 1).reshape(rows, -1),
        batches.repeat(gains.shape[1], axis=1).reshape(rows, -1),
        np.tile(gains, (1, batches.shape[1], 1)).reshape(rows, -1),
        IN_ORDER,
        IN_ORDER,
        np.array([float(queue.sync)]),
        part.capacity.process.transitions,
    )
