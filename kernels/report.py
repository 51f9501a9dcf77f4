"""Writes the measures that the single-queue models share, with their edge cases."""

import math
from typing import NamedTuple

from queuesweep.kernels.arrays import UNDEFINED, UNSTABLE, Floats, Outputs, Statuses, wanted
from queuesweep.kernels.jit import inline, routine
from queuesweep.kernels.simd import (
    Lanes,
    Mask,
    Tile,
    Wide,
    flag,
    is_zero,
    log10,
    narrow,
    store_where,
    where,
)


class Sheet(NamedTuple):
    """Output arrays. The empty ones are skipped."""

    status: Statuses
    blocking: Floats
    log10_blocking: Floats
    throughput: Floats
    mean_number: Floats
    mean_delay: Floats
    p_empty: Floats
    p_full: Floats
    utilization: Floats
    var_number: Floats


def sheet_of(out: Outputs) -> Sheet:
    return Sheet(out["status"], *wanted(out, *Sheet._fields[1:]))


class Place(NamedTuple):
    """Which entries of the outputs a result belongs to."""

    series: Tile
    column: int
    mask: Mask


class Result(NamedTuple):
    blocking: Wide
    throughput: Wide
    number: Wide
    variance: Lanes
    empty: Lanes
    full: Lanes
    service: Wide  # mean departures of a queue that never runs short
    unstable: Mask


@inline
def put(out: Floats, place: Place, value: Lanes) -> None:
    store_where(out, place.series, place.column, place.mask, value)


@inline
def quotient(above: Wide, below: Wide) -> Lanes:
    """above / below as doubles would have it: infinite or NaN where `below` is 0."""
    return where(is_zero(below), where(is_zero(above), math.nan, math.inf), narrow(above / below))


@inline
def probability(value: Lanes) -> Lanes:
    """Removes a rounding error that would take a probability past 1. NaN stays."""
    return where(value > 1.0, 1.0, value)


@routine
def report(sheet: Sheet, place: Place, result: Result) -> None:
    series, column, mask = place
    unstable = result.unstable
    put(sheet.blocking, place, probability(narrow(result.blocking)))
    put(sheet.throughput, place, narrow(result.throughput))
    put(sheet.mean_number, place, where(unstable, math.inf, narrow(result.number)))
    put(sheet.var_number, place, where(unstable, math.inf, result.variance))
    put(sheet.p_empty, place, probability(result.empty))
    put(sheet.p_full, place, probability(result.full))
    if len(sheet.log10_blocking):
        logarithm = log10(result.blocking)
        put(sheet.log10_blocking, place, where(logarithm > 0.0, 0.0, logarithm))
    if len(sheet.mean_delay):
        delay = where(unstable, math.inf, quotient(result.number, result.throughput))
        put(sheet.mean_delay, place, delay)
        flag(sheet.status, series, column, mask & ~(delay == delay), UNDEFINED)
    if len(sheet.utilization):
        put(sheet.utilization, place, probability(quotient(result.throughput, result.service)))
        flag(sheet.status, series, column, mask & is_zero(result.service), UNDEFINED)
    flag(sheet.status, series, column, mask & unstable, UNSTABLE)
