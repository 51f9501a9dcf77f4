"""The entry for `mmc`."""

from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import (
    FLAT_PROFILE,
    Floats,
    Integers,
    InvalidSeries,
    Laws,
    Outputs,
    fill_cut_off,
    lane_order,
    take,
    take_fields,
    wanted,
)
from queuesweep.kernels.machinery.measures import only_ratios, results_of
from queuesweep.kernels.machinery.precision import solve_with_fallback
from queuesweep.kernels.solvers.erlang import delays, means, waits
from queuesweep.kernels.solvers.erlang.birth_death import Extras
from queuesweep.kernels.solvers.erlang.distribution import distribution
from queuesweep.kernels.solvers.erlang.means import ArrivalShares, Unlimited
from queuesweep.kernels.solvers.erlang.rates import (
    LARGEST_CENSUS,
    LONGEST_LINE,
    ErlangQueues,
    FarEnd,
)

_ALL_FINITE = Unlimited(*np.zeros((3, 1)))


class _Question(NamedTuple):
    queues: ErlangQueues
    unlimited: Unlimited

    def for_series(self, series: Integers | slice) -> "_Question":
        return take_fields(self, series)


@np.errstate(all="ignore")  # cases that are set aside overflow, or divide by 0
def solve_mmc(
    out: Outputs,
    *,
    lam: Floats,
    mu: Floats,
    N: Floats,
    theta: Floats,
    K: Floats | None = None,
    lam_profile: Laws = FLAT_PROFILE,
    mu_profile: Laws = FLAT_PROFILE,
    deadline: Floats | None = None,
    quantile: Floats | None = None,
) -> None:
    """With no `K` there is a server for every place, so one pass serves both axes."""
    count, columns = out["status"].shape
    servers = np.array([np.inf]) if K is None else K
    profiles = lam_profile.table, lam_profile.row, mu_profile.table, mu_profile.row
    queues = ErlangQueues(lam, mu, servers, theta, *profiles)
    for_waits, for_delays = (
        [needed for name in out for needed in module.NEEDED_FOR.get(name, ())]
        for module in (waits, delays)
    )
    more = {name: np.empty((count, columns)) for name in for_waits + for_delays if name not in out}
    found = more | dict(out)
    _solve_means(
        found, queues, N, lam_profile is not FLAT_PROFILE or mu_profile is not FLAT_PROFILE
    )
    if "utilization" in out:  # the pass counts only the servers that it can reach
        np.copyto(out["utilization"], 0, where=(N if K is None else K[:, None]) == np.inf)
    if not (for_waits or for_delays or "distribution" in out):
        return

    # What follows costs a pass for each point, so its lanes run across points and not series.
    series = np.repeat(np.arange(count), columns) if columns > 1 else slice(None)
    capacity = np.tile(N[0], count) if columns > 1 else N[:, 0]
    queues = queues.for_series(series)
    if K is None:
        queues = queues._replace(K=capacity)
    points = {name: array.reshape(-1, *array.shape[2:]) for name, array in found.items()}
    if "distribution" in out:
        _solve_distribution(points["distribution"], queues, capacity)
        fill_cut_off(out)
    limits = take(deadline, series), take(quantile, series)
    if for_waits:
        waits.fill_waits(points, queues, capacity, *limits)
    if for_delays:
        delays.fill_delays(points, queues, capacity, *limits)


def _unlimited(queues: ErlangQueues) -> Unlimited:
    far = FarEnd.of(queues)
    is_level = far.rise == 0
    beyond = np.where(is_level & (far.arriving > 0), far.arriving / np.maximum(far.spare, 0), 0)
    end = far.start if is_level.all() else np.where(is_level, far.start, far.last_state())
    return Unlimited(end, beyond, np.abs(far.spare) / far.arriving)


def _refuse_long_lines(queues: ErlangQueues, N: Floats, unlimited: Unlimited, count: int) -> None:
    most = np.where(queues.K < np.inf, queues.K + LONGEST_LINE, LARGEST_CENSUS)
    if (too_long := (N[:, -1] == np.inf) & ~(unlimited.end <= most)).any():
        series = np.flatnonzero(np.broadcast_to(too_long, count))
        lam, mu, K, theta = (values[0] for values in queues.for_series(series[:1])[:4])
        cause = (
            f", K = {K:g} and theta = {theta:g} is not allowed: over {LONGEST_LINE:,} could be "
            "waiting; give a finite N, or theta = 0"
            if K < np.inf
            else f" and K = inf is not allowed: over {LARGEST_CENSUS:,} could be in service"
        )
        raise InvalidSeries(f"lam = {lam:g} with mu = {mu:g}{cause}", series)


def _solve_means(found: Outputs, given: ErlangQueues, capacities: Floats, profiled: bool) -> None:
    all_finite = not (capacities[:, -1] == np.inf).any()
    unlimited = _ALL_FINITE if all_finite else _unlimited(given)
    if not all_finite and (given.theta.any() or given.K.max() == np.inf):
        _refuse_long_lines(given, capacities, unlimited, len(found["status"]))
    for_waits = {name: found[name] for name in ArrivalShares._fields if name in found}

    def solve(out: Outputs, question: _Question, N: Floats, in_wide: bool) -> bool:
        queues, unlimited = question
        # Wide numbers take the general step, which is the one that can divide by a rate of 0.
        extras = Extras(profiled or in_wide, "var_number" in out, "log10_blocking" in out)
        lean = all_finite and len(N) == 1 and not (for_waits or any(extras))
        ends = np.where(N[:, -1] < np.inf, N[:, -1], unlimited.end)
        order = lane_order(len(out["status"]), ends, queues.K)
        extreme = queues.has_extreme_factors().astype(np.float64) if profiled else np.zeros(1)
        shares = ArrivalShares(*wanted(out, *ArrivalShares._fields))
        kernel = means.compiled(in_wide, lean)
        return kernel(queues, extreme, order, N, unlimited, extras, results_of(out), shares)

    out = {**only_ratios(found), **for_waits}
    solve_with_fallback(solve, out, _Question(given, unlimited), capacities)


def _solve_distribution(out: Floats, queues: ErlangQueues, N: Floats) -> None:
    unlimited, finite = _unlimited(queues), N < np.inf
    ends, beyond = np.where(finite, N, unlimited.end), np.where(finite, 0, unlimited.beyond)
    out[...] = 0
    distribution(queues, N, ends, beyond, lane_order(len(out), ends), out)
