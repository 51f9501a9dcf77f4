"""Compiles a program into one function that fills the solver's table."""

import collections
import inspect
import threading
import warnings
from collections.abc import Callable, Collection
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, cast

import numba
import numpy as np

from queuesweep.kernels.fingerprint import source_hash
from queuesweep.kernels.machinery.jit import cache
from queuesweep.kernels.machinery.jit.steps import digest_of
from queuesweep.kernels.machinery.jit.tiers import users_choice
from queuesweep.kernels.solvers.chains.compiler import PLACE, Pipeline
from queuesweep.kernels.solvers.chains.program import TABLE_DIMENSIONS, Call, PhaseLaws, Program
from queuesweep.kernels.solvers.chains.stores import MoveCells, RewardCells

# `cursor` holds the lane of the table and the level to start from, and after an error its place.
# Only numbers of ours are put into this text.
_FILL = """
def fill(
    cells, series, values, tops, columns, cursor, first, levels, width, lanes, down, up{tables}
):
    for slot in range(cursor[0], len(series)):
        cursor[0] = slot
        {parameters}
        tile = slot // lanes
        for n in range(cursor[1], min(first + levels, tops[series[slot]] + 1)):
            cursor[1] = n
            for phase in range({phases}):
                state = (tile * levels + n - first) * {phases} + phase
                row = state * width * lanes + slot - tile * lanes
                origin = row + (down - n) * {phases} * lanes
                lowest = n - down if n > down else 0
                moves(MoveCells(cells, origin, lanes, {phases}, lowest, n + up), {arguments})
                {measures}
        cursor[1] = first
"""
_MEASURE = """
                if columns[{k}, 0] >= 0:
                    negative = row + columns[{k}, 1] * lanes if columns[{k}, 1] >= 0 else -1
                    place = RewardCells(cells, row + columns[{k}, 0] * lanes, negative)
                    measure_{k}(place, {arguments})
"""
_ARGUMENT_TYPES = "i8, i8[::1], f8[:, ::1], i8[::1], i8[:, ::1], i8[::1]" + ", i8" * 6
# Numba lets nothing else be called `range`, so its stand-in is renamed.
_ALIASES = {"range": "_queuesweep_range"}
_MOST_KEPT = 256
_FILLERS: dict[str, Callable[..., None]] = {}
_LOCK = threading.Lock()
# Compiling a statement takes about as long as Python does for so many cells.
_MOST_CELLS_BY_PYTHON, _MOST_SECONDS = 200_000, 1.0
seconds_by_python: dict[str, float] = collections.defaultdict(float)  # by digest


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.integer | np.floating | np.bool_)


def _array(items: Any) -> Any:
    """Whole numbers past 64 bits, such as a table of factorials, become doubles."""
    array = np.array(items)
    return array.astype(np.float64) if array.dtype.kind in "Ou" else array


def _renamed(code: CodeType) -> CodeType:
    return code.replace(
        co_names=tuple(_ALIASES.get(name, name) for name in code.co_names),
        co_consts=tuple(_renamed(c) if isinstance(c, CodeType) else c for c in code.co_consts),
    )


class _Translator:
    """Turns the values that functions refer to into those that Numba takes as constants."""

    def __init__(self, copies: Collection[FunctionType], suffix: str) -> None:
        self.copies, self.suffix = copies, suffix
        self.functions: dict[FunctionType, Any] = {}

    def value(self, value: Any) -> Any:
        if isinstance(value, FunctionType) and value in self.copies:
            return self.functions.get(value) or self.function(value)
        if isinstance(value, int) and abs(value) >= 2**63:
            return float(value)
        if isinstance(value, SimpleNamespace):
            module = ModuleType("constants")
            vars(module).update(self.scope(vars(value)))
            return module
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            if value and all(map(_is_number, value.values())):
                fields = [(key, type(item)) for key, item in value.items()]
                return np.array(tuple(value.values()), fields)[()]
        elif isinstance(value, range | list) or type(value) is tuple:
            return self.sequence(value)
        return value

    def scope(self, values: dict[str, Any]) -> dict[str, Any]:
        return {_ALIASES.get(name, name): self.value(item) for name, item in values.items()}

    def sequence(self, items: Any) -> Any:
        """Numba can index, and loop over, only a sequence whose items have one type."""
        if all(map(_is_number, items)):
            return _array(items)
        if all(isinstance(row, list | tuple) and all(map(_is_number, row)) for row in items):
            (kinds, *others) = {tuple(map(type, row)) for row in items}
            if not others and len(set(kinds)) > 1:  # such as pairs of a size and a chance
                return tuple(row if isinstance(row, tuple) else tuple(row) for row in items)
            if all(len(other) == len(kinds) for other in others):
                return _array(items)
            common = _array([number for row in items for number in row]).dtype
            return tuple(np.array(row, common) for row in items)
        return tuple(map(self.value, items))

    def function(self, frozen: FunctionType, *, writes: bool = False) -> Any:
        cells = tuple(CellType() for _ in frozen.__closure__ or ())
        copy: Any = FunctionType(_renamed(frozen.__code__), {"__name__": __name__}, closure=cells)
        copy.__qualname__ += self.suffix
        if writes:
            given = inspect.signature(copy)
            place = inspect.Parameter(PLACE, inspect.Parameter.POSITIONAL_ONLY)
            copy.__signature__ = given.replace(parameters=[place, *given.parameters.values()])
        else:
            copy.__defaults__ = tuple(map(self.value, frozen.__defaults__ or ()))
        compiled = numba.njit(
            pipeline_class=Pipeline,
            boundscheck=True,
            forceinline=writes or bool(self.suffix),
            no_cpython_wrapper=True,
            no_cfunc_wrapper=True,
        )(copy)
        if not writes:
            self.functions[frozen] = compiled
        copy.__globals__.update(self.scope(frozen.__globals__))
        for cell, original in zip(cells, frozen.__closure__ or (), strict=True):
            cell.cell_contents = self.value(original.cell_contents)
        return compiled


def _value_of(k: int, kind: Any) -> str:
    """The text that gives parameter k its value, as `ParameterValues.of_series` does."""
    number = f"values[{k}, series[slot]]"
    if kind is PhaseLaws:
        return f"PhaseLaws(t{k}_0[int({number})], t{k}_1[int({number})])"
    return f"t{k}_0[int({number})]" if kind in TABLE_DIMENSIONS else f"{kind.__name__}({number})"


def _file_name(program: Program) -> str:
    return f"models.{program.name}-{digest_of(program.digest, source_hash())}"


def _compiled(program: Program) -> Callable[..., None]:
    # Code cached by different processes is linked by name, so unlike programs need unlike names.
    suffix = f"_{digest_of(_file_name(program))}" * program.is_built_in
    translator = _Translator(program.files, suffix)
    constants = {f"c{k}": translator.value(value) for k, value in enumerate(program.constants)}
    names = ["n", "phase", *(f"p{k}" for k in range(len(program.parameters))), *constants]

    def arguments(call: Call) -> str:
        return ", ".join(names[place] for place in call.arguments)

    scope = {"__name__": __name__, "MoveCells": MoveCells, "RewardCells": RewardCells}
    scope |= {"PhaseLaws": PhaseLaws, **constants}
    scope["moves"] = translator.function(program.moves.function, writes=True)
    for k, call in enumerate(program.measures.values()):
        scope[f"measure_{k}"] = translator.function(call.function, writes=True)
    kinds = program.parameters.values()
    tables = {
        f"t{k}_{part}": f"f8[{':, ' * (dimensions - 1)}::1]"
        for k, kind in enumerate(kinds)
        for part, dimensions in enumerate(TABLE_DIMENSIONS.get(kind, ()))
    }
    signature = f"void({', '.join([_ARGUMENT_TYPES, *tables.values()])})"
    text = _FILL.format(
        tables="".join(f", {name}" for name in tables),
        parameters="; ".join(f"p{k} = {_value_of(k, kind)}" for k, kind in enumerate(kinds)),
        phases=program.phases,
        arguments=arguments(program.moves),
        measures="".join(
            _MEASURE.format(k=k, arguments=arguments(call))
            for k, call in enumerate(program.measures.values())
        ),
    )
    exec(compile(text, "<filler>", "exec"), scope)
    fill = cast(FunctionType, scope["fill"])
    if getattr(numba.config, "DISABLE_JIT", False):
        return fill
    fill.__qualname__ += suffix
    filler = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True)(fill)
    with warnings.catch_warnings(action="ignore", category=numba.NumbaWarning):
        if program.is_built_in:
            kinds = numba.core.sigutils.normalize_signature(signature)[0]
            cache.provide(_file_name(program), program.name, filler, kinds, filler.compile)
        else:
            filler.compile(signature)
    filler.disable_compile()
    return cast(Callable[..., None], filler)


def seconds_allowed_to_python(program: Program, cells: int) -> float:
    """The `seconds_by_python` from which so many cells go to the filler, for the same bits."""
    if not program.is_built_in:
        return 0.0
    if choice := users_choice():
        return 0.0 if choice == "always" else np.inf
    is_large = cells > _MOST_CELLS_BY_PYTHON
    if is_large or program.digest in _FILLERS or cache.holds(_file_name(program)):
        return 0.0
    return _MOST_SECONDS


def filler_of(program: Program) -> Callable[..., None]:
    """Compiled once in a process, however many copies of the program reach it."""
    with _LOCK:
        if program.digest not in _FILLERS:
            if len(_FILLERS) >= _MOST_KEPT:
                del _FILLERS[next(iter(_FILLERS))]
            _FILLERS[program.digest] = _compiled(program)
        return _FILLERS[program.digest]
