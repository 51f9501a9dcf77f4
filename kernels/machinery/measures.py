"""Turns sums over a chain's states into measures, for every solver.

A *sum* is a reward totalled over the states, with their weights on any one scale, so each measure
is the ratio of two sums. A fast solver fills a strip of sums, in doubles or in wide numbers, and
calls `record` for each capacity in turn. A solver that holds its sums in NumPy arrays calls
`fill_measures`. Either need give only the sums behind the measures that its models declare.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import (
    UNDEFINED,
    UNSTABLE,
    Floats,
    Integers,
    Outputs,
    Statuses,
    wanted,
)
from queuesweep.kernels.machinery.jit import inline, variant
from queuesweep.kernels.machinery.scaled import Scaled
from queuesweep.kernels.machinery.simd import (
    WIDTH,
    Lanes,
    Mask,
    Number,
    Strip,
    Tile,
    Wide,
    any_lane,
    flag,
    is_wide,
    is_zero,
    keep_loops_rolled,
    lanes,
    load,
    log10,
    narrow,
    series_at_once,
    shifted,
    stack_strip_like,
    store,
    store_columns,
    strip,
    tile,
    where,
    wide,
    workspace,
)

SUMS = (
    "time",  # the weights themselves
    "offered",  # customers who arrive
    "lost",  # customers who find no room
    "admitted",  # customers who do find room
    "departures",  # customers whose service ends
    "number",  # the number present
    "squares",  # the square of that number's distance from its mean
    "empty",  # the weight of the empty state
    "full",  # the weight of the full state
    "beyond",  # the weight that an unlimited queue would have from the full state up
    "waiting",  # the number without a server
    "busy",  # the service that is in use
    "usable",  # the most service that could be
    "turned_away",  # the share of arrivals that a profile stops
    "delayed",  # customers who are admitted and have to wait
    "abandoned",  # customers who give up waiting
    "steps",  # the steps of a chain that is embedded at departures
    "overflows",  # those of its steps that lose a customer
)
(
    TIME, OFFERED, LOST, ADMITTED, DEPARTURES, NUMBER, SQUARES, EMPTY, FULL, BEYOND, WAITING, BUSY,
    USABLE, TURNED_AWAY, DELAYED, ABANDONED, STEPS, OVERFLOWS,
) = range(len(SUMS))  # fmt: skip

# A formula is a form, a numerator and a denominator. The forms differ at the edges:
#   SHARE     is at most 1, and 0/0 is 0, as blocking is with no traffic
#   FRACTION  is at most 1, and 0/0 is undefined, as it is in the forms below
#   MEAN      is the plain ratio
#   BACKLOG   is infinite in an unstable queue
#   LOG_…     is a logarithm. Its numerator must be LOST, the one sum that is also kept wide
SHARE, FRACTION, MEAN, BACKLOG, LOG_SHARE, LOG_MEAN = range(6)
FORMULAS = {
    "blocking": (SHARE, LOST, OFFERED),
    "throughput": (MEAN, DEPARTURES, TIME),
    "mean_number": (BACKLOG, NUMBER, TIME),
    "mean_delay": (BACKLOG, NUMBER, ADMITTED),
    "log10_blocking": (LOG_SHARE, LOST, OFFERED),
    "var_number": (BACKLOG, SQUARES, TIME),
    "p_empty": (SHARE, EMPTY, TIME),
    "p_full": (SHARE, FULL, TIME),
    "utilization": (FRACTION, BUSY, USABLE),
    "mean_waiting": (BACKLOG, WAITING, TIME),
    "turned_away": (SHARE, TURNED_AWAY, TIME),
    "p_wait": (SHARE, DELAYED, OFFERED),
    "abandonment": (SHARE, ABANDONED, OFFERED),
    "mean_wait": (BACKLOG, WAITING, ADMITTED),
    "overflow": (SHARE, OVERFLOWS, STEPS),
    "overflow_infinite": (SHARE, BEYOND, TIME),
    "lost": (MEAN, LOST, TIME),
    "log10_lost": (LOG_MEAN, LOST, TIME),
}
_FORMULA_TABLE = np.array(list(FORMULAS.values()))
# The first four are the default measures. Working them out always is quicker than asking which of
# them are wanted.
_DEFAULTS = 4
_ZERO, _ONE = np.zeros(1), np.ones(1)


class Results(NamedTuple):
    """The arrays that measures are written to, in the form that a compiled kernel can take."""

    status: Statuses
    arrays: tuple[Floats, ...]  # for each of `FORMULAS`, and empty if it is not wanted
    others: Integers  # the formulas that are wanted besides the default ones
    work: Floats  # buffers `WIDTH` columns of each measure, to be written together


def only_ratios(out: Outputs) -> Outputs:
    """The part of `out` that has formulas."""
    return {name: values for name, values in out.items() if name in FORMULAS or name == "status"}


def results_of(out: Outputs) -> Results:
    others = [k for k, name in enumerate(FORMULAS) if k >= _DEFAULTS and name in out]
    work = workspace(1, (_DEFAULTS + len(others)) * WIDTH)
    return Results(out["status"], wanted(out, *FORMULAS), np.array(others, np.int64), work)


@inline
def _measure(which: int, sums: Strip[Number], lost: Wide, unstable: Mask) -> Lanes:
    form = _FORMULA_TABLE[which, 0]
    numerator, denominator = sums[_FORMULA_TABLE[which, 1]], sums[_FORMULA_TABLE[which, 2]]
    if form >= LOG_SHARE:
        value = log10(lost / denominator)
        return where((value > 0.0) & (form == LOG_SHARE), 0.0, value)
    # Two of the default measures share a reciprocal, which spares a slow division.
    shares_reciprocal = 0 < which < 3 and not is_wide(numerator)
    value = narrow(
        numerator * (1.0 / denominator) if shares_reciprocal else numerator / denominator
    )
    if is_wide(numerator):
        value = where(is_zero(denominator), where(is_zero(numerator), math.nan, math.inf), value)
    if form <= FRACTION:
        value = where(value > 1.0, 1.0, value)
    if form == SHARE:
        return where(is_zero(denominator), 0.0, value)
    return where(unstable, math.inf, value) if form == BACKLOG else value


@inline
def write_columns(
    out: Floats, series: Tile, first: int, count: int, buffer: Strip[Lanes], start: int
) -> None:
    """Writes up to `WIDTH` buffered columns. A full set gives each series a whole cache line."""
    keep_loops_rolled()
    if count == WIDTH:
        store_columns(out, series, first, buffer, start)
    else:
        for k in range(count):
            store(out, series, first + k, buffer[start + k])


@inline
def buffer_defaults(results: Results, column: int, sums: Strip[Number], unstable: Mask) -> Mask:
    """Works out the default measures of a column. Returns the lanes where one is undefined."""
    buffer, slot, unused = strip(results.work, 0), column & (WIDTH - 1), wide(0.0)
    # With constant indices, the table of formulas is read when compiling.
    buffer[slot] = _measure(0, sums, unused, unstable)
    buffer[slot + WIDTH] = _measure(1, sums, unused, unstable)
    buffer[slot + 2 * WIDTH] = _measure(2, sums, unused, unstable)
    buffer[slot + 3 * WIDTH] = delay = _measure(3, sums, unused, unstable)
    return ~(delay == delay) & (len(results.arrays[3]) > 0)


@inline
def write_defaults(results: Results, series: Tile, column: int) -> bool:
    """Writes the buffer out if it is full, or this column is the last. Returns whether it did."""
    keep_loops_rolled()
    arrays, buffer, slot = results.arrays, strip(results.work, 0), column & (WIDTH - 1)
    due = slot == WIDTH - 1 or column == results.status.shape[1] - 1
    if due:
        write_columns(arrays[0], series, column - slot, slot + 1, buffer, 0)
        write_columns(arrays[1], series, column - slot, slot + 1, buffer, WIDTH)
        write_columns(arrays[2], series, column - slot, slot + 1, buffer, 2 * WIDTH)
        write_columns(arrays[3], series, column - slot, slot + 1, buffer, 3 * WIDTH)
    return due


@inline
def record(
    results: Results, series: Tile, column: int, sums: Strip[Number], lost: Wide, unstable: Mask
) -> None:
    """Turns the sums of one column into measures. It buffers, so it must see every column in turn.

    `lost` is `sums[LOST]` again, right even where doubles underflow. Where a queue is `unstable`,
    the sums of shares must hold their limits.
    """
    keep_loops_rolled()
    status, arrays, others, work = results
    buffer, slot = strip(work, 0), column & (WIDTH - 1)
    undefined = buffer_defaults(results, column, sums, unstable)
    due = write_defaults(results, series, column)
    for row in range(_DEFAULTS, _DEFAULTS + len(others)):
        which = others[row - _DEFAULTS]
        buffer[slot + row * WIDTH] = value = _measure(which, sums, lost, unstable)
        undefined |= ~(value == value)
        if due:
            write_columns(arrays[which], series, column - slot, slot + 1, buffer, row * WIDTH)
    if any_lane(undefined | unstable):
        flag(status, series, column, undefined, UNDEFINED)
        flag(status, series, column, unstable, UNSTABLE)


def fill_measures(out: Outputs, *, unstable: Any = False, **sums: Any) -> None:
    """Fills `status` and those measures in `out` that have a formula.

    Each of `SUMS` is an array that broadcasts to the shape of `status`, or a `Scaled` one.
    `admitted` and `busy` are `departures` unless given. Two figures that are not sums may be
    given: `variance` for `squares`, and `service` for `usable`.
    """
    shape = out["status"].shape

    def flat(values: Any) -> Floats:
        values = np.asarray(values, np.float64)
        whole = values if values.size == 1 else np.broadcast_to(values, shape)
        return np.asarray(np.require(whole, requirements=["C", "W"])).reshape(-1)

    in_wide = any(isinstance(given, Scaled) for given in sums.values())
    pairs = {
        name: (v.value, _ZERO if v.bits is None else v.bits)
        if isinstance(v, Scaled)
        else (v, _ZERO)
        for name, v in sums.items()
    }
    for name, total in (("variance", "squares"), ("service", "usable")):
        if name in pairs:
            pairs[total] = _product(pairs["time"], pairs.pop(name), in_wide)
    if "departures" in pairs:
        pairs = dict.fromkeys(("admitted", "busy"), pairs["departures"]) | pairs
    names = out.keys() & FORMULAS.keys()
    needed = sorted({index for name in names for index in FORMULAS[name][1:]})
    if missing := [SUMS[index] for index in needed if SUMS[index] not in pairs]:
        raise TypeError(f"no sum or reward is given for {', '.join(missing)}")
    chosen = [pairs[name] if k in needed else (_ONE, _ZERO) for k, name in enumerate(SUMS)]
    _compiled(in_wide)(
        results_of({name: out[name].reshape(-1, 1) for name in (*names, "status")}),
        tuple(flat(part) for pair in chosen for part in pair),
        np.array(needed, np.int64),
        flat(unstable),
        np.arange(out["status"].size),
    )


def _product(a: tuple[Any, ...], b: tuple[Any, ...], in_wide: bool) -> tuple[Any, Any]:
    value, exponent = np.frexp(a[0]) if in_wide else (a[0], 0)
    return value * b[0], a[1] + b[1] + exponent


@functools.cache
def _compiled(in_wide: bool) -> Callable[..., None]:
    number = wide if in_wide else lanes

    @variant("wide" if in_wide else "doubles")
    def from_arrays(
        results: Results,
        given: tuple[Floats, ...],
        needed: Integers,
        unstable: Floats,
        order: Integers,
    ) -> None:
        sums = stack_strip_like(number(1.0))
        for index in range(len(SUMS)):
            sums[index] = lanes(1.0)
        for start in range(0, len(order), series_at_once()):
            points = tile(order, start, len(order))
            for index in needed:
                value = load(given[2 * index], points)
                if in_wide:
                    sums[index] = shifted(value, load(given[2 * index + 1], points))
                else:
                    sums[index] = value
            record(results, points, 0, sums, wide(sums[LOST]), load(unstable, points) > 0.0)

    return from_arrays
