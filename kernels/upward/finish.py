"""From totals over states to the measures of `batch` and `concentrator`."""

import math
from typing import NamedTuple

from queuesweep.kernels.arrays import Floats
from queuesweep.kernels.jit import routine
from queuesweep.kernels.report import Place, Result, Sheet, put, report
from queuesweep.kernels.simd import (
    Lanes,
    Mask,
    Wide,
    lanes,
    load,
    minimum,
    narrow,
    where,
    where_wide,
    wide,
)
from queuesweep.kernels.spread import single_state
from queuesweep.kernels.upward.sums import Sums, joined
from queuesweep.kernels.upward.tilt import Arrivals, Tilted


class Outs(NamedTuple):
    sheet: Sheet
    overflow: Floats
    overflow_infinite: Floats
    distribution: Floats
    departure_distribution: Floats
    certain: float  # what a distribution sums to


@routine
def finish(
    outs: Outs,
    place: Place,
    arrivals: Arrivals,
    tilted: Tilted,
    sums: Sums,
    N: Lanes,
    saturated: Mask,
) -> tuple[Wide, Wide, Lanes]:
    """Writes the means. Returns P(0) over time and after a step, and P(N)."""
    series = place.series
    mean = load(arrivals.mean, series)
    s = load(arrivals.s, series)
    slack = load(arrivals.slack, series)
    unstable, one = saturated & (N == math.inf), wide(1.0)
    stepped = total = sums.busy + one
    number, spread = sums.number, sums.spread
    with_spread = len(outs.sheet.var_number) > 0
    if with_spread:
        spread = joined(single_state(lanes(0.0)), one, spread, sums.busy)
    excess = wide(where(unstable, 0.0 - slack, 0.0))
    if arrivals.concentrator:
        # Over time, state N has the weight of the messages lost per service.
        top_state = where(N == math.inf, 0.0, N)
        total, number = stepped + sums.lost, number + sums.lost * top_state
        if with_spread:
            spread = joined(spread, stepped, single_state(top_state), sums.lost)
        full = blocking = where_wide(unstable, excess / mean, sums.lost / total)
        throughput = stepped / total * mean
    else:
        blocking = where_wide(unstable, excess, sums.lost / total) / mean
        full = sums.top / total
        served_at_once = tilted.some * where(load(arrivals.sync, series) > 0.0, 0.0, 1.0)
        throughput = (sums.busy + served_at_once) / total * s
    # Past saturation the mass gathers at the top and thins by z per state below it.
    gathered = where(slack < 0.0, 1.0 - minimum(narrow(one / tilted.growth), 1.0), 0.0)
    p_full = narrow(full) if arrivals.concentrator else where(unstable, gathered, narrow(full))
    empty = where_wide(unstable, 0.0, one / total)
    throughput = where_wide(unstable, s, throughput)
    result = Result(
        blocking,
        throughput,
        number / total,
        spread.variance,
        narrow(empty),
        p_full,
        wide(s),
        unstable,
    )
    report(outs.sheet, place, result)
    if len(outs.overflow):
        overflow = where_wide(
            unstable, tilted.down * tilted.growth * gathered, sums.overflow / stepped
        )
        put(outs.overflow, place, minimum(narrow(overflow), 1.0))
    if len(outs.overflow_infinite):
        # Summing the cut equations from N up shows that the unlimited queue's tail is this loss.
        put(outs.overflow_infinite, place, where(saturated, 1.0, minimum(narrow(sums.lost), 1.0)))
    return empty, where_wide(unstable, 0.0, one / stepped), p_full
