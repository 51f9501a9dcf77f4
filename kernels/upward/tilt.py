"""Turns the cut equations into a renewal equation that plain doubles can hold.

With z the root of Σ U(m) z^m = down, write P(n) = unit × y(n) / z^n. Then
y(n) = source(n) + Σ weight(m) y(n − m), and both the weights and the sources sum to 1.
"""

import math
from typing import NamedTuple

from queuesweep.kernels.arrays import Floats, Integers
from queuesweep.kernels.binomial import at_least_vanishing, fill_tails
from queuesweep.kernels.jit import routine
from queuesweep.kernels.simd import (
    Lanes,
    Mask,
    Strip,
    Tile,
    Wide,
    any_lane,
    exp,
    exponent,
    fma,
    highest,
    is_zero,
    keep_loops_rolled,
    lanes,
    law_rows,
    load,
    load_column,
    minimum,
    narrow,
    strip,
    where,
    where_wide,
    wide,
    wide_strip,
)

STRIPS = 8
_LOG_2 = math.log(2)
# Weights this far below the first cannot reach the last digit of any y(n).
_NEGLIGIBLE = 2.0**-64


class Arrivals(NamedTuple):
    """Batches are Binomial(inputs, mean / inputs) for a concentrator, else drawn from `tails`."""

    concentrator: bool
    mean: Floats
    inputs: Floats
    tails: Floats  # per row: Pr{a = 0}, then Pr{a ≥ 1}, Pr{a ≥ 2}, …
    row: Integers
    terms: Floats  # the largest batch that matters
    s: Floats
    sync: Floats
    slack: Floats


class Tilted(NamedTuple):
    terms: int
    reach: Lanes  # the last weight or source that matters
    some: Wide  # Pr{a ≥ 1}
    down: Wide
    growth: Wide  # 1 / z
    unit: Wide
    flat: Mask  # the chain never rises above state 1
    rise: Strip[Wide]  # U
    rise_from_empty: Strip[Wide]  # V
    loss_from_empty: Strip[Wide]  # the tail sums of V
    weight: Strip[Lanes]
    source: Strip[Lanes]
    loss: Strip[Lanes]  # the tail sums of U, tilted like the weights


@routine
def _batch_tails(arrivals: Arrivals, series: Tile, tails: Strip[Wide]) -> Wide:
    """Sets tails[m] = Pr{a ≥ m}, and returns Pr{a = 0}."""
    terms = load(arrivals.terms, series)
    if arrivals.concentrator:
        mean, inputs = load(arrivals.mean, series), load(arrivals.inputs, series)
        quiet = where(inputs == math.inf, 1.0, (inputs - mean) / inputs)
        none = fill_tails(tails, wide(mean) / at_least_vanishing(wide(quiet)), inputs, terms)
        return where_wide(quiet == 0.0, 0.0, none)
    rows = law_rows(arrivals.row, series)
    for m in range(1, int(highest(terms)) + 2):
        tails[m] = wide(load_column(arrivals.tails, rows, m))
    return wide(load_column(arrivals.tails, rows, 0))


@routine
def _root(rise: Strip[Wide], down: Wide, terms: int, scaled: Strip[Lanes]) -> Wide:
    """z, or 1 where there is no root. Exponents give a bound within a factor of 5 above it."""
    keep_loops_rolled()
    flat, bits = is_zero(rise[1]), lanes(math.inf)
    for m in range(1, terms + 1):
        bits = minimum(bits, (exponent(down) + 1.0 - exponent(rise[m])) * (1.0 / m))
    bound = exp(where(flat, 0.0, bits * _LOG_2))
    power = wide(1.0) / down
    for m in range(1, terms + 1):
        power *= bound
        scaled[m] = narrow(rise[m] * power)
    root = lanes(1.0)
    while True:
        value = slope = lanes(0.0)
        for m in range(terms, 0, -1):
            value, slope = fma(value, root, scaled[m]), fma(slope, root, value)
        better = root - fma(value, root, -1.0) / fma(slope, root, value)
        improves = ~flat & (better < root)
        if not any_lane(improves):
            return bound * root
        root = where(improves, better, root)


@routine
def tilt(arrivals: Arrivals, series: Tile, work: Floats) -> Tilted:
    keep_loops_rolled()
    rise = wide_strip(work, 0)
    from_empty = wide_strip(work, 1)
    loss_from_empty = wide_strip(work, 2)
    powers = wide_strip(work, 3)
    weight, source, loss = strip(work, 4), strip(work, 5), strip(work, 6)
    terms = int(highest(load(arrivals.terms, series)))
    s, sync = load(arrivals.s, series), load(arrivals.sync, series) > 0.0
    down = at_least_vanishing(_batch_tails(arrivals, series, from_empty) * s)
    some = from_empty[1]
    for m in range(1, terms + 1):
        if arrivals.concentrator:
            rise[m] = from_empty[m + 1]
        else:
            rise[m] = from_empty[m] * (1.0 - s) + from_empty[m + 1] * s
            from_empty[m] = where_wide(sync, from_empty[m], rise[m])

    z = _root(rise, down, terms, weight)
    power, unit = wide(1.0) / down, wide(0.0)
    for m in range(1, terms + 1):
        powers[m] = power = power * z
        unit += from_empty[m] * power
    per_unit, floor = wide(1.0) / unit, narrow(rise[1] * powers[1]) * _NEGLIGIBLE
    beyond, reach = wide(0.0), lanes(1.0)
    loss_from_empty[terms + 1] = beyond
    for m in range(terms, 0, -1):
        beyond += rise[m]
        loss_from_empty[m] = loss_from_empty[m + 1] + from_empty[m]
        weight[m], loss[m] = narrow(rise[m] * powers[m]), narrow(beyond * powers[m])
        source[m] = narrow(from_empty[m] * powers[m] * per_unit)
        reach = where((reach == 1.0) & (weight[m] > floor), m + 1.0, reach)
    reach = minimum(reach, load(arrivals.terms, series))
    for m in range(1, terms + 1):
        kept = reach >= m
        weight[m] = where(kept, weight[m], 0.0)
        loss[m] = where(kept, loss[m], 0.0)
        source[m] = where(kept, source[m], 0.0)
    return Tilted(
        terms,
        reach,
        some,
        down,
        wide(1.0) / z,
        unit,
        is_zero(rise[1]),
        rise,
        from_empty,
        loss_from_empty,
        weight,
        source,
        loss,
    )
