"""The time from arrival to the end of service: `deadline_miss` and `delay_quantile`.

In `waits`, a count rises from k at the rate a(k) = c + (k + 1) θ, and an arrival that found j
waiting starts service when it passes j. Let the same count run on, and let its step from k end that
service with the chance μ / a(k), which is at most 1. The service then ends at the rate μ, as it
should. So at the count k, the shares of the served who are in service and who have ended are

    v(k + 1) = v(k) (1 − μ / a(k)) + u(k),        z(k + 1) = z(k) + v(k) μ / a(k),

and one pass sums both against the count's chances q(k), with no subtraction.

With abandonment the count can be far too large to step to. But q(k) times the chance P(k) of
outlasting k steps is exp(−μ t) q′(k), where q′ is the count for c − μ. So past the last place the
rest of the sum is a tail of q′.

Those who find a server free need no pass. Nor does Erlang's C system, where a wait is exponential.
"""

from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import (
    UNDEFINED,
    UNSTABLE,
    Floats,
    Integers,
    Outputs,
    for_each,
    lane_order,
    take,
    take_fields,
)
from queuesweep.kernels.machinery.jit import kernel
from queuesweep.kernels.machinery.simd import (
    any_lane,
    exp,
    fma,
    lanes,
    load,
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
from queuesweep.kernels.solvers.erlang.rates import ErlangQueues, FarEnd, load_tile
from queuesweep.kernels.solvers.erlang.waits import (
    MOST_DEPARTURES,
    NEGLIGIBLE,
    TAIL_FROM,
    WaitingLine,
    count_clock,
    factor_at,
    mean_of_decay,
    refuse_endless,
    time_that_splits,
)

# The outputs of the pass for the means that each measure is made from.
NEEDED_FOR = {
    "deadline_miss": ("p_wait", *ArrivalShares._fields),
    "delay_quantile": ("p_wait", *ArrivalShares._fields, "mean_wait"),
}
_LOG_SMALLEST_PROMISED = 650.0  # 1e-280, and a little


@kernel
def _sum_delays(
    line: WaitingLine, times: Floats, taus: Floats, services: Floats, order: Integers, sums: Floats
) -> None:
    """Fills `sums` with the shares that wait and have ended, still wait, and are in service.

    `services` is μ t.
    """
    for start in range(0, len(order), series_at_once()):
        series = tile(order, start, len(order))
        queue, c = load_tile(line.queues, series, lanes(1.0)), load(line.serving, series)
        places, time, tau = load(line.places, series), load(times, series), load(taus, series)
        lam, others = wide(queue.lam), (queue.K - 1.0) * queue.mu  # c − μ
        weight = shifted(load(line.first, series), load(line.first_bits, series))  # of state K + k
        q, q_slower = exp(0.0 - (c + queue.theta) * time), exp(0.0 - (others + queue.theta) * time)
        outlasting, unfinished = wide(1.0), exp(0.0 - load(services, series))
        ended = waiting = in_service = v = z = u_so_far = q_so_far = slower_so_far = lanes(0.0)
        k, going = 0.0, places > 0.0
        adding_service, by_subtraction = going, places < 0.0
        while any_lane(going):
            death, survives = fma(k + 1.0, queue.theta, c), fma(k + 1.0, queue.theta, others)
            chance, at_last_place = narrow(q), places == k
            by_subtraction |= at_last_place & (q_so_far < TAIL_FROM)
            takes_tail = at_last_place & (slower_so_far < TAIL_FROM)
            tail = narrow(unfinished / outlasting) * (1.0 - slower_so_far)
            more = where(takes_tail, tail, chance)
            in_service = where(going & adding_service, fma(v, more, in_service), in_service)
            ended = where(going, fma(z, chance, ended), ended)
            adding_service &= ~takes_tail
            q_so_far, slower_so_far = q_so_far + chance, slower_so_far + narrow(q_slower)

            finds = weight * factor_at(queue.lam_factors, queue.lam_rows, queue.K + k)
            u = where(places > k, narrow(finds * (c / death)), 0.0)
            u_so_far, waiting = u_so_far + u, fma(u, q_so_far, waiting)
            v, z = fma(v, survives / death, u), fma(v, queue.mu / death, z)

            k += 1.0
            ratio, slower = death * tau / k, survives * tau / k
            weight, outlasting = next_weight(finds, lam, death), outlasting * (survives / death)
            q, q_slower = q * ratio, q_slower * slower
            # Past its mode a count falls geometrically, which bounds what each sum still lacks.
            chance = narrow(q)
            has_service = (slower < 1.0) & (chance * v <= NEGLIGIBLE * (1.0 - slower) * in_service)
            has_ended = (ratio < 1.0) & (chance * (v + z) <= NEGLIGIBLE * (1.0 - ratio) * ended)
            going &= (places >= k) | (adding_service & ~has_service) | ~(by_subtraction | has_ended)
        store(sums, series, 0, where(by_subtraction, u_so_far - waiting - in_service, ended))
        store(sums, series, 1, waiting)
        store(sums, series, 2, in_service)


class _Served(NamedTuple):
    """Those who are served, with an entry for each point. `line` has its shares among them."""

    line: WaitingLine
    # In Erlang's C system the share that waits and the rate of that wait, and otherwise 0.
    p_wait: Floats
    spare: Floats

    def for_series(self, series: Integers | slice) -> "_Served":
        return take_fields(self, series)

    def shares_at(self, times: Floats) -> Floats:
        """Rows of the shares that have ended and that have not, and the density of the delay."""
        line, count = self.line, len(self.p_wait)
        mu, times = for_each(line.queues.mu, count), for_each(times, count)
        services = np.minimum(mu * times, MOST_DEPARTURES)

        # A wait and a service, both exponential.
        waits = np.minimum(self.spare * times, MOST_DEPARTURES)
        in_service = waits * np.exp(-np.minimum(waits, services))
        in_service *= mean_of_decay(np.abs(waits - services))
        sums = self.p_wait * np.array([-np.expm1(-waits) - in_service, np.exp(-waits), in_service])
        if len(passed := np.flatnonzero(line.places > 0)):
            own, found = line.for_series(passed), np.empty((len(passed), 3))
            order = lane_order(len(passed), own.places)
            _sum_delays(own, *count_clock(own, times[passed]), services[passed], order, found)
            sums[:, passed] = found.T

        ended = np.maximum(sums[0], 0) - line.at_once * np.expm1(-services)
        in_service = sums[2] + line.at_once * np.exp(-services)
        return np.array([ended, sums[1] + in_service, mu * in_service])


def fill_delays(
    out: Outputs, queues: ErlangQueues, N: Floats, deadline: Floats, quantile: Floats
) -> None:
    """`out` has one axis, of points, and holds what `NEEDED_FOR` lists."""
    far, count = FarEnd.of(queues), len(out["status"])
    any_served, unstable = out["served"] > 0, out["status"] == UNSTABLE
    out["status"][~any_served & ~unstable] = UNDEFINED
    solved = np.flatnonzero(any_served & ~unstable)
    erlang_c = far.is_erlang_c(queues, N)
    is_stepped = ~erlang_c & (out["first"] > 0)

    def served_at(name: str, points: Integers, log_smallest: Floats) -> _Served:
        """The line reaches as far as a share of exp(−`log_smallest`) needs."""
        refuse_endless(name, np.where(is_stepped, far.places(N, queues.K), 0)[points])
        places = np.where(is_stepped, far.places(N, queues.K, log_smallest), 0)
        first = out["first"] / out["served"], out["first_bits"] - out["served_bits"]
        line = WaitingLine(queues, far.serving, places, out["served_at_once"], *first)
        exponential = (np.where(erlang_c, values, 0) for values in (out["p_wait"], far.spare))
        return _Served(line, *exponential).for_series(points)

    if "deadline_miss" in out:
        out["deadline_miss"][...] = np.where(any_served, 1, np.nan)
        if len(solved):  # service alone misses the deadline with the chance exp(−μ t)
            log_smallest = np.minimum(queues.mu * deadline, _LOG_SMALLEST_PROMISED)
            served = served_at("deadline_miss", solved, log_smallest)
            out["deadline_miss"][solved] = served.shares_at(take(deadline, solved))[1].clip(max=1)

    if "delay_quantile" in out:
        share = for_each(quantile, count)
        out["delay_quantile"][...] = np.where(any_served, np.where(share > 0, np.inf, 0), np.nan)
        if len(inner := solved[(share[solved] > 0) & (share[solved] < 1)]):
            served = served_at("delay_quantile", inner, -np.log1p(-quantile))
            guess = (out["mean_wait"] - np.log1p(-quantile) / queues.mu)[inner]
            out["delay_quantile"][inner] = time_that_splits(
                lambda some, times: served.for_series(some).shares_at(times),
                share[inner],
                1 - share[inner],
                guess,
            )
