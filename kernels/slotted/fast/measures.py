"""The measures at a capacity, and how they reach the outputs."""

from typing import NamedTuple

from queuesweep.kernels.arrays import Floats
from queuesweep.kernels.jit import inline, routine
from queuesweep.kernels.simd import (
    WIDTH,
    Lanes,
    Strip,
    Tile,
    fma,
    log10,
    minimum,
    shifted,
    store,
    store_columns,
    where,
)
from queuesweep.kernels.slotted.fast.window import Scale

MEASURES = (
    "blocking",
    "throughput",
    "mean_number",
    "mean_delay",
    "log10_blocking",
    "p_full",
    "utilization",
)
USUAL = 4  # the first few, which are cheap enough to derive whether wanted or not
_SMALLEST_NORMAL = 2.0**-1022


class Full(NamedTuple):
    """What happens in the state that is the capacity."""

    p: Lanes
    per_rise: Lanes  # 1 / u
    idle: Lanes  # Pr{nobody leaves}
    busy: Lanes  # its complement
    service: Lanes  # mean departures if the queue never runs short


class Results(NamedTuple):
    """The `MEASURES` at up to `WIDTH` capacities, one measure after another."""

    values: Strip[Lanes]
    with_others: bool


@inline
def _share(part: Lanes, total: Lanes, per_total: Lanes) -> Lanes:
    """0 where it would be subnormal, which is slow."""
    return minimum(where(part > total * _SMALLEST_NORMAL, part, 0.0) * per_total, 1.0)


@routine
def _derive_others(values: Strip[Lanes], slot: int, full: Full, scale: Scale, total: Lanes) -> None:
    blocking = shifted(full.per_rise * full.idle / total, scale.bits)
    values[slot + 4 * WIDTH] = minimum(log10(blocking), 0.0)
    values[slot + 5 * WIDTH] = _share(scale.unit * full.per_rise, total, 1.0 / total)
    values[slot + 6 * WIDTH] = minimum(values[slot + WIDTH] / full.service, 1.0)


@inline
def derive(
    results: Results, slot: int, full: Full, scale: Scale, below: Lanes, number: Lanes
) -> None:
    """From h at the capacity: the part of its mass that is earned below it, and its number."""
    values, at_top = results.values, scale.unit * full.per_rise
    total = below + at_top
    per_total = 1.0 / total
    admitted = minimum(fma(at_top, full.busy, below), total)
    values[slot] = _share(at_top * full.idle, total, per_total)
    values[slot + WIDTH] = full.p * minimum(admitted * per_total, 1.0)
    values[slot + 2 * WIDTH] = number * per_total
    values[slot + 3 * WIDTH] = number / (full.p * admitted)
    if results.with_others:
        _derive_others(values, slot, full, scale, total)


@inline
def _write_one(
    out: Floats, series: Tile, first: int, count: int, values: Strip[Lanes], at: int
) -> None:
    if count == WIDTH:
        store_columns(out, series, first, values, at)
    else:
        store(out, series, first + at % WIDTH, values[at])


@inline
def write(outs: tuple[Floats, ...], series: Tile, first: int, count: int, results: Results) -> None:
    """A full set of capacities gives each series a whole cache line at once."""
    values = results.values
    for slot in range(1 if count == WIDTH else count):
        # Spelt out, since a tuple indexed at run time is copied.
        _write_one(outs[0], series, first, count, values, slot)
        _write_one(outs[1], series, first, count, values, slot + WIDTH)
        _write_one(outs[2], series, first, count, values, slot + 2 * WIDTH)
        _write_one(outs[3], series, first, count, values, slot + 3 * WIDTH)
        if results.with_others:
            _write_one(outs[4], series, first, count, values, slot + 4 * WIDTH)
            _write_one(outs[5], series, first, count, values, slot + 5 * WIDTH)
            _write_one(outs[6], series, first, count, values, slot + 6 * WIDTH)
