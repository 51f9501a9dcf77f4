"""The pass that takes each tile of queues through its capacities, and the sums at each.

The chain of `concentrator` is embedded at departures. Over time its states have the same weights,
and state N has the weight of the messages that are lost per service.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from queuesweep.kernels.machinery import measures
from queuesweep.kernels.machinery.arrays import Floats, Integers
from queuesweep.kernels.machinery.jit import inline, routine, variant
from queuesweep.kernels.machinery.measures import Results, record, write_columns
from queuesweep.kernels.machinery.precision import DECLINED
from queuesweep.kernels.machinery.rescaling import UNIT, is_out_of_range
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
    highest,
    is_zero,
    keep_loops_rolled,
    lanes,
    like,
    load,
    load_column,
    minimum,
    multiply_add,
    narrow,
    series_at_once,
    shifted,
    stack_strip,
    stack_strip_like,
    strip_like,
    tile,
    where,
    where_fields,
    wide,
    workspace,
)
from queuesweep.kernels.machinery.variances import Moments, mixture, point_mass
from queuesweep.kernels.solvers.renewal.recurrence import (
    Progress,
    Recurrence,
    advance,
    needs_steps,
    no_progress,
    rescale_window,
    root_and_gap,
    set_limiting_window,
    shift_window,
)
from queuesweep.kernels.solvers.renewal.totals import (
    GeometricSeries,
    Totals,
    as_stepped,
    consecutive_recorder,
    extrapolate,
    moments_of,
    wide_first_term,
    wide_window_unit,
)
from queuesweep.kernels.solvers.upward.transitions import BatchQueues, BatchTile, load_tile


class Distributions(NamedTuple):
    """The outputs with a dimension of states. One that is not wanted is empty."""

    over_time: Floats
    at_departures: Floats
    certain: float  # what each sums to


class BatchSolution(NamedTuple):
    """What the pass has found for a tile, after its latest steps."""

    queue: BatchTile
    recurrence: Recurrence
    source: Strip[Number]
    progress: Progress
    loss: Number  # per step, on the scale of the window


def scratch(depth: int, in_wide: bool) -> Floats:
    return workspace(4, 2 * depth + 2, wide=in_wide)


@routine
def _start_window(window: Strip[Number], source: Strip[Number], depth: int) -> None:
    for m in range(1, depth + 1):
        window[m] = source[m] * UNIT
    window[depth + 1] = source[1] * 0.0


@inline
def _advanced(solution: BatchSolution, count: Lanes) -> BatchSolution:
    keep_loops_rolled()
    queue, recurrence, source, progress, loss = solution
    progress, loss = advance(recurrence, progress, count), like(loss, 0.0)
    for m in range(recurrence.depth, 0, -1):
        loss += recurrence.window[m]
    return BatchSolution(queue, recurrence, source, progress, loss * queue.loss_factor)


@inline
def _fill_default_sums(
    sums: Strip[Number], solution: BatchSolution, totals: Totals, top: Lanes
) -> Mask:
    """Returns the lanes with no traffic, whose delay is undefined."""
    queue, lost = solution.queue, solution.loss * totals.window_unit
    sums[measures.STEPS] = time = totals.first_term + totals.mass
    number = totals.from_start + totals.mass
    if queue.concentrator:
        served, number = time * queue.mean, multiply_add(lost, top + 1.0, number)
        time, lost = time + lost, lost * queue.mean
    else:
        served = multiply_add(totals.first_term, queue.served_at_once, totals.mass) * queue.s
    sums[measures.TIME], sums[measures.NUMBER] = time, number
    sums[measures.OFFERED], sums[measures.LOST] = time * queue.mean, lost
    sums[measures.ADMITTED] = sums[measures.DEPARTURES] = served
    return queue.mean == 0.0


@inline
def _is_saturated(queue: BatchTile) -> Mask:
    return (queue.slack <= 0.0) & ~queue.flat


@inline
def _fill_other_sums(
    sums: Strip[Number], solution: BatchSolution, series: GeometricSeries, totals: Totals
) -> Wide:
    """Fills the sums that `_fill_default_sums` leaves, but for the variance.

    Returns what is lost, as a wide number.
    """
    queue, recurrence, _, progress, loss = solution
    time, empty, window_unit = sums[measures.TIME], totals.first_term, totals.window_unit
    lost = loss * window_unit
    sums[measures.EMPTY], sums[measures.USABLE] = empty, time * queue.s
    sums[measures.BUSY] = sums[measures.DEPARTURES]
    sums[measures.FULL] = lost if queue.concentrator else progress.sums.last * window_unit
    sums[measures.OVERFLOWS] = recurrence.window[1] * queue.down * window_unit
    # Summing the cut equations from N up shows that the unlimited queue's tail is this loss.
    sums[measures.BEYOND] = time * where(_is_saturated(queue), 1.0, lost / empty)
    wide_lost: Wide = wide_window_unit(progress, series) * loss
    return wide_lost * queue.mean if queue.concentrator else wide_lost


@routine
def _variance(solution: BatchSolution, above_empty: Moments, totals: Totals, top: Lanes) -> Lanes:
    """Mixes the states above 0 with state 0, and with the concentrator's state N."""
    lost = solution.loss * totals.window_unit * (1.0 if solution.queue.concentrator else 0.0)
    stepped = mixture(above_empty, totals.mass, point_mass(lanes(0.0)), totals.first_term)
    return mixture(stepped, totals.first_term + totals.mass, point_mass(top + 1.0), lost).variance


@routine
def _unlimited(solution: BatchSolution, totals: Totals, on: Mask) -> tuple[Totals, Moments]:
    """The totals for N = inf in the lanes that are `on`, and the moments of the states above 0.

    Those states have the generating function source(z) / (1 − c(z)). That is one jump drawn from
    the source and a geometric number of jumps drawn from c, so their moments add.
    """
    keep_loops_rolled()
    queue, recurrence, source = solution[:3]
    first_mass = first_excess = climb = climb_square = like(queue.down, 0.0)
    for m in range(1, recurrence.depth + 1):
        first_mass += source[m]
        first_excess += source[m] * (m - 1.0)
        climb += recurrence.coefficients[m] * float(m)
        climb_square += recurrence.coefficients[m] * float(m * m)
    spare = where(queue.slack > 0.0, queue.slack / queue.loss_factor, 1.0)  # 1 − c(1)
    per_first = 1.0 / where(is_zero(first_mass), 1.0, first_mass)
    excess, further = narrow(first_excess * per_first), narrow(climb / spare)
    variance = narrow(climb_square / spare) + further * further
    for m in range(1, recurrence.depth + 1):
        distance = (m - 1.0) - excess
        variance += narrow(source[m] * per_first) * distance * distance
    mass = first_mass * UNIT / spare
    from_start, none = mass * (excess + further), like(mass, 0.0)
    unlimited = Totals(like(mass, UNIT), mass, from_start, totals.from_end, none)
    return where_fields(on, unlimited, totals), Moments(lanes(1.0), excess + further, variance)


@routine
def _fill_unstable(sums: Strip[Number], solution: BatchSolution, on: Mask) -> None:
    """The limits of the shares. The mass gathers at the top, and thins by σ per state below it."""
    queue, (coefficients, window, depth, _, _, _) = solution[:2]
    one, overloaded = like(queue.down, 1.0), on & (queue.slack < 0.0)
    lost = like(one, where(overloaded, 0.0 - queue.slack, 0.0))
    root, gap = root_and_gap(coefficients, depth, lost / queue.loss_factor, overloaded)
    set_limiting_window(coefficients, window, depth, root, on)
    at_top = like(one, where(overloaded, gap, 0.0))
    for index, limit in (
        (measures.TIME, one),
        (measures.STEPS, one),
        (measures.BEYOND, one),
        (measures.OFFERED, one * queue.mean),
        (measures.LOST, lost),
        (measures.DEPARTURES, one * queue.s),
        (measures.BUSY, one * queue.s),
        (measures.USABLE, one * queue.s),
        (measures.EMPTY, one * 0.0),
        (measures.FULL, lost / queue.mean if queue.concentrator else at_top),
        (measures.OVERFLOWS, at_top * queue.down * window[1] / UNIT),
    ):
        sums[index] = where(on, limit, sums[index])


@routine
def _write_distribution(
    out: Floats,
    series: Tile,
    column: int,
    solution: BatchSolution,
    window: Strip[Number],
    empty: Wide,
    top: Lanes,
    above_top: Lanes,
    certain: float,
) -> None:
    """Steps the recurrence again in a spare window, from the chance of state 0 up to `top`."""
    keep_loops_rolled()
    coefficients, _, depth = solution.recurrence[:3]
    _start_window(window, solution.source, depth)
    states, buffer, scale = out.shape[2], stack_strip(), empty * certain / UNIT
    weight, following = like(window[1], UNIT), window[1]
    for n in range(states):
        chance = where(top >= n, narrow(scale * weight), where(top + 1.0 == n, above_top, 0.0))
        slot = n % WIDTH
        buffer[slot] = minimum(chance, certain)
        if slot == WIDTH - 1 or n == states - 1:
            write_columns(out, series, column * states + n - slot, slot + 1, buffer, 0)
        if any_lane(top > n):
            if any_lane(is_out_of_range(following)):
                scale = shifted(scale, rescale_window(window, depth, is_out_of_range(following)))
            weight = window[1]
            following = shift_window(coefficients, window, depth, weight)


@inline
def _write_distributions(
    laws: Distributions,
    series: Tile,
    column: int,
    solution: BatchSolution,
    sums: Strip[Number],
    geometric: GeometricSeries,
    totals: Totals,
    top: Lanes,
    spare: Strip[Number],
) -> None:
    """An unstable queue has the chance 0 in every state."""
    over_time, at_departures, certain = laws
    infinite, time, zero = top == math.inf, sums[measures.TIME], lanes(0.0)
    unstable = infinite & _is_saturated(solution.queue)
    empty = where(infinite, UNIT, wide_first_term(solution.progress, geometric))
    empty, top = where(unstable, 0.0, empty), where(unstable, 0.0, top)
    if len(over_time):
        lost = narrow(solution.loss * totals.window_unit / time)
        full = lost if solution.queue.concentrator else zero
        _write_distribution(
            over_time, series, column, solution, spare, empty / time, top, full, certain
        )
    if len(at_departures):
        empty /= sums[measures.STEPS]
        _write_distribution(
            at_departures, series, column, solution, spare, empty, top, zero, certain
        )


_record_consecutive = consecutive_recorder(_fill_default_sums)


@inline
def _record_column(
    results: Results,
    laws: Distributions,
    series: Tile,
    column: int,
    solution: BatchSolution,
    geometric: GeometricSeries,
    totals: Totals,
    top: Lanes,
    sums: Strip[Number],
    spare: Strip[Number],
) -> None:
    infinite, unlimited, lost = top == math.inf, point_mass(lanes(0.0)), wide(0.0)
    unstable, finite_top = infinite & _is_saturated(solution.queue), where(infinite, 0.0, top)
    if any_lane(infinite):
        totals, unlimited = _unlimited(solution, totals, infinite)
    _fill_default_sums(sums, solution, totals, finite_top)
    if len(results.others):
        lost = _fill_other_sums(sums, solution, geometric, totals)
    if solution.recurrence.with_squares:
        moments = where_fields(infinite, unlimited, moments_of(solution.progress, geometric))
        variance = _variance(solution, moments, totals, finite_top)
        sums[measures.SQUARES] = sums[measures.TIME] * variance
    if len(laws.over_time) + len(laws.at_departures):
        _write_distributions(laws, series, column, solution, sums, geometric, totals, top, spare)
    if any_lane(infinite):
        _fill_unstable(sums, solution, unstable)
        lost = where(infinite, sums[measures.LOST], lost)
    record(results, series, column, sums, lost, unstable)


@functools.cache
def compiled(in_wide: bool) -> Callable[..., bool]:
    number = wide if in_wide else lanes

    @variant("wide" if in_wide else "doubles")
    def means(
        queues: BatchQueues,
        order: Integers,
        N: Floats,
        results: Results,
        with_variance: bool,
        laws: Distributions,
        work: Floats,
    ) -> bool:
        """Returns whether any point was declined."""
        keep_loops_rolled()
        one, columns, any_declined = number(1.0), N.shape[1], False
        coefficients, source = strip_like(one, work, 0), strip_like(one, work, 1)
        window, spare = strip_like(one, work, 2), strip_like(one, work, 3)
        sums = stack_strip_like(one)
        with_others = len(results.others) + len(laws.over_time) + len(laws.at_departures) > 0
        for start in range(0, len(order), series_at_once()):
            series = tile(order, start, len(order))
            own_depth = load(queues.arrivals.depth, series)
            depth = int(highest(own_depth))
            queue = load_tile(queues, series, one, depth, coefficients, source)
            _start_window(window, source, depth)
            recurrence = Recurrence(
                coefficients, window, depth, with_variance, own_depth, lanes(-math.inf)
            )
            solution = BatchSolution(queue, recurrence, source, no_progress(one), one * 0.0)
            known, column = as_stepped(solution.progress), 0
            while column < columns:
                top = load_column(N, series, column) - (1.0 if queue.concentrator else 0.0)
                reached = solution.progress.count + known.length
                count = where((top == math.inf) | queue.too_rare, reached, top)
                if column == 0 or any_lane(needs_steps(solution.progress, count)):
                    solution = _advanced(solution, count)
                    known = as_stepped(solution.progress)
                progress = solution.progress
                known = extrapolate(progress, known, count - progress.count, with_others)
                geometric, totals = known.series, known.totals
                _record_column(
                    results, laws, series, column, solution, geometric, totals, top, sums, spare
                )
                if any_lane(queue.too_rare):
                    any_declined = True
                    flag(results.status, series, column, queue.too_rare, DECLINED)
                column += 1
                if column < columns and not (with_others or any_lane(~progress.converged)):
                    known, column = _record_consecutive(
                        results, series, N, column, columns, solution, progress, known
                    )
        return any_declined

    return means
