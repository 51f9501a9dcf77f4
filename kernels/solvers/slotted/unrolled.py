"""`means` for a large grid with one small K, one N above it, and any profile constant from K on.

With so little work for each series, the loops and masks of `means` cost more than its arithmetic.
This kernel calls the same steps with every index constant, so it gives the same bits from
straight-line code in registers. The price is a compilation for each K. Without it, the benchmark's
`shallow` grid takes 3.7 times as long, and `deep` 2.0 times.

Its boundary never rescales, so it declines the few points that overflow, and `means` takes those.
"""

import functools
import math
from collections.abc import Callable

from queuesweep.kernels.machinery.arrays import Floats, Integers
from queuesweep.kernels.machinery.jit import inline, variant
from queuesweep.kernels.machinery.measures import Results, record
from queuesweep.kernels.machinery.precision import DECLINED
from queuesweep.kernels.machinery.rescaling import first_scale
from queuesweep.kernels.machinery.simd import (
    Lanes,
    Mask,
    Strip,
    all_lanes,
    any_lane,
    flag,
    keep_loops_rolled,
    lanes,
    load,
    series_at_once,
    stack_strip,
    tile,
    wide,
)
from queuesweep.kernels.solvers.renewal.recurrence import (
    Recurrence,
    advance,
    no_progress,
    take_steps,
)
from queuesweep.kernels.solvers.renewal.totals import as_stepped, extrapolate
from queuesweep.kernels.solvers.slotted.boundary import (
    OFFERED,
    VARIANCE,
    Passages,
    add_state,
    keep_below,
)
from queuesweep.kernels.solvers.slotted.capacities import (
    SlottedSolution,
    fill_default_sums,
    infinite_tail,
    no_tail,
    record_columns,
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

MOST_SERVERS = 8
# The kernel is compiled for one of three scopes, since each wider one needs more registers:
#   NEAR      the default measures, at an N that is reached before the first check for convergence
#   FAR       the default measures, at any finite N
#   ANYTHING  any measures, and N = inf too
NEAR, FAR, ANYTHING = range(3)

# Returns the state above the boundary, and the lanes that cannot rise that far in doubles.
AddStates = Callable[[Passages, SlottedTile, Transitions, Strip[Lanes]], tuple[Transitions, Mask]]


@inline
def _add_no_states(
    passages: Passages, queue: SlottedTile, empty: Transitions, falls: Strip[Lanes]
) -> tuple[Transitions, Mask]:
    return empty, empty.cannot_rise


@functools.cache
def _states_below(n: int) -> AddStates:
    """Unrolls the loop over the boundary by recursion, since LLVM will not unroll one so large."""
    add_earlier_states = _states_below(n - 1) if n > 1 else _add_no_states

    @inline
    def add_states(
        passages: Passages, queue: SlottedTile, empty: Transitions, falls: Strip[Lanes]
    ) -> tuple[Transitions, Mask]:
        keep_loops_rolled()
        state, stuck = add_earlier_states(passages, queue, empty, falls)
        has_shrunk = add_state(passages, queue, state, falls, first_scale(), False)[1]
        state = next_state(queue, state)
        return state, stuck | state.cannot_rise | (has_shrunk & queue.profiled)

    return add_states


@functools.cache
def compiled(binomial: bool, depth: int, scope: int, carried: int) -> Callable[..., bool]:
    add_states, with_variance = _states_below(depth), carried >> VARIANCE & 1 == 1
    profiled = carried >> OFFERED & 1 == 1

    @variant(f"{'binomial' if binomial else 'drawn'}_{depth}_{scope}_{carried}")
    def unrolled(queues: SlottedQueues, order: Integers, N: Floats, results: Results) -> bool:
        """Returns whether any point was declined."""
        one, falls, below, sums = lanes(1.0), stack_strip(), stack_strip(), stack_strip()
        passages = Passages(stack_strip(), stack_strip(), MOST_SERVERS - 1, carried)
        kept = Passages(stack_strip(), stack_strip(), MOST_SERVERS - 1, carried)
        fresh = Recurrence(stack_strip(), stack_strip(), depth, with_variance, lanes(depth), one)
        tails, other_tails = stack_strip(), stack_strip()
        every, any_declined, infinite = all_lanes(), False, N[0, 0] == math.inf
        steps = 0 if infinite else int(N[0, 0]) - depth
        for start in range(0, len(order), series_at_once()):
            series = tile(order, start, len(order))
            queue = load_tile(queues, series, one, depth, binomial, profiled)
            empty = empty_state(queue, tails, other_tails)
            state, declined = add_states(passages, queue, empty, falls)
            scale, factor = first_scale(), keep_below(passages, kept, depth, queue, every)
            upper = start_upper_states(queue, state, ~every, scale, factor, fresh, falls, every)

            if scope == NEAR:
                progress = take_steps(fresh, no_progress(one), every, steps, False)
            else:
                recurrence = with_negligible_flow(fresh, kept, upper)
                progress = advance(recurrence, no_progress(one), lanes(steps))
            tail = no_tail()
            if scope == ANYTHING and infinite:
                tail = infinite_tail(fresh, upper, load(queues.slack, series), every)
            sum_boundary(kept, fresh, below)

            solution = SlottedSolution(
                queue, kept, fresh, below, upper, progress, tail, lanes(math.inf), declined
            )
            if scope == ANYTHING:
                any_declined |= record_columns(results, series, N, 0, 1, solution, sums)
                continue
            known = as_stepped(progress)
            if scope == FAR:
                known = extrapolate(progress, known, steps - progress.count, False)
            declined |= fill_default_sums(sums, solution, known.totals, lanes(steps))
            record(results, series, 0, sums, wide(0.0), ~every)
            if any_lane(declined):
                any_declined = True
                flag(results.status, series, 0, declined, DECLINED)
        return any_declined

    return unrolled
