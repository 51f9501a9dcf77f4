"""Moves a tagged customer's position forward, slot by slot."""

import math
from typing import NamedTuple

from queuesweep.kernels.arrays import UNDEFINED, Floats, Integers, Statuses
from queuesweep.kernels.delay.start import Start
from queuesweep.kernels.jit import kernel
from queuesweep.kernels.simd import (
    WIDTH,
    any_lane,
    flag,
    flushed,
    fma,
    lanes,
    load,
    load_column,
    minimum,
    store,
    store_where,
    strip,
    tile,
    where,
)

MAX_SLOTS = 10_000_000
_NEGLIGIBLE = 1e-300
# A quantile that the law meets exactly must not depend on the last digit of a sum.
_TIE = 1.0 + 1e-12


class Outs(NamedTuple):
    delay_distribution: Floats  # arrives holding zeros
    delay_cut_off: Floats
    delay_quantile: Floats
    deadline_miss: Floats


@kernel
def march(
    start: Start,
    advance: Floats,
    servers: Floats,
    finish: Floats,
    quantile: Floats,
    deadline: Floats,
    order: Integers,
    outs: Outs,
    status: Statuses,
    work: Floats,
) -> bool:
    """Returns False if some point needs more than `MAX_SLOTS`."""
    waiting, gain, gain_at_least = strip(work, 0), strip(work, 1), strip(work, 2)
    length, reach = outs.delay_distribution.shape[1], advance.shape[1] - 1
    for first in range(0, len(order), WIDTH):
        series = tile(order, first, len(order))
        own_clock, s = load(servers, series) > 0.0, load(finish, series)
        allowed, due = (1.0 - load(quantile, series)) * _TIE, load(deadline, series)
        total = lanes(0.0)
        for k in range(reach, -1, -1):
            gain[k] = load_column(advance, series, k)
            gain_at_least[k] = total = total + gain[k]

        last = start.waiting.shape[1]
        leaving, serving = load(start.gone, series), load(start.serving, series)
        admitted = leaving + serving
        for w in range(last):
            admitted += load_column(start.waiting, series, w)
        undefined = admitted == 0.0
        flag(status, series, 0, undefined, UNDEFINED)
        admitted = where(undefined, 1.0, admitted)
        leaving, serving = leaving / admitted, serving / admitted
        present = serving
        for w in range(1, last + 1):
            waiting[w] = flushed(load_column(start.waiting, series, w - 1) / admitted, _NEGLIGIBLE)
            present += waiting[w]

        for out in (outs.delay_cut_off, outs.deadline_miss):
            store(out, series, 0, 0.0)
        seeking = allowed > (0.0 if len(outs.delay_quantile) else math.inf)
        for delay in range(MAX_SLOTS + 2):
            # `leaving` is Pr{this delay}, and `present` is Pr{a longer one}.
            if delay > MAX_SLOTS:
                return False
            if delay < length:
                store(outs.delay_distribution, series, delay, minimum(leaving, 1.0))
                store(outs.delay_cut_off, series, 0, minimum(present, 1.0))
            store_where(outs.deadline_miss, series, 0, due == delay, minimum(present, 1.0))
            store_where(outs.delay_quantile, series, 0, seeking & (present <= allowed), delay)
            seeking &= present > allowed
            if not any_lane((present > 0.0) & (seeking | (due > delay) | (delay + 1 < length))):
                break
            while last > 0 and not any_lane(waiting[last] > 0.0):
                last -= 1
            through = lanes(0.0)
            for w in range(1, min(last, reach) + 1):
                through = fma(waiting[w], gain_at_least[w], through)
            leaving = where(own_clock, serving * s, through)
            staying = where(s < 0.5, serving - serving * s, serving * (1.0 - s))
            serving = present = flushed(where(own_clock, staying + through, 0.0), _NEGLIGIBLE)
            for w in range(1, last + 1):
                chance = lanes(0.0)
                for k in range(min(reach, last - w) + 1):
                    chance = fma(gain[k], waiting[w + k], chance)
                waiting[w] = flushed(chance, _NEGLIGIBLE)
                present += waiting[w]

        for out in (outs.delay_cut_off, outs.deadline_miss, outs.delay_quantile):
            store_where(out, series, 0, undefined, math.nan)
        for delay in range(length if any_lane(undefined) else 0):
            store_where(outs.delay_distribution, series, delay, undefined, math.nan)
    return True
