"""The upward pass in plain doubles, for a constant arrival probability.

It carries h for the rewards 1 and n. Both only grow, so one shared power of two keeps them in range.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from queuesweep.kernels.arrays import Floats, Integers, Statuses
from queuesweep.kernels.jit import inline, variant
from queuesweep.kernels.simd import (
    WIDTH,
    Lanes,
    Mask,
    Strip,
    Tile,
    Wide,
    any_lane,
    flag,
    fma,
    highest,
    inverse_scale,
    lanes,
    law_rows,
    load,
    load_column,
    log10,
    lowest,
    minimum,
    narrow,
    stack_strip,
    store,
    store_columns,
    tile,
    where,
    where_wide,
    wide,
)
from queuesweep.kernels.slotted.queues import Queues

MEASURES = (
    "blocking",
    "throughput",
    "mean_number",
    "mean_delay",
    "log10_blocking",
    "p_full",
    "utilization",
)
MAX_SERVERS = 128
# Beyond this, doubling in wide numbers beats stepping in doubles.
MAX_CAPACITY = 16_384
# The status of a series whose chances to rise or fall are too small for doubles.
DECLINED = -1

_SMALLEST_CHANCE = 2.0**-300
_RESCALE_ABOVE = 2.0**600
_NEGLIGIBLE = 2.0**-900


class Top(NamedTuple):
    """h at the capacity. The reward 1 is split into the part earned below it and the rest."""

    below: Lanes
    at_top: Lanes
    number: Lanes
    unscaled_top: Lanes  # `at_top` but for `scale`, which can be too small for a double
    scale: Wide
    idle: Lanes  # Pr{nobody leaves}
    busy: Lanes  # its complement


@inline
def _flushed(value: Lanes) -> Lanes:
    return where(value < _NEGLIGIBLE, 0.0, value)


@inline
def _fall(rise: Lanes, stay: Lanes, with_arrival: Lanes, without: Lanes) -> Lanes:
    return fma(rise, with_arrival, stay * without)


@inline
def _derive(
    results: Strip[Lanes], slot: int, top: Top, p: Lanes, service: Lanes, extras: bool
) -> None:
    """Puts the `MEASURES` in `results`, `WIDTH` apart."""
    per_total = 1.0 / (top.below + top.at_top)
    full = top.scale * (top.unscaled_top * per_total)
    throughput = p * minimum(fma(top.at_top, top.busy, top.below) * per_total, 1.0)
    number = top.number * per_total
    results[slot] = minimum(narrow(full * top.idle), 1.0)
    results[slot + WIDTH] = throughput
    results[slot + 2 * WIDTH] = number
    results[slot + 3 * WIDTH] = number / throughput
    if extras:
        results[slot + 4 * WIDTH] = minimum(log10(full * top.idle), 0.0)
        results[slot + 5 * WIDTH] = minimum(narrow(full), 1.0)
        results[slot + 6 * WIDTH] = minimum(throughput / service, 1.0)


@inline
def _write(
    outs: tuple[Floats, ...], series: Tile, first: int, count: int, results: Strip[Lanes]
) -> None:
    for measure in range(len(outs)):
        out = outs[measure]
        if count == WIDTH:
            store_columns(out, series, first, results, measure * WIDTH)
        else:
            for slot in range(count):
                store(out, series, first + slot, results[measure * WIDTH + slot])


@functools.cache
def compiled(binomial: bool, unrolled: int) -> Callable[..., bool]:
    """The kernel for at most `unrolled` servers, held in registers, or for any number if 0."""

    @variant(f"{'binomial' if binomial else 'drawn'}_{unrolled}")
    def climb(
        queues: Queues,
        order: Integers,
        N: Floats,
        columns: int,
        outs: tuple[Floats, ...],
        status: Statuses,
    ) -> bool:
        # held[m] = Pr{at least m leave} in this state, and more[m] with one more eligible.
        held, more, fall = stack_strip(), stack_strip(), stack_strip()
        mass, number, results = stack_strip(), stack_strip(), stack_strip()
        extras = len(outs[4]) + len(outs[5]) + len(outs[6]) > 0
        declined = False
        for start in range(0, len(order), WIDTH):
            series = tile(order, start, len(order))
            p, s, servers = (
                load(queues.p, series),
                load(queues.s, series),
                load(queues.servers, series),
            )
            sync = load(queues.sync, series) > 0.0
            rows = law_rows(queues.offer_row, series)
            depth = unrolled if unrolled else int(highest(servers))

            all_idle = lanes(1.0)
            if binomial:
                for m in range(depth):
                    all_idle = _flushed(all_idle * where(servers > m, 1.0 - s, 1.0))
            else:
                all_idle, s = (
                    load_column(queues.offers, rows, 0),
                    load_column(queues.offers, rows, 1),
                )
            extreme = (p * all_idle < _SMALLEST_CHANCE) | (s < _SMALLEST_CHANCE)
            if any_lane(extreme):
                declined = True
                flag(status, series, 0, extreme, DECLINED)
                p, s, all_idle = (
                    where(extreme, 0.5, p),
                    where(extreme, 0.5, s),
                    where(extreme, 0.5, all_idle),
                )

            for m in range(depth + 2):
                held[m] = more[m] = fall[m] = mass[m] = number[m] = lanes(0.0)
            held[0] = more[0] = idle = idle_more = unit = lanes(1.0)
            below = at_top = newest = per_rise = offered = lanes(0.0)
            scale = wide(1.0)
            n = -1
            for column in range(columns):
                capacity = load_column(N, series, column)
                target = int(N[0, column] if len(N) == 1 else lowest(capacity))
                top = Top(unit, unit, unit, unit, scale, unit, unit)
                while True:
                    while n < target:
                        n += 1
                        reach = depth if unrolled else min(depth, n + 1)
                        if n <= depth:
                            idle = idle_more
                            joins = servers > n
                            for m in range(1, reach + 1):
                                held[m] = more[m]
                            if binomial:
                                # Neither form rounds 1 − s, an error that K servers would multiply.
                                step = where(joins, s, 0.0)
                                for m in range(1, reach + 1):
                                    more[m] = fma(step, held[m - 1] - held[m], held[m])
                                idle_more = where(
                                    step < 0.5, idle - idle * step, idle * (1.0 - step)
                                )
                            else:
                                column_of_offer = min(n + 1, queues.offers.shape[1] - 1)
                                offer = where(
                                    joins, load_column(queues.offers, rows, column_of_offer), 0.0
                                )
                                for m in range(1, reach + 1):
                                    more[m] = offer if m == n + 1 else held[m]
                                idle_more = all_idle
                            per_rise = 1.0 / (p * where(sync, idle, idle_more))
                            for m in range(1, reach + 1):
                                with_arrival = where(sync, held[m + 1], more[m + 1])
                                fall[m] = _fall(
                                    p * per_rise, (1.0 - p) * per_rise, with_arrival, held[m]
                                )
                        mass[0], number[0] = below + at_top, newest
                        if any_lane(mass[0] > _RESCALE_ABOVE):
                            factor = inverse_scale(mass[0])
                            for m in range(reach):
                                mass[m], number[m] = (
                                    _flushed(mass[m] * factor),
                                    _flushed(number[m] * factor),
                                )
                            scale *= factor
                            unit = _flushed(narrow(scale))
                        at_top = unit * per_rise
                        below, newest = lanes(0.0), at_top * n
                        for m in range(reach, 0, -1):
                            mass[m], number[m] = mass[m - 1], number[m - 1]
                            below, newest = (
                                fma(fall[m], mass[m], below),
                                fma(fall[m], number[m], newest),
                            )

                    here = Top(below, at_top, newest, per_rise, scale, idle, held[1])
                    if binomial and n < depth:
                        # A full queue has no server for the arrival, however many stand idle.
                        below_full, number_full = lanes(0.0), at_top * n
                        for m in range(depth if unrolled else n + 1, 0, -1):
                            chance = _fall(p * per_rise, (1.0 - p) * per_rise, held[m + 1], held[m])
                            below_full, number_full = (
                                fma(chance, mass[m], below_full),
                                fma(chance, number[m], number_full),
                            )
                        here = Top(below_full, at_top, number_full, per_rise, scale, idle, held[1])
                    if len(N) == 1:
                        top = here
                        break
                    top = _where_top(capacity == n, here, top)
                    following = lowest(where(capacity > n, capacity, math.inf))
                    if following == math.inf:
                        break
                    target = int(following)

                if extras and binomial:
                    offered = minimum(servers, capacity) * s
                elif extras and column == 0:
                    for m in range(1, min(depth + 1, queues.offers.shape[1])):
                        offered += where(servers >= m, load_column(queues.offers, rows, m), 0.0)
                slot = column % WIDTH
                _derive(results, slot, top, p, offered, extras)
                if slot == WIDTH - 1 or column == columns - 1:
                    _write(outs, series, column - slot, slot + 1, results)
        return declined

    return climb


@inline
def _where_top(mask: Mask, yes: Top, no: Top) -> Top:
    return Top(
        where(mask, yes.below, no.below),
        where(mask, yes.at_top, no.at_top),
        where(mask, yes.number, no.number),
        where(mask, yes.unscaled_top, no.unscaled_top),
        where_wide(mask, yes.scale, no.scale),
        where(mask, yes.idle, no.idle),
        where(mask, yes.busy, no.busy),
    )
