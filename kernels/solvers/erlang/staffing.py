"""A lower bound on the servers that `find` needs to try, in Erlang's C system.

With a the load, Erlang's B and C formulas follow from one pass over K:

    1 / B(K) = 1 + K / (a B(K − 1)),        C(K) = K / ((K − a) / B(K) + a).

The share that waits longer than t is C exp(−(K − a) μ t), and the mean wait is C / ((K − a) μ).

This is the birth-death recursion again, in a form that gives every K at once, where `birth_death`
takes a pass for each. Without it, the benchmark's staffing questions take 7 to 11 times as long.
"""

import math
from typing import Any

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Integers, Outputs, lane_order
from queuesweep.kernels.machinery.jit import kernel
from queuesweep.kernels.machinery.simd import (
    any_lane,
    exp,
    floor,
    fma,
    highest,
    lanes,
    load,
    maximum,
    minimum,
    narrow,
    series_at_once,
    store,
    tile,
    where,
)

# The targets are eased by more than any rounding, so that the bound is never above the answer.
_EASED, _ROUNDING = 1 + 1e-8, 1e-15
_MOST_LOAD, _HUGE = 2e5, 1e280


@kernel
def _fewest(
    lam: Floats,
    mu: Floats,
    time: Floats,
    allowed: Floats,
    of_mean: bool,
    order: Integers,
    out: Floats,
) -> None:
    """The least K at which the share that waits past `time`, or the mean wait, is `allowed`."""
    for start in range(0, len(order), series_at_once()):
        series = tile(order, start, len(order))
        rate, most = load(mu, series), fma(load(allowed, series), _EASED, _ROUNDING)
        a = load(lam, series) / rate
        a = where(a > 1e-9, minimum(a, _MOST_LOAD), 0.0)
        # The pass starts eight standard deviations below the load, where states have no weight.
        steps = int(min(highest(a), 8.0 * math.sqrt(highest(a))))
        K, per_load, inverse_B = floor(a) - float(steps), where(a > 0.0, 1.0 / a, 0.0), lanes(1.0)
        for _ in range(steps):
            K += 1.0
            inverse_B = fma(inverse_B, maximum(K, 0.0) * per_load, 1.0)
        decay = minimum(rate * load(time, series), 1e4)
        late, late_per_server = narrow(exp((a - K - 1.0) * decay)), narrow(exp(0.0 - decay))
        too_few, least = a > 0.0, lanes(0.0)
        while any_lane(too_few):
            K += 1.0
            inverse_B, least = fma(inverse_B, K * per_load, 1.0), where(too_few, K, least)
            room = most * fma(K - a, inverse_B, a) * ((K - a) * rate if of_mean else lanes(1.0))
            too_few &= (K * late > room) & (inverse_B < _HUGE)
            late *= late_per_server
        store(out, series, 0, where((most < 1.0) | of_mean, least, 0.0))


def fewest_servers(
    out: Outputs, *, lam: Floats, mu: Floats, N: Floats, theta: Floats, **rest: Any
) -> None:
    """Raises `out["least"]` to the bound. `rest` holds the other parameters, and the targets."""
    if "lam_profile" in rest or "mu_profile" in rest:
        return
    least, now = out["least"], np.zeros(1)
    limits = []  # a time, the most that is allowed, and whether that is the mean or else a share
    if "service_level_at_least" in rest:
        limits.append((rest["deadline"], 1 - rest["service_level_at_least"], False))
    if "wait_quantile_at_most" in rest:
        limits.append((np.maximum(rest["wait_quantile_at_most"], 0), 1 - rest["quantile"], False))
    if "p_wait_at_most" in rest:
        limits.append((now, rest["p_wait_at_most"], False))
    if "mean_wait_at_most" in rest:
        limits.append((now, rest["mean_wait_at_most"], True))
    erlang_c, found = (N == np.inf) & (theta == 0), np.empty_like(least)
    for time, allowed, of_mean in limits if erlang_c.any() else ():
        _fewest(lam, mu, time, allowed, of_mean, lane_order(len(least)), found)
        np.maximum(least, found, out=least, where=erlang_c[:, None])
