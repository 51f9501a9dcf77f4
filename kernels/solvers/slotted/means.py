"""The pass that takes each tile of queues through its capacities, for all but distributions."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

from queuesweep.kernels.machinery.arrays import Floats, Integers
from queuesweep.kernels.machinery.jit import inline, variant
from queuesweep.kernels.machinery.measures import Results
from queuesweep.kernels.machinery.rescaling import Scale, first_scale
from queuesweep.kernels.machinery.simd import (
    Lanes,
    Mask,
    Number,
    Strip,
    any_lane,
    highest,
    keep_loops_rolled,
    lanes,
    load,
    load_column,
    minimum,
    no_lanes,
    series_at_once,
    stack_strip_like,
    strip,
    strip_like,
    tile,
    where,
    where_fields,
    wide,
    workspace,
)
from queuesweep.kernels.solvers.renewal.recurrence import (
    Recurrence,
    advance,
    needs_steps,
    no_progress,
)
from queuesweep.kernels.solvers.slotted.boundary import (
    REWARDS,
    VARIANCE,
    Passages,
    add_state,
    is_carried,
    keep_below,
)
from queuesweep.kernels.solvers.slotted.capacities import (
    SlottedSolution,
    UpperStates,
    infinite_tail,
    no_tail,
    record_columns,
    record_while_stepping,
    start_upper_states,
    sum_boundary,
    with_negligible_flow,
)
from queuesweep.kernels.solvers.slotted.transitions import (
    SlottedQueues,
    SlottedTile,
    Transitions,
    empty_state,
    load_tile,
    next_state,
)


class Boundary(NamedTuple):
    """How far the boundary has grown, and the upper states that each lane has above it."""

    state: Transitions  # the lowest that is not in it
    is_new: bool  # that state is 0, and has not been looked at yet
    scale: Scale
    upper: UpperStates
    recurrence: Recurrence
    ceiling: Lanes  # a state that the chain cannot rise from, or inf
    declined: Mask


def scratch(depth: int, in_wide: bool) -> tuple[int, Floats, Floats]:
    """The last three arguments of the kernel."""
    ring = 2 ** depth.bit_length()
    work = workspace(5, 2 * depth + 3, wide=in_wide)
    return ring - 1, work, workspace(4, REWARDS * ring, wide=in_wide)


@inline
def _empty_boundary(
    queue: SlottedTile, own_depth: Lanes, with_variance: bool, work: Floats
) -> Boundary:
    keep_loops_rolled()
    one, zero = queue.one, lanes(0.0)
    coefficients, window = strip_like(one, work, 1), strip_like(one, work, 2)
    return Boundary(
        empty_state(queue, strip_like(one, work, 3), strip_like(one, work, 4)),
        True,
        first_scale(),
        UpperStates(zero - 1.0, one, wide(1.0), zero, one, one, one),
        Recurrence(coefficients, window, queue.depth, with_variance, own_depth, zero),
        lanes(math.inf),
        no_lanes(),
    )


@inline
def _grown(
    boundary: Boundary,
    queue: SlottedTile,
    base: Lanes,
    capacity: Lanes,
    passages: Passages,
    kept: Passages,
    falls: Strip[Number],
) -> Boundary:
    """Adds states up to the base, the capacity or a ceiling, whichever a lane meets first.

    The lane's upper states then start from there.
    """
    keep_loops_rolled()
    state, is_new, scale, upper, recurrence, ceiling, declined = boundary
    end = minimum(minimum(base, capacity), ceiling)
    while any_lane(upper.lowest < end):
        growing = upper.lowest < end
        if not is_new:
            scale, has_shrunk = add_state(passages, queue, state, falls, scale, True)
            state, declined = next_state(queue, state), declined | (has_shrunk & growing)
        is_new, declined = False, declined | (state.too_rare & growing)
        ceiling = where(growing & state.cannot_rise, state.n, ceiling)
        end = minimum(end, ceiling)
        ends_here, full = growing & (end == state.n), capacity == state.n
        if any_lane(ends_here):
            factor = keep_below(passages, kept, state.n, queue, ends_here)
            found = start_upper_states(
                queue, state, full, scale, factor, recurrence, falls, ends_here
            )
            upper = where_fields(ends_here, found, upper)
            recurrence = with_negligible_flow(recurrence, kept, upper)
    return Boundary(state, is_new, scale, upper, recurrence, ceiling, declined)


@inline
def _last_column_served(solution: SlottedSolution, N: Floats, column: int) -> int:
    """Once no lane has steps left to take, one solution serves every finite capacity."""
    if any_lane(~solution.progress.converged & (solution.ceiling == math.inf)):
        return column
    return max(column, N.shape[1] - (2 if N[0, -1] == math.inf else 1))


@inline
def _only_steps_remain(solution: SlottedSolution, base: Lanes) -> bool:
    """Whether the boundary is complete and ordinary in every lane."""
    incomplete = solution.upper.lowest < base
    return not any_lane(solution.declined | incomplete | (solution.ceiling < math.inf))


@functools.cache
def compiled(in_wide: bool) -> Callable[..., bool]:
    number = wide if in_wide else lanes

    @variant("wide" if in_wide else "doubles")
    def means(
        queues: SlottedQueues,
        order: Integers,
        N: Floats,
        results: Results,
        carried: int,
        ring: int,
        work: Floats,
        rings: Floats,
    ) -> bool:
        """Returns whether any point was declined."""
        keep_loops_rolled()
        one, any_declined = number(1.0), False
        sums, below, falls = stack_strip_like(one), stack_strip_like(one), strip_like(one, work, 0)
        passages = Passages(strip_like(one, rings, 0), strip(rings, 1), ring, carried)
        kept = Passages(strip_like(one, rings, 2), strip(rings, 3), ring, carried)
        for start in range(0, len(order), series_at_once()):
            series = tile(order, start, len(order))
            base, own_depth = load(queues.base, series), load(queues.depth, series)
            depth = int(highest(minimum(own_depth, load_column(N, series, N.shape[1] - 1))))
            queue = load_tile(queues, series, one, depth, queues.binomial, queues.profiled)
            boundary = _empty_boundary(queue, own_depth, is_carried(kept, VARIANCE), work)
            progress, column = no_progress(one), 0
            while column < N.shape[1]:
                capacity = load_column(N, series, column)
                boundary = _grown(boundary, queue, base, capacity, passages, kept, falls)
                upper, recurrence, ceiling, declined = boundary[3:]

                top, tail = minimum(capacity, ceiling), no_tail()
                count = where(top == math.inf, 0.0, top - upper.lowest)
                if any_lane(needs_steps(progress, count)):
                    progress = advance(recurrence, progress, count)
                if any_lane(top == math.inf):
                    slack = load(queues.slack, series)
                    tail = infinite_tail(recurrence, upper, slack, top == math.inf)
                sum_boundary(kept, recurrence, below)

                solution = SlottedSolution(
                    queue, kept, recurrence, below, upper, progress, tail, ceiling, declined
                )
                first, column = column, _last_column_served(solution, N, column) + 1
                any_declined |= record_columns(results, series, N, first, column, solution, sums)
                if not (in_wide or len(results.others)) and _only_steps_remain(solution, base):
                    progress, column, some_declined = record_while_stepping(
                        results, series, N, column, solution
                    )
                    any_declined |= some_declined
        return any_declined

    return means
