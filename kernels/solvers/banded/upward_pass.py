"""Drives the pass upwards for a batch of series, a table of levels at a time."""

import copy
from dataclasses import dataclass

import numpy as np

from queuesweep.kernels.machinery.arrays import Flags, Floats, Integers
from queuesweep.kernels.machinery.jit import repays
from queuesweep.kernels.machinery.rescaling import UNIT_BITS
from queuesweep.kernels.machinery.scaled import Scaled
from queuesweep.kernels.solvers.banded import levels
from queuesweep.kernels.solvers.banded.levels import (
    BITS,
    EXCESS,
    FULL,
    LEAST,
    ORIGIN,
    REWARDS,
    TIME,
    ChainShape,
)
from queuesweep.kernels.solvers.banded.matrices import Matrices
from queuesweep.kernels.solvers.banded.tables import RESTART_BITS, Tabulator

TABLE_DOUBLES = 2**19
NEVER = -1.0  # a capacity at which nothing is truncated
# Three chances this small have a product that a double still holds.
_LEAST_CHANCE = 2.0**-330
_LEAST_TIME = 2.0**-50
_SECONDS_SAVED = 3e-8  # by unrolling, for each level of a series


@dataclass
class UpwardPass:
    """The state of the pass when every level below `level` is solved."""

    tabulator: Tabulator
    series: Integers  # (tiles, lanes)
    shape: ChainShape
    ring: Matrices
    carried: Matrices
    level: int = 0
    floor: int = 0  # see `levels.LevelRange`
    unrolled: bool = False
    history: Matrices | None = None  # receives the rows of the lowest levels

    @classmethod
    def begun(
        cls, tabulator: Tabulator, series: Integers, shape: ChainShape, origin: Floats
    ) -> "UpwardPass":
        P, form, tiles = shape.phases, tabulator.form, len(series)
        ring = Matrices.zeros(form, tiles, shape.down * P, shape.up * P + shape.rewards)
        carried = Matrices.zeros(form._replace(wide=False), tiles, 1, 3)
        made = cls(tabulator, series, shape, ring, carried)
        made.view(BITS)[...] = 0 if form.wide else UNIT_BITS
        made.view(LEAST)[...], made.view(ORIGIN)[...] = 1, origin
        return made

    def view(self, index: int) -> Floats:
        """One of the entries that each series carries."""
        return self.carried.planes[0, :, 0, index]

    def branch(self) -> "UpwardPass":
        """A copy that can go on by itself."""
        made = copy.copy(self)
        made.ring, made.carried = self.ring.copy(), self.carried.copy()
        return made

    def room_for(self, truncations: int) -> Matrices:
        return self.ring.like(truncations, REWARDS + self.shape.rewards + self.shape.phases)

    def truncate_at(self, N: Floats) -> Matrices:
        """Goes up to the largest of N, which is (tiles, J, lanes). Returns J truncations."""
        shape, chain, form = self.shape, self.tabulator.chain, self.tabulator.form
        P, tiles, columns, last = shape.phases, len(self.series), N.shape[1], int(N.max())
        capacities, truncations = Matrices.of(self.carried.form, N[:, None]), self.room_for(columns)
        work = Matrices.zeros(form, 1, 2 * P + 1, (shape.down + 1 + shape.up) * P + shape.rewards)
        history, kept = (self.history, self.history.rows // P) if self.history else (truncations, 0)
        parts = (self.ring, self.carried, capacities, truncations, history, work)
        kernel = levels.compiled(form, None)
        if self.unrolled and not self.floor:
            saved = self.series.size * (last - self.level) * _SECONDS_SAVED
            unrolled = levels.compiled(form, shape)
            kernel = unrolled if repays(unrolled, saved) else kernel
        at_once = max(TABLE_DOUBLES // (self.series.size * P * self.tabulator.columns), 1)
        repeating = last if chain.repeats_from is None else min(chain.repeats_from, last)
        first = self.level
        while first <= last:
            tabled = range(min(first, repeating), min(first + at_once, repeating + 1))
            stop = last + 1 if tabled.stop > repeating else tabled.stop
            column = min(int(np.searchsorted(N[0, :, 0], first)), columns - 1)
            span = levels.LevelRange(
                first, stop, tabled[0], tabled[-1], self.floor, column, columns, kept, tiles
            )
            table = self.tabulator.table(self.series, tabled)
            kernel(shape, span, levels.PassMemory(table.stack, *(part.stack for part in parts)))
            first = stop
        self.level = last
        return truncations

    def reach(self, level: int) -> None:
        self.truncate_at(np.full((len(self.series), 1, self.series.shape[1]), float(level)))


def means_of(truncations: Matrices, restarts: bool) -> tuple[Scaled, Floats, Flags]:
    """Each entry of the truncations per unit of time, as (tiles, J, entries, lanes).

    The entries that are not rewards must still be multiplied by 2 to the power of the second
    result. The third says which truncations the numbers were good enough for.
    """
    entries = truncations.numbers
    time = entries[:, :, REWARDS + TIME]
    means = entries / time[:, :, None]
    reliable = entries[:, :, LEAST].doubles() >= _LEAST_CHANCE
    if means.bits is None:
        reliable &= (time.value > _LEAST_TIME) & np.isfinite(entries.value.sum(axis=2))
        at_top = np.s_[:, :, EXCESS : FULL + 1]
        reliable &= ((means.value[at_top] > 1e-300) | (entries.value[at_top] == 0)).all(axis=2)
    elif restarts:  # what is earned only on the way back from a restart is 0 in the limit
        means.value[means.bits < RESTART_BITS / 2] = 0
    return means, entries[:, :, BITS].doubles(), reliable
