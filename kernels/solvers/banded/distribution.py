"""The pass back down, which gives the chance of every state.

The rows that the pass upwards left say how often each level is entered from those above it, and
their factors turn those entries into time spent. It is all in wide numbers, since the chances span
any range.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from queuesweep.kernels.machinery.arrays import Flags, Floats, Integers, LimitError
from queuesweep.kernels.machinery.gth.elimination import elimination
from queuesweep.kernels.machinery.gth.matrices import Form, Stack, access, arithmetic, corner
from queuesweep.kernels.machinery.jit import variant
from queuesweep.kernels.machinery.rescaling import UNIT, UNIT_BITS
from queuesweep.kernels.machinery.scaled import Scaled, times_power_of_two
from queuesweep.kernels.solvers.banded.doubling import anchor_of, is_far, truncate_far
from queuesweep.kernels.solvers.banded.levels import BITS, MOMENTS_FOR_MEAN, REWARDS, ChainShape
from queuesweep.kernels.solvers.banded.matrices import Matrices
from queuesweep.kernels.solvers.banded.tables import BandedChain, Tabulator
from queuesweep.kernels.solvers.banded.upward_pass import UpwardPass, means_of

MOST_KEPT_DOUBLES = 2**28


@functools.cache
def _compiled(across: bool) -> Callable[..., None]:
    form = Form(True, across)
    of_tile, double = access(form).of_tile, access(Form(False, across)).entry
    add_product, time_spent = arithmetic(form).add_product, elimination(form).time_spent

    @variant(form.name)
    def descend(P: int, D: int, top: int, tiles: int, N: Stack, kept: Stack, found: Stack) -> None:
        """`found` is one row, with D spare levels before level 0.

        It arrives holding the time in level N, or else the entries from above into the highest
        levels. It ends up holding the time in every state.
        """
        for tile in range(tiles):
            capacity, history = double(of_tile(N, tile), 0, 0), of_tile(kept, tile)
            for level in range(top, -1, -1):
                lower = corner(of_tile(found, tile), 0, level * P)
                here, rows = corner(lower, 0, D * P), corner(history, level * P, 0)
                time_spent(here, corner(rows, 0, D * P), P, capacity > level)
                add_product(lower, here, rows, 1, P, D * P)

    return descend


def _entries_from_above(anchor: UpwardPass, N: Floats) -> tuple[Scaled, Flags]:
    """How often each state of the ring is entered from the levels above, at each far capacity.

    Those levels are too many to keep, so further rewards count the entries.
    """
    ring, rewards = anchor.ring, anchor.shape.rewards
    counting = replace(
        anchor,
        shape=anchor.shape._replace(rewards=rewards + ring.rows),
        ring=ring.like(ring.rows, ring.columns + ring.rows),
        history=None,
    )
    counting.ring[:, : ring.columns] = ring
    slots = (np.arange(ring.rows) + anchor.level * anchor.shape.phases) % ring.rows
    counting.ring[:, -ring.rows :].numbers[:, slots, range(ring.rows)] = Scaled(np.full(1, UNIT))
    rescaling = Scaled(np.ones(1), counting.view(BITS)[:, None, None] - UNIT_BITS)
    truncations = counting.room_for(N.shape[1])
    for columns, found in truncate_far(counting, N):
        truncations[columns, :] = found
    means, _, reliable = means_of(truncations, restarts=False)
    return means[:, :, REWARDS + rewards : -anchor.shape.phases] * rescaling, reliable


def _times_at_top(start: UpwardPass, N: Floats) -> tuple[Scaled, Flags]:
    """The share of the time in each phase of level N, at each near capacity."""
    means, bits, reliable = means_of(start.truncate_at(N), restarts=False)
    return means[:, :, -start.shape.phases :] * Scaled(np.ones(1), bits[:, :, None]), reliable


def has_far_chances(chain: BandedChain, N: Floats, anchor: int) -> Flags:
    """`is_far` for a distribution, which keeps every level that it steps through."""
    kept_per_level = (chain.phases + 1) ** 2 * (chain.down + 1)
    return is_far(chain, N, anchor, MOST_KEPT_DOUBLES // kept_per_level - 1)


def chances_at(
    tabulator: Tabulator, series: Integers, N: Floats, length: int, certain: float
) -> Iterator[tuple[Floats, Flags]]:
    """For each column of N: the chances as (tiles, levels, phases, lanes), and which are reliable.

    The capacities must be all near or all far. At most `length` levels are given.
    """
    chain, P, tiles = tabulator.chain, tabulator.phases, len(series)
    anchor, D = max(anchor_of(chain), length), chain.down
    far = bool(has_far_chances(chain, N, anchor).any())
    top, kept_per_level = anchor - 1 if far else int(N.max()), P * (D + 1) * P
    if (top + 1) * kept_per_level > MOST_KEPT_DOUBLES:
        raise LimitError(
            f"the chances of {top + 1:,} levels of this chain are too many to hold: it can have "
            f"{MOST_KEPT_DOUBLES // kept_per_level:,}. Give a smaller N, or fewer states"
        )
    rewards, form = MOMENTS_FOR_MEAN + chain.rewards, Form(True, tabulator.form.across)
    shape = ChainShape(P, chain.up, D, MOMENTS_FOR_MEAN, chain.rewards, rewards)
    upward = UpwardPass.begun(tabulator, series, shape, np.zeros(1))
    history = upward.history = Matrices.zeros(form, tiles, (top + 1) * P, (D + 1) * P)
    if far:
        upward.reach(anchor)
    from_top, reliable = _entries_from_above(upward, N) if far else _times_at_top(upward, N)

    for column in range(N.shape[1]):
        capacity = N[:, column]
        highest = top if far else int(capacity.max())
        found = history.like(1, (D + highest + 1) * P)
        by_level = found.numbers.rearranged(lambda a: a.reshape(tiles, -1, P, a.shape[-1]))
        if far:
            found.numbers[:, 0, -D * P :] = from_top[:, column]
        else:
            tile, lane = np.indices(series.shape)
            top_level = (tile, D + capacity.astype(np.int64), slice(None), lane)
            by_level[top_level] = from_top[:, column].rearranged(lambda a: a.transpose(0, 2, 1))
        capacities = Matrices.of(form._replace(wide=False), capacity[:, None, None])
        _compiled(form.across)(P, D, highest, tiles, capacities.stack, history.stack, found.stack)
        chances = by_level[:, D : D + length, : chain.phases]
        assert chances.bits is not None
        yield (
            times_power_of_two(chances.value, chances.bits + np.log2(certain)),
            reliable[:, column],
        )
