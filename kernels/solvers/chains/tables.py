"""Fills the solver's tables from a chain's functions, and learns their shape as it goes."""

import contextlib
import logging
import time
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Integers, LimitError
from queuesweep.kernels.solvers.banded.tables import BandedChain, MoveTable
from queuesweep.kernels.solvers.chains.checking import ChainState, Fault, Move
from queuesweep.kernels.solvers.chains.filler import (
    filler_of,
    seconds_allowed_to_python,
    seconds_by_python,
)
from queuesweep.kernels.solvers.chains.program import Line, ParameterValues, Program

# The most weights that one level may have: from each of its phases, to each state within reach.
_MOST_CELLS = 2**23
_NOTICEABLE_LEVELS = 20_000


class TableShape(NamedTuple):
    """What a table has room for. More room costs time, and changes no answer."""

    up: int = 1
    down: int = 1
    signed: frozenset[str] = frozenset()  # measures with a second column, for values below 0


class Outgrown(Exception):
    """The work must start again, in tables of a larger shape."""

    def __init__(self, shape: TableShape) -> None:
        self.shape = shape


def _holding(shape: TableShape, state: ChainState, moves: Sequence[Move]) -> TableShape:
    """The shape, widened if need be to hold these moves."""
    for move in moves:
        jump = move.level - state.n
        shape = shape._replace(up=max(shape.up, jump), down=max(shape.down, -jump))
        if (shape.up + 1 + shape.down) * state.program.phases**2 > _MOST_CELLS:
            most = _MOST_CELLS // state.program.phases**2
            rule = f"the moves of this chain may span at most {most:,} levels"
            event = f"{state.program.name} moves by {jump:,} levels"
            raise LimitError(str(state.fault(event, move.line, rule)))
    return shape


def likely_shape(program: Program, values: ParameterValues, tops: Integers) -> TableShape:
    """A first guess, from the lowest and highest states of the first and last series."""
    shape = TableShape()
    for series in {0, len(tops) - 1}:
        for n in {0, int(tops[series])}:
            for phase in range(program.phases):
                state = ChainState(program, n, phase, values.of_series(program, series))
                with contextlib.suppress(Fault), np.errstate(all="ignore"):
                    shape = _holding(shape, state, state.moves())
    return shape


class WrittenChain(BandedChain):
    """`tops` holds each series' largest N.

    Its rewards serve those of the program's measures, `p_empty` and `phase_distribution` that are
    `wanted`, and `columns` says which rewards each of those has.
    """

    def __init__(
        self,
        program: Program,
        values: ParameterValues,
        tops: Integers,
        shape: TableShape,
        wanted: Collection[str],
    ) -> None:
        self.program, self.values, self.tops, self.shape = program, values, tops.copy(), shape
        self.phases, self.up, self.down = program.phases, shape.up, shape.down
        widths = {name: 1 + (name in shape.signed) for name in program.measures}
        self.rewards, self.columns = 0, dict[str, range]()
        for name, width in (widths | {"p_empty": 1, "phase_distribution": self.phases}).items():
            if name in wanted:
                self.columns[name] = range(self.rewards, self.rewards + width)
                self.rewards += width
        self.first_reward = (self.down + 1 + self.up) * self.phases
        self.faults: dict[int, str] = {}  # by series
        self._levels_by_python = 0
        self._places = np.full((len(widths), 2), -1)
        for places, name in zip(self._places, widths, strict=True):
            own = self.columns.get(name, ())
            places[: len(own)] = [self.first_reward + column for column in own]

    def fill(self, table: MoveTable) -> None:
        weights, series, first = table.weights, table.series.flatten(), table.first
        _, levels, _, width, lanes = weights.shape
        assert weights.flags.c_contiguous
        numbers, tables = self.values.numbers, sum(self.values.tables.values(), ())
        program, cursor = self.program, np.array([0, first])
        arrays = (weights.ctypes.data, series, numbers, self.tops, self._places, cursor)
        allowed = seconds_allowed_to_python(program, weights.size)
        while cursor[0] < len(series):
            started, doubt = time.thread_time(), None
            if seconds_by_python.get(program.digest, 0.0) >= allowed:
                filler = filler_of(program)
                try:
                    filler(*arrays, first, levels, width, lanes, self.down, self.up, *tables)
                    break
                except Exception as error:  # the user's code can raise anything
                    doubt = error
            slot, n = cursor.tolist()
            if n < min(first + levels, self.tops[series[slot]] + 1):
                level = weights[slot // lanes, n - first, :, :, slot % lanes]
                self._fill_by_python(level, n, int(series[slot]), doubt)
                cursor[1] += 1
            else:
                cursor[:] = slot + 1, first
            seconds_by_python[program.digest] += time.thread_time() - started
        if self.faults:
            self._replace_faulty(table)
        rewards = weights[:, :, :, self.first_reward :]
        if "p_empty" in self.columns and first == 0:
            rewards[:, 0, :, self.columns["p_empty"][0]] = 1
        for phase, column in enumerate(self.columns.get("phase_distribution", ())):
            rewards[:, :, phase, column] = 1

    def start(self, series: Integers) -> Floats:
        return super().start(series) if self.values.start is None else self.values.start[series]

    def _replace_faulty(self, table: MoveTable) -> None:
        """Gives faulty series an easy chain, so that the solver goes on to find all the others."""
        tile, lane = np.nonzero(self.tops[table.series] < 0)
        near = slice((self.down - 1) * self.phases, (self.down + 2) * self.phases)
        table.weights[tile, :, :, :, lane] = 0
        table.weights[tile, int(table.first == 0) :, :, near, lane] = 1
        table.weights[tile, 0, :, near.stop - 1, lane] = 1

    def _fill_by_python(self, level: Floats, n: int, series: int, doubt: Exception | None) -> None:
        level[...], point = 0, self.values.of_series(self.program, series)
        try:
            with np.errstate(all="ignore"):
                for phase, row in enumerate(level):
                    self._fill_row(row, ChainState(self.program, n, phase, point))
        except Fault as fault:
            self.faults[series], self.tops[series] = str(fault), -1
            return
        self._levels_by_python += 1
        if self._levels_by_python == _NOTICEABLE_LEVELS and isinstance(doubt, OverflowError):
            logging.getLogger("queuesweep").warning(
                "%s is running slowly, as plain Python, where a whole number does not fit in 64 "
                "bits. Use a float there, such as 2.0 for 2.%s",
                self.program.name,
                self.program.quoted(Line(*doubt.args)) if len(doubt.args) == 2 else "",
            )

    def _fill_row(self, row: Floats, state: ChainState) -> None:
        moves, shape = state.moves(), self.shape
        if (needed := _holding(shape, state, moves)) != shape:
            # Growing by a half at least keeps the fresh starts few.
            up, down = (
                new if new == old else max(new, min(old + old // 2, int(self.tops.max())))
                for new, old in ((needed.up, shape.up), (needed.down, shape.down))
            )
            raise Outgrown(TableShape(up, down, shape.signed))
        for move in moves:
            column = (self.down + move.level - state.n) * self.phases + move.phase
            row[column] += move.weight
            if row[column] == np.inf:
                event, rule = (
                    "weights add up to more than a double holds",
                    "use a shorter unit of time",
                )
                raise state.fault(event, move.line, rule)
        for name, places in zip(self.program.measures, self._places, strict=True):
            if name in self.columns:
                value = state.measure(name)
                if value < 0 and name not in shape.signed:
                    raise Outgrown(shape._replace(signed=shape.signed | {name}))
                row[places[int(value < 0)]] = abs(value)
