"""The rates of each series, and what they imply for the far end of the queue."""

import math
from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import (
    FLAT_PROFILE,
    SATURATION_TOLERANCE,
    Flags,
    Floats,
    Integers,
    take_fields,
)
from queuesweep.kernels.machinery.jit import inline
from queuesweep.kernels.machinery.laws import constant_from
from queuesweep.kernels.machinery.simd import (
    Lanes,
    Mask,
    Number,
    Tile,
    highest,
    law_rows,
    like,
    load,
    load_column,
    lowest,
    where,
)

LONGEST_LINE = 10_000_000  # of those waiting, where N does not bound it
LARGEST_CENSUS = 1_000_000_000  # of those in service, where neither K nor N does
# The states that are left out of an unlimited queue have a share below exp(-55).
_LOG_NEGLIGIBLE = 55.0
# Doubles serve if every rate and factor that is not 0 lies between such a bound and its reciprocal.
# A step then scales a weight by 2^-311 to 2^280, which leaves room to rescale in time.
_FASTEST_RATE, _LARGEST_FACTOR = 2.0**100, 2.0**40
_NONE = np.zeros(1)


class ErlangQueues(NamedTuple):
    """An entry for each series, or one for all. A profile is a table and the row of each series."""

    lam: Floats
    mu: Floats
    K: Floats
    theta: Floats
    lam_factors: Floats
    lam_row: Integers
    mu_factors: Floats
    mu_row: Integers

    def for_series(self, series: Integers | slice) -> "ErlangQueues":
        return take_fields(self, series, "lam_factors", "mu_factors")

    def has_extreme_factors(self) -> Flags:
        """Whether each series' profiles need wide numbers, as a factor of 0 on `mu` does."""
        lam_factors = np.where(self.lam_factors == 0, 1, self.lam_factors)
        by_lam, by_mu = (
            (factors.max(axis=1) > _LARGEST_FACTOR) | (factors.min(axis=1) < 1 / _LARGEST_FACTOR)
            for factors in (lam_factors, self.mu_factors)
        )
        return np.asarray(by_lam[self.lam_row] | by_mu[self.mu_row])


def _upper_bits(values: Floats, dropped: int) -> Floats:
    return np.asarray((values.view(np.int64) & -(2**dropped)).view(np.float64))


def _product(a: Floats, b: Floats) -> tuple[Floats, Floats]:
    """The product as a double, and what that rounding left out, from the products of halves."""
    a_upper, b_upper = _upper_bits(a, 27), _upper_bits(b, 27)
    a_lower, b_lower, product = a - a_upper, b - b_upper, a * b
    error = a_upper * b_upper - product + a_upper * b_lower + a_lower * b_upper + a_lower * b_lower
    return product, np.where(product < np.inf, error, 0)


class FarEnd(NamedTuple):
    """From the state `start` on, the arrival rate is constant, and departures rise steadily."""

    start: Floats
    arriving: Floats  # 0 if the profile ends the chain sooner
    serving: Floats
    spare: Floats  # serving − arriving, and exactly 0 at saturation
    rise: Floats  # in departures, with each further customer

    @classmethod
    def of(cls, queues: ErlangQueues) -> "FarEnd":
        table, K, rise = queues.lam_factors, queues.K, queues.theta
        if (unlimited := K == np.inf).any():
            K = np.where(unlimited, constant_from(queues.mu_factors)[queues.mu_row] + 1.0, K)
        # Near saturation, the rounding of a rate times its factor would be much of what is spare.
        start, arriving, each, arriving_error, each_error = K, queues.lam, queues.mu, _NONE, _NONE
        if table is not FLAT_PROFILE.table:
            start = np.maximum(K, constant_from(table)[queues.lam_row])
            factor = (table[:, -1] * table.all(axis=1))[queues.lam_row]
            arriving, arriving_error = _product(arriving, factor)
        if queues.mu_factors is not FLAT_PROFILE.table:
            busiest = np.minimum(K, queues.mu_factors.shape[1]).astype(np.int64) - 1
            each, each_error = _product(each, queues.mu_factors[queues.mu_row, busiest])
        upper = _upper_bits(each, 17)  # K has at most 17 bits, so both products below are exact
        spare = (K * upper - arriving) + K * (each - upper) + (K * each_error - arriving_error)
        spare[np.abs(spare) <= SATURATION_TOLERANCE * arriving] = 0
        # Unlimited servers act as patience does: each customer adds a rate of its own.
        rise = np.where(unlimited, each, rise) if unlimited.any() else rise
        return cls(start, arriving, K * each, spare, rise)

    def is_erlang_c(self, queues: ErlangQueues, N: Floats) -> Flags:
        """Whether the whole line is geometric, so that a wait is exponential."""
        return np.asarray((N == np.inf) & (queues.theta == 0) & (self.start == queues.K))

    def last_state(self, log_smallest: Floats | float = 0.0) -> Floats:
        """A state that the queue almost never passes, or inf if it grows for ever.

        What lies beyond is negligible even beside a share of exp(−`log_smallest`). The weights fall
        at least geometrically if there is spare service. If departures rise, they also peak where
        that takes up the excess, and beyond the peak fall as a Poisson law does.
        """
        fall = _LOG_NEGLIGIBLE + log_smallest
        geometric = fall / np.log1p(np.maximum(self.spare, 0) / self.arriving)
        variance = np.maximum(self.arriving, self.serving) / self.rise
        poisson = np.maximum(-self.spare, 0) / self.rise + np.sqrt(2 * fall * variance) + fall
        steps = np.where(self.arriving > 0, np.fmin(geometric, poisson), 0)
        return np.asarray(self.start + np.ceil(steps) + 2)

    def places(self, N: Floats, K: Floats, log_smallest: Floats | float = 0.0) -> Floats:
        """The places to wait in, as far as they matter."""
        return np.asarray(np.minimum(N, self.last_state(log_smallest)) - K)


class ErlangTile(NamedTuple):
    """`ErlangQueues` for the series of one tile."""

    lam: Number
    mu: Number
    theta: Number
    K: Lanes
    lam_factors: Floats
    lam_rows: Tile
    mu_factors: Floats
    mu_rows: Tile
    load: Number
    load_per_server: Number
    fewest_servers: float  # of any lane
    all_busy_from: float  # the state from which the death rate is constant in every lane


@inline
def load_tile(queues: ErlangQueues, series: Tile, one: Number) -> ErlangTile:
    lam, mu = like(one, load(queues.lam, series)), like(one, load(queues.mu, series))
    K, theta = load(queues.K, series), load(queues.theta, series)
    return ErlangTile(
        lam,
        mu,
        like(one, theta),
        K,
        queues.lam_factors,
        law_rows(queues.lam_row, series),
        queues.mu_factors,
        law_rows(queues.mu_row, series),
        lam / mu,
        lam / (mu * K),
        lowest(K),
        highest(where(theta > 0.0, math.inf, K)),
    )


@inline
def _is_extreme(rate: Lanes) -> Mask:
    return (rate > _FASTEST_RATE) | (rate < 1.0 / _FASTEST_RATE)


@inline
def has_extreme_rates(queues: ErlangQueues, series: Tile) -> Mask:
    """Whether each lane's rates need wide numbers, as a `mu` of 0 does."""
    lam, theta = load(queues.lam, series), load(queues.theta, series)
    extreme = (_is_extreme(lam) & (lam > 0.0)) | (_is_extreme(theta) & (theta > 0.0))
    return extreme | _is_extreme(load(queues.mu, series))


@inline
def arrival_factor(queue: ErlangTile, n: float) -> Lanes:
    last = queue.lam_factors.shape[1] - 1
    return load_column(queue.lam_factors, queue.lam_rows, min(int(n), last))


@inline
def service_factor(queue: ErlangTile, n: float, earlier: Lanes) -> Lanes:
    """The factor on `mu` in state n, given that in the state before."""
    last = queue.mu_factors.shape[1] - 1
    factor = load_column(queue.mu_factors, queue.mu_rows, min(int(n) - 1, last))
    return where(queue.K >= n, factor, earlier)
