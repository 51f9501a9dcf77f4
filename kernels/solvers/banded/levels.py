"""The kernel of the pass upwards through the levels.

Level n is solved once all below it are. Its rows are the moves and rewards of its phases:

    level     n−D  …  n−1  │  n  │  n+1  …  n+U  │  rewards
    rows      L_D  …  L_1  │  A  │       B       │     r

For each of the D levels below, a ring buffer holds G: where the chain first gets above that level,
and the rewards on the way. From the lowest up, each L is replaced by L G, which leaves no way down.
Then

    G_n = (I − A)⁻¹ [B │ r]

takes the oldest place in the ring. To truncate the chain at N = n instead, B is added to A phase by
phase, and the stationary law of that small chain weights the rewards and the excess.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from queuesweep.kernels.machinery.gth.elimination import elimination, headroom
from queuesweep.kernels.machinery.gth.matrices import (
    Form,
    Matrix,
    Stack,
    access,
    arithmetic,
    corner,
)
from queuesweep.kernels.machinery.jit import inline, routine, variant
from queuesweep.kernels.machinery.rescaling import (
    NEGLIGIBLE,
    Scale,
    factor_to_unit,
    is_out_of_range,
    rescaled,
    scale_of,
)
from queuesweep.kernels.machinery.simd import (
    Lanes,
    Mask,
    Number,
    any_lane,
    flushed,
    highest,
    is_zero,
    keep_loops_rolled,
    lanes,
    maximum,
    minimum,
    stack_strip,
    where,
    wide,
)

# The first rewards of every chain are these moments; the chain's own follow them. A mean needs the
# first two. A variance also needs the square of the height, and the first two powers of the depth
# below the level being solved, since the moments must be taken about the end where the mass is.
# About an origin in the middle, NUMBER has only the heights above it, and SHORTFALL those below.
TIME, NUMBER, SQUARE, DEPTH, DEPTH_SQUARE, SHORTFALL = range(6)
MOMENTS_FOR_MEAN, MOMENTS_FOR_VARIANCE, MOMENTS_ABOUT_CENTRE = 2, 5, 6
# What a series carries from one call to the next: the bits of its rewards' scale, the least chance
# met so far, and the level that heights are counted from.
BITS, LEAST, ORIGIN = range(3)
# A truncation is a row: BITS and LEAST, then the excess, the time in the top level, the rewards,
# and last the weight of each phase of the top level.
EXCESS, FULL, REWARDS = 2, 3, 4
_LARGEST_UNIT = 2.0**700  # that a reward of 1 may count as, however short the stays are


class ChainShape(NamedTuple):
    phases: int
    up: int
    down: int
    moments: int
    tabled: int  # rewards that the chain gives
    rewards: int  # in all


class LevelRange(NamedTuple):
    """The levels of one call."""

    first: int
    stop: int
    tabled_from: int
    tabled_to: int  # its rows serve all higher levels too
    floor: int  # after doubling, the ring leads to this level and those above it
    column: int  # of the first capacity that has not been reached
    columns: int
    kept: int  # how many levels have their rows kept for a distribution
    tiles: int


class PassMemory(NamedTuple):
    table: Stack
    ring: Stack
    carried: Stack
    capacities: Stack
    truncations: Stack
    history: Stack
    work: Stack  # a level's rows, then those of the truncated top level, then its weights


@inline
def _least_chance(least: Lanes, chance: Number) -> Lanes:
    """Notes a chance that doubles may have come near to losing. A true 0 is no loss."""
    return minimum(least, where(is_zero(chance), 1.0, headroom(chance)))


def _truncation(form: Form, inlined: bool) -> Callable[..., None]:
    _, entry, set_entry, _, _, _ = access(form)
    stationary, number = elimination(form, inlined=inlined).stationary, wide if form.wide else lanes

    @inline
    def record(out: Matrix, at: int, here: Mask, value: Number) -> None:
        set_entry(out, 0, at, where(here, value, entry(out, 0, at)))

    @inline
    def mean_excess(shape: ChainShape, row: Matrix, phase: int) -> Number:
        """The sum over j of the weight of rising by j or more. `row` starts at the level's own."""
        keep_loops_rolled()
        at_least: Number = number(0.0)
        excess = at_least
        for jump in range(shape.up, 0, -1):
            for i in range(shape.phases):
                at_least += entry(row, phase, jump * shape.phases + i)
            excess += at_least
        return excess

    def truncate(
        shape: ChainShape,
        row: Matrix,
        top: Matrix,
        out: Matrix,
        here: Mask,
        bits: Lanes,
        least: Lanes,
    ) -> None:
        """Takes the level in `row` as the top one, and writes a truncation for the lanes `here`."""
        keep_loops_rolled()
        P, U = shape.phases, shape.up
        own, weights = corner(row, 0, shape.down * P), corner(top, P, 0)
        for i in range(P):
            for j in range(P):
                total = entry(own, i, j)
                for jump in range(1, U + 1):
                    total += entry(own, i, jump * P + j)
                set_entry(top, i, j, total)
        least = minimum(least, stationary(weights, top, P))
        full: Number = number(0.0)
        excess = full
        for i in range(P - 1, -1, -1):
            weight, over = entry(weights, 0, i), mean_excess(shape, own, i)
            record(out, REWARDS + shape.rewards + i, here, weight)
            least = _least_chance(_least_chance(least, weight), over)
            full, excess = full + weight, excess + weight * over
        for r in range(shape.rewards):
            total = number(0.0)
            for i in range(P):
                total += entry(weights, 0, i) * entry(own, i, (U + 1) * P + r)
            record(out, REWARDS + r, here, total)
        record(out, BITS, here, number(bits))
        record(out, LEAST, here, number(least))
        record(out, EXCESS, here, excess)
        record(out, FULL, here, full)

    return inline(truncate) if inlined else routine(truncate)


@functools.cache
def compiled(form: Form, fixed: ChainShape | None = None) -> Callable[..., None]:
    """The pass for any shape, or for a `fixed` one that is small enough to stay in registers."""
    unrolled, in_doubles, number = fixed is not None, not form.wide, wide if form.wide else lanes
    constants = tuple(fixed or ChainShape(0, 0, 0, 0, 0, 0))
    of_tile, entry, set_entry, _, _, _ = access(form)
    _, double, set_double, _, _, _ = access(form._replace(wide=False))
    copy, add_product = arithmetic(form, inlined=unrolled)
    until_exit, truncate = (
        elimination(form, inlined=unrolled).until_exit,
        _truncation(form, unrolled),
    )

    @inline
    def enter_level(
        shape: ChainShape, row: Matrix, table: Matrix, height: Lanes, scale: Scale
    ) -> None:
        """Fills `row` with a level's own moves and rewards."""
        keep_loops_rolled()
        band = (shape.down + 1 + shape.up) * shape.phases
        unit = number(flushed(scale.unit, NEGLIGIBLE))
        copy(row, table, shape.phases, band)
        for i in range(shape.phases):
            for r in range(shape.rewards):
                set_entry(row, i, band + r, number(0.0))
            set_entry(row, i, band + TIME, unit)
            set_entry(row, i, band + NUMBER, unit * maximum(height, 0.0))
            if shape.moments > SQUARE:
                set_entry(row, i, band + SQUARE, unit * (height * height))
                if shape.moments > SHORTFALL:
                    set_entry(row, i, band + SHORTFALL, unit * maximum(0.0 - height, 0.0))
            for r in range(shape.tabled):
                set_entry(row, i, band + shape.moments + r, unit * entry(table, i, band + r))

    @inline
    def fold_moves_down(
        shape: ChainShape, row: Matrix, ring: Matrix, oldest: int, level: int, floor: int
    ) -> None:
        """Replaces each L by L G. A G from below the `floor` leads straight to the floor."""
        keep_loops_rolled()
        P, U, D, R = shape.phases, shape.up, shape.down, shape.rewards
        for k in range(0 if unrolled else max(D - level, 0), D):
            G = corner(ring, (oldest + k - (D if oldest + k >= D else 0)) * P, 0)
            L, onto = corner(row, 0, k * P), k + 1 if unrolled else max(k + 1, D + floor - level)
            add_product(corner(row, 0, onto * P), L, G, P, P, U * P)
            add_product(corner(row, 0, (D + 1 + U) * P), L, corner(G, 0, U * P), P, P, R)

    @inline
    def deepen(shape: ChainShape, rewards: Matrix) -> None:
        """The next level is one higher, so all the time spent so far lies one deeper."""
        keep_loops_rolled()
        for i in range(shape.down * shape.phases):
            depth = entry(rewards, i, DEPTH)
            deeper = depth + entry(rewards, i, TIME)
            set_entry(rewards, i, DEPTH_SQUARE, entry(rewards, i, DEPTH_SQUARE) + depth + deeper)
            set_entry(rewards, i, DEPTH, deeper)

    @inline
    def solve_level(shape: ChainShape, row: Matrix, ring: Matrix, newest: Matrix) -> Lanes:
        """Puts the level's G in the ring, at `newest`. Returns the least pivot."""
        keep_loops_rolled()
        P, exits = shape.phases, shape.up * shape.phases
        least = until_exit(corner(row, 0, shape.down * P), P, exits, shape.rewards)
        copy(newest, corner(row, 0, (shape.down + 1) * P), P, exits + shape.rewards)
        if shape.moments > SQUARE:
            deepen(shape, corner(ring, 0, exits))
        return least

    @inline
    def keep_in_range(
        shape: ChainShape, ring: Matrix, newest: Matrix, scale: Scale, least: Lanes
    ) -> tuple[Scale, Lanes]:
        """In doubles: rescales the ring's rewards if need be, and notes the least new chance."""
        keep_loops_rolled()
        exits, time = shape.up * shape.phases, lanes(0.0)
        for i in range(shape.phases):
            for j in range(exits):
                chance = double(newest, i, j)
                least = where((chance > 0.0) & (chance < least), chance, least)
            time += double(newest, i, exits + TIME)
            for r in range(exits + shape.moments, exits + shape.rewards):
                set_double(newest, i, r, flushed(double(newest, i, r), NEGLIGIBLE))
        if any_lane(is_out_of_range(time)):
            factor = factor_to_unit(time, is_out_of_range(time))
            factor = where(scale.unit * factor > _LARGEST_UNIT, _LARGEST_UNIT / scale.unit, factor)
            for i in range(shape.down * shape.phases):
                for r in range(exits, exits + shape.rewards):
                    set_double(ring, i, r, double(ring, i, r) * factor)
            scale = rescaled(scale, factor)
        return scale, least

    @variant("_".join(map(str, (form.name, *(fixed or ())))))
    def levels(given: ChainShape, span: LevelRange, memory: PassMemory) -> None:
        if not unrolled:
            keep_loops_rolled()
        shape = ChainShape(*constants) if unrolled else given
        P, U, D, R = shape.phases, shape.up, shape.down, shape.rewards
        band = (D + 1 + U) * P
        if unrolled:
            row, top = Matrix(stack_strip(), 0, band + R, 0), Matrix(stack_strip(), 0, P + 1, 0)
        else:
            row = of_tile(memory.work, 0)
            top = corner(row, P, 0)
        for tile in range(span.tiles):
            table, ring = of_tile(memory.table, tile), of_tile(memory.ring, tile)
            carried, N = of_tile(memory.carried, tile), of_tile(memory.capacities, tile)
            if unrolled:  # the same matrices, with strides that are constants
                table = Matrix(table.memory, table.start, band + shape.tabled, 0)
                ring = Matrix(ring.memory, ring.start, U * P + R, 0)
            scale, least = scale_of(double(carried, 0, BITS)), double(carried, 0, LEAST)
            origin, last = double(carried, 0, ORIGIN), int(highest(double(N, 0, span.columns - 1)))
            column, oldest = span.column, (span.first - span.floor) % D
            capacity = double(N, 0, column)
            for level in range(span.first, min(span.stop, last + 1)):
                own = corner(table, (min(level, span.tabled_to) - span.tabled_from) * P, 0)
                enter_level(shape, row, own, level - origin, scale)
                fold_moves_down(shape, row, ring, oldest, level, span.floor)
                if any_lane(capacity == level):
                    out = corner(of_tile(memory.truncations, tile), column, 0)
                    truncate(shape, row, top, out, capacity == level, scale.bits, least)
                    column = min(column + 1, span.columns - 1)
                    capacity = double(N, 0, column)
                if level < last:
                    newest, oldest = (
                        corner(ring, oldest * P, 0),
                        oldest + 1 if oldest + 1 < D else 0,
                    )
                    least = minimum(least, solve_level(shape, row, ring, newest))
                    if in_doubles:
                        scale, least = keep_in_range(shape, ring, newest, scale, least)
                if not unrolled and level < span.kept:
                    copy(corner(of_tile(memory.history, tile), level * P, 0), row, P, (D + 1) * P)
            set_double(carried, 0, BITS, scale.bits)
            set_double(carried, 0, LEAST, least)

    return levels
