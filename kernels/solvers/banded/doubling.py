"""Crosses levels that are all alike, in steps whose number is the logarithm of the distance.

A segment of levels is entered from below in its lowest U, or from above in its highest D. Its rows
say where the chain leaves it, and with what rewards:

                     leaves below   leaves above   rewards
    from below          bounce         cross          w
    from above          sink           bounce         w

Two segments join into one by solving for the crossings between them, so a segment can be doubled.
All the levels already solved are a segment too, the floor. That has no way down, and is entered
only from above.

In a light load, `cross` leaves the range of doubles. Once it is negligible beside a bounce, its
only effect is to divide the floor's rewards. So doubles hold it at that size, and count the bits by
which it should be smaller.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from queuesweep.kernels.machinery.arrays import Flags, Floats, Integers, LimitError
from queuesweep.kernels.machinery.rescaling import UNIT_BITS
from queuesweep.kernels.machinery.scaled import times_power_of_two
from queuesweep.kernels.solvers.banded.levels import (
    BITS,
    DEPTH,
    DEPTH_SQUARE,
    LEAST,
    NUMBER,
    ORIGIN,
    SQUARE,
    TIME,
    ChainShape,
)
from queuesweep.kernels.solvers.banded.matrices import Matrices
from queuesweep.kernels.solvers.banded.tables import BandedChain
from queuesweep.kernels.solvers.banded.upward_pass import NEVER, UpwardPass

# Doubling works on square matrices as wide as the band.
WIDEST_FOR_DOUBLING = 4096
# Doubling never pays for fewer levels than this. It crosses a multiple of about the second number.
_FEWEST_LEVELS, _STRIDE = 4096, 1024
_JOINS = 4  # what it costs to start doubling, and to get as far as it pays
# Doubles hold the largest entry of `cross` at no less than 2 to this power.
_HELD_BITS = -200
# A crossing or a pivot below these is too near underflow, and its series goes to wide numbers.
_LEAST_CROSSING, _LEAST_PIVOT = 2.0**-700, 2.0**-750
# For N = inf, doubling stops at a segment that is crossed with less than this chance, or else just
# before its length would overflow.
_OUT_OF_REACH, _MOST_LEVELS = 2.0**-150, 2**62


def anchor_of(chain: BandedChain) -> int:
    """The level from which doubling starts."""
    return max(chain.repeats_from or 0, chain.down)


def is_far(chain: BandedChain, N: Floats, anchor: int, most_stepped: float = math.inf) -> Flags:
    """The capacities that are reached by doubling, since that costs less than level by level.

    That rests on the point alone, not its block. Past `most_stepped`, memory counts for more.
    """
    band = (chain.up + chain.down) * chain.phases
    can_double = chain.repeats_from is not None and band <= WIDEST_FOR_DOUBLING
    if not can_double and np.isinf(N).any():
        raise LimitError(
            f"N = inf is not allowed for a chain this wide: its farthest moves up and down, times "
            f"its phases, come to {band:,}, and the limit is {WIDEST_FOR_DOUBLING:,}. Give a "
            "finite N"
        )
    # A join works on square matrices as wide as the band, and a level on only up × down entries.
    repaid = _JOINS * (chain.up + chain.down) ** 3 / (chain.up * (chain.down + 1))
    return (N > max(anchor + _FEWEST_LEVELS, min(anchor + repaid, most_stepped))) & can_double


def truncate_far(anchor: UpwardPass, N: Floats) -> Iterator[tuple[slice, Matrices]]:
    """The truncations at far capacities, for each run of columns that double the same distance."""
    doubling, shortest = Doubling(anchor), max(anchor.shape.up, anchor.shape.down)
    stride = shortest << max((_STRIDE // shortest).bit_length() - 1, 0)
    infinite = np.isinf(N)
    strides, rest = np.divmod(np.where(infinite | (N == NEVER), 0, N - anchor.level), stride)
    lengths = strides.astype(np.int64) * (stride // shortest)
    if infinite.any():
        lengths = np.where(infinite, doubling.to_the_limit()[:, None], lengths)
    rest = np.where(N == NEVER, NEVER, anchor.level + rest)
    edges = np.flatnonzero(np.diff(np.where(infinite, -1, strides)[0, :, 0])) + 1
    for first, stop in itertools.pairwise([0, *edges, N.shape[1]]):
        yield slice(first, stop), doubling.after(lengths[:, first]).truncate_at(rest[:, first:stop])


def truncate_anywhere(start: UpwardPass, N: Floats) -> Matrices:
    """N is (tiles, J, lanes), and ascends in J. Where J > 1, all series have the same."""
    anchor = anchor_of(start.tabulator.chain)
    far = is_far(start.tabulator.chain, N, anchor)
    if not far.any():
        return start.truncate_at(N)
    truncations, near = start.room_for(N.shape[1]), int((~far).any(axis=(0, 2)).sum())
    if near:
        truncations[:near, :] = start.branch().truncate_at(np.where(far, NEVER, N)[:, :near])
    start.reach(anchor)
    first = N.shape[1] - int(far.any(axis=(0, 2)).sum())
    for columns, found in truncate_far(start, np.where(far, N, NEVER)[:, first:]):
        chosen = far[:, first:][:, columns, None]
        np.copyto(truncations[first:, :][columns, :].planes, found.planes, where=chosen)
    return truncations


def _moved(
    rewards: Matrices, shape: ChainShape, up: Floats, deeper: Floats, unit: Floats
) -> Matrices:
    """The rewards of the same time, were it spent `up` levels higher and `deeper` below the top.

    They are also multiplied by `unit`.
    """
    change = np.zeros((rewards.tiles, shape.rewards, shape.rewards, rewards.form.lanes))
    change[:, range(shape.rewards), range(shape.rewards)] = 1
    change[:, TIME, NUMBER] = up
    if shape.moments > SQUARE:
        change[:, NUMBER, SQUARE], change[:, TIME, SQUARE] = 2 * up, up**2
        change[:, TIME, DEPTH] = deeper
        change[:, TIME, DEPTH_SQUARE] = deeper**2
        change[:, DEPTH, DEPTH_SQUARE] = 2 * deeper
    moved = rewards.like(rewards.rows, shape.rewards)
    moved.add_product(rewards, Matrices.of(rewards.form, change * unit[:, None, None]))
    return moved


def _joined(lower: Matrices, upper: Matrices, shape: ChainShape) -> tuple[Matrices, Floats]:
    """The rows of both as one segment, and the least pivot. `lower` may be the floor."""
    ups, downs, R = shape.up * shape.phases, shape.down * shape.phases, shape.rewards
    below = lower.columns - ups - R  # the ways down out of both
    rises, rewards_part = slice(below, below + ups), slice(-R, None)
    lower_top = lower[-downs:, :]

    # First, where the chain goes from entering `upper` from below, after any number of crossings.
    between = lower.like(ups, ups + lower.columns)
    between[:, ups + below :] = upper[:ups, downs:]
    between[:, :ups].add_product(upper[:ups, :downs], lower_top[:, rises])
    between[:, ups : ups + below].add_product(upper[:ups, :downs], lower_top[:, :below])
    between[:, rewards_part].add_product(upper[:ups, :downs], lower_top[:, rewards_part])
    least = between.until_exit(R)

    # Then the same from the entries of `lower`, and from entering `upper` from above.
    whole = lower.copy()
    whole.planes[:, :, :, rises] = 0
    whole.add_product(lower[:, rises], between[:, ups:])
    from_above = lower.like(downs, lower.columns)
    from_above[:, below:] = upper[ups:, downs:]
    from_above.add_product(upper[ups:, :downs], whole[-downs:, :])
    whole[-downs:, :] = from_above
    return whole, least


@dataclass
class Segment:
    shape: ChainShape
    length: int
    rows: Matrices
    held: Floats  # the bits by which `cross` is held above its true size
    reliable: Flags

    @classmethod
    def shortest(cls, upward: UpwardPass) -> Self:
        """Of just enough levels that no move can cross it."""
        shape = upward.shape
        P, length = shape.phases, max(shape.up, shape.down)
        ups, downs, states = shape.up * P, shape.down * P, length * P
        table = upward.tabulator.table(upward.series, range(upward.level, upward.level + 1))
        band = downs + P + ups
        moves = table.like(states, downs + states + ups + shape.rewards)
        for level in range(length):
            rows = moves[level * P : (level + 1) * P, :]
            rows[:, level * P : level * P + band] = table[:, :band]
            rewards_part, depth = rows[:, -shape.rewards :], length - level
            moments = np.array([1, level, level**2, depth, depth**2, 0])[: shape.moments]
            rewards_part.planes[0, :, :, : shape.moments] = moments[:, None]
            rewards_part[:, shape.moments : shape.moments + shape.tabled] = table[:, band:]
        solved = moves.copy()
        solved[:, :states] = moves[:, downs : downs + states]
        solved[:, states : states + downs] = moves[:, :downs]
        least = solved.until_exit(shape.rewards)
        rows = table.like(ups + downs, downs + ups + shape.rewards)
        rows[:ups, :], rows[ups:, :] = solved[:ups, states:], solved[-downs:, states:]
        return cls(
            shape, length, rows, np.zeros(least.shape), least > _LEAST_PIVOT
        )._kept_in_range()

    def _kept_in_range(self) -> Self:
        """Lifts `cross` if doubles would lose it, and flushes `sink`."""
        if not self.rows.form.wide:
            ups, downs = self.shape.up * self.shape.phases, self.shape.down * self.shape.phases
            values = self.rows.planes[0]
            cross, sink = values[:, :ups, downs : downs + ups], values[:, ups:, :downs]
            lift = np.maximum(_HELD_BITS - np.frexp(cross.max(axis=(1, 2)))[1], 0)
            cross *= times_power_of_two(np.ones(1), lift)[:, None, None]
            least = cross.min(axis=(1, 2), initial=1, where=cross > 0)
            self.held, self.reliable = self.held + lift, self.reliable & (least > _LEAST_CROSSING)
            self.reliable &= lift < -2 * _HELD_BITS
            sink[sink < 1e-305] = 0
        return self

    def doubled(self) -> "Segment":
        R, none, length = self.shape.rewards, 0 * self.held, self.length + 0 * self.held
        lower, upper = self.rows.copy(), self.rows.copy()
        lower[:, -R:] = _moved(self.rows[:, -R:], self.shape, none, length, none + 1)
        upper[:, -R:] = _moved(self.rows[:, -R:], self.shape, length, none, none + 1)
        rows, least = _joined(lower, upper, self.shape)
        # Each row's chances sum to 1. Left alone, the error of that sum would double every time.
        total, exits = rows.like(rows.rows, 1), rows.columns - R
        total.add_product(
            rows[:, :exits], Matrices.of(rows.form, np.ones((rows.tiles, exits, 1, 1)))
        )
        rows.numbers[...] = rows.numbers / total.numbers
        reliable = self.reliable & (least > _LEAST_PIVOT)
        return Segment(self.shape, 2 * self.length, rows, 2 * self.held, reliable)._kept_in_range()

    def separates_its_ends(self, phases: int) -> Flags:
        """Whether, from the chain's own `phases`, it is all but never crossed in one direction.

        A longer segment then changes no answer.
        """
        P = self.shape.phases
        ups, downs = self.shape.up * P, self.shape.down * P
        ways = (self.rows[:ups, downs : downs + ups], self.rows[ups:, :downs])
        likeliest = [
            way.numbers.doubles()[:, np.arange(way.rows) % P < phases].max(axis=(1, 2))
            for way in ways
        ]
        return np.asarray(~self.reliable | ~(np.minimum(*likeliest) > _OUT_OF_REACH))


class Doubling:
    """Goes on by whole segments from a level at which the chain repeats. `anchor` is unchanged."""

    def __init__(self, anchor: UpwardPass) -> None:
        self.segments, self.start = [Segment.shortest(anchor)], anchor.branch()
        shape, ring = anchor.shape, anchor.ring
        P, D, ups = shape.phases, shape.down, shape.up * shape.phases
        # Follow each level's way up until it has left the ring altogether.
        onward = ring.like(D * P, D * P + ring.columns)
        for k in range(D):
            slot = (anchor.level + k) % D * P
            rows, known = onward[k * P : (k + 1) * P, :], ring[slot : slot + P, :]
            rows[:, (k + 1) * P : (k + 1) * P + ups] = known[:, :ups]
            rows[:, -shape.rewards :] = known[:, ups:]
        least = onward.until_exit(shape.rewards)
        self.start.ring, self.start.floor = onward[:, D * P :].copy(), anchor.level
        self.start.view(LEAST)[~(least > _LEAST_PIVOT)] = 0

    def segment(self, doublings: int) -> Segment:
        while len(self.segments) <= doublings:
            self.segments.append(self.segments[-1].doubled())
        return self.segments[doublings]

    def to_the_limit(self) -> Integers:
        """The distance, in shortest segments, past which a series' answers no longer change."""
        lengths, doublings = np.zeros(self.start.series.shape, np.int64), 0
        while not lengths.all():
            segment = self.segment(doublings)
            done = segment.separates_its_ends(self.start.tabulator.chain.phases)
            lengths[(lengths == 0) & (done | (2 * segment.length >= _MOST_LEVELS))] = 1 << doublings
            doublings += 1
        return lengths

    def after(self, lengths: Integers) -> UpwardPass:
        """The pass, with so many shortest segments put in below the level that it stands at."""
        upward = self.start.branch()
        for doublings in range(int(lengths.max()).bit_length()):
            if (chosen := lengths >> doublings & 1 == 1).any():
                higher = _raised(upward, self.segment(doublings))
                for old, new in ((upward.ring, higher.ring), (upward.carried, higher.carried)):
                    np.copyto(old.planes, new.planes, where=chosen[:, None, None])
        return upward


def _raised(upward: UpwardPass, segment: Segment) -> UpwardPass:
    """The pass, with the segment joined to its floor."""
    higher, shape, R = upward.branch(), upward.shape, upward.shape.rewards
    none, bits, floor = 0 * segment.held, higher.view(BITS), higher.ring
    unit = times_power_of_two(none + 1, bits)
    upper, height = segment.rows.copy(), upward.level - upward.view(ORIGIN)
    upper[:, -R:] = _moved(upper[:, -R:], shape, height, none, unit)
    floor[:, -R:] = _moved(floor[:, -R:], shape, none, none + segment.length, none + 1)
    higher.ring, least = _joined(floor, upper, shape)
    higher.view(ORIGIN)[...] -= segment.length
    higher.view(LEAST)[~(segment.reliable & (least > _LEAST_PIVOT))] = 0
    if not floor.form.wide:
        rewards = higher.ring.planes[0, :, :, -R:]
        change = UNIT_BITS - np.frexp(rewards[:, :, TIME].max(axis=1))[1]
        rewards *= times_power_of_two(np.ones(1), change)[:, None, None]
        bits += change - segment.held
    return higher
