"""The functions of a chain, cut loose from everything that could change, and their arguments."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import PurePath
from types import CodeType, FunctionType, TracebackType
from typing import Any, NamedTuple

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Laws, for_each
from queuesweep.kernels.machinery.processes import Process


class Line(NamedTuple):
    """A line of source code."""

    file: str
    number: int

    @classmethod
    def of(cls, function: FunctionType) -> "Line":
        return cls(function.__code__.co_filename, function.__code__.co_firstlineno)

    def quoted(self, text: str) -> str:
        """The end of a message. `text` is empty where Python kept no source."""
        return f"\n  {PurePath(self.file).name}, line {self.number}{': ' * bool(text)}{text}"


class Call(NamedTuple):
    function: Any
    arguments: tuple[int, ...]  # places in (n, phase, *parameters, *constants)
    heading: Line


class PhaseLaws(NamedTuple):
    """A process, as the functions of a chain see it."""

    transitions: Floats  # from each phase to each
    laws: Floats  # of the count in each phase


# A parameter that is no number is held in tables with a row for each value, of these dimensions.
TABLE_DIMENSIONS = {Floats: (2,), PhaseLaws: (3, 3)}


def _placed_in(file: str, code: CodeType) -> CodeType:
    inner = (_placed_in(file, c) if isinstance(c, CodeType) else c for c in code.co_consts)
    return code.replace(co_filename=file, co_consts=tuple(inner))


@dataclass(frozen=True)
class Program:
    name: str
    digest: str
    phases: int
    parameters: Mapping[str, Any]  # their types: float, int, bool, or one of `TABLE_DIMENSIONS`
    constants: tuple[Any, ...]
    moves: Call
    measures: Mapping[str, Call]
    lines: Mapping[Line, str]  # all of the user's, since a worker may not have the files
    files: Mapping[FunctionType, str]  # of every function that was copied
    is_built_in: bool = False  # then it is known to compile, and its code can be kept on disk

    def __setstate__(self, state: dict[str, Any]) -> None:
        """cloudpickle drops the names of files, which messages need."""
        vars(self).update(state)
        for function, file in self.files.items():
            function.__code__ = _placed_in(file, function.__code__)

    def quoted(self, line: Line) -> str:
        return line.quoted(self.lines.get(line, ""))

    def origin_of(self, trace: TracebackType | None, otherwise: Line) -> Line:
        """The innermost line of the user's in a traceback."""
        while trace is not None:
            line = Line(trace.tb_frame.f_code.co_filename, trace.tb_lineno)
            trace, otherwise = trace.tb_next, line if line in self.lines else otherwise
        return otherwise


class ParameterValues(NamedTuple):
    """The values of a program's parameters, for M series."""

    numbers: Floats  # (parameters, M). For a parameter that has tables, the row of each series
    tables: dict[str, tuple[Floats, ...]]
    start: Floats | None  # (M, phases): the long-run law of the processes' phases, if there are any

    @classmethod
    def of(cls, program: Program, arguments: Mapping[str, Any], count: int) -> "ParameterValues":
        """From a kernel's arguments. A law or profile may also be one array, for all series."""
        numbers, tables, start = np.empty((len(program.parameters), count)), {}, None
        for row, (name, kind) in zip(numbers, program.parameters.items(), strict=True):
            value = arguments[name]
            if isinstance(value, Process):
                row[...], tables[name] = np.arange(count), _tables_of(value, count)
                phases = for_each(value.stationary().astype(np.float64), count)
                start = phases if start is None else start[:, :, None] * phases[:, None]
                start = start.reshape(count, -1)
            elif isinstance(value, Laws):
                row[...], tables[name] = value.row, (np.ascontiguousarray(value.table),)
            elif kind in TABLE_DIMENSIONS:
                row[...], tables[name] = 0, (value[None],)
            else:
                row[...] = value
        return cls(numbers, tables, start)

    def of_series(self, program: Program, series: int) -> list[Any]:
        """The arguments that the functions take after the state."""
        point = []
        for (name, kind), number in zip(
            program.parameters.items(), self.numbers[:, series], strict=True
        ):
            rows = [table[int(number)] for table in self.tables.get(name, ())]
            point.append(rows[0] if kind == Floats else kind(*rows or [number]))
        return point


def _tables_of(process: Process, count: int) -> tuple[Floats, ...]:
    laws = np.zeros((count, len(process.laws), max(law.table.shape[1] for law in process.laws)))
    for phase, law in enumerate(process.laws):
        laws[:, phase, : law.table.shape[1]] = law.table[law.row]
    return for_each(process.transitions, count).copy(), laws
