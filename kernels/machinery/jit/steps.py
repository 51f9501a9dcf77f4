"""A function of a kernel in its two forms, and a digest of all that its machine code rests on."""

import functools
import hashlib
import operator
import re
import types
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba import extending

from queuesweep.kernels.machinery.jit import time_limit
from queuesweep.kernels.machinery.jit.pipeline import KernelCompiler

PACKAGE = "queuesweep.kernels"
# Kernels allocate nothing, so reference counting (`_nrt`) would only cost time in inner loops.
_SAVINGS = {"_nrt": False, "no_cfunc_wrapper": True}


class Step:
    """Python calls the interpreted form, and Numba sees the compiled one."""

    checked_range = staticmethod(time_limit.checked_range)

    def __init__(self, function: Any, *, inlined: bool) -> None:
        functools.update_wrapper(self, function)
        self.function, self.inlined = function, inlined

    # As a property, this puts no Python frame between a caller and the step.
    __call__: Any = property(operator.attrgetter("interpreted"))

    @functools.cached_property
    def interpreted(self) -> Callable[..., Any]:
        return self._copy(self.function.__globals__ | {"range": self.checked_range})

    @functools.cached_property
    def callee(self) -> Any:
        callee = self.jitted(no_cpython_wrapper=True, forceinline=self.inlined)
        # Numba would compile it again for each constant argument, which inlining folds in anyway.
        if self.inlined and (template := getattr(callee, "get_call_template", None)):
            callee.get_call_template = lambda kinds, named: template(
                tuple(map(numba.types.unliteral, kinds)), named
            )
        return callee

    @property
    def digest(self) -> str:
        return self._survey[0]

    @property
    def lines(self) -> int:
        """The lines of code in this step and in all that it reaches."""
        return self._survey[1]

    @functools.cached_property
    def _survey(self) -> tuple[str, int]:
        seen: dict[Any, int] = {}
        digest = digest_of(_compiler_sources(), _described(self, (), seen))
        codes = [step.function.__code__ for step in seen if isinstance(step, Step)]
        return digest, sum(len({line for *_, line in code.co_lines()}) for code in codes)

    def jitted(self, **savings: bool) -> Any:
        function = self._copy(self.function.__globals__)
        # Code cached by different processes is linked by name, so unlike closures need unlike ones.
        function.__qualname__ = f"{function.__name__}_{self.digest}"
        known = {name: value for name, value in (_SAVINGS | savings).items() if _is_option(name)}
        return numba.njit(nogil=True, error_model="numpy", pipeline_class=KernelCompiler, **known)(
            function
        )

    def _copy(self, names: dict[str, Any]) -> types.FunctionType:
        source = self.function
        return types.FunctionType(
            source.__code__, names, source.__name__, source.__defaults__, source.__closure__
        )


@extending.typeof_impl.register(Step)  # type: ignore[untyped-decorator]
def _type_of_step(step: Step, _context: Any) -> Any:
    return numba.typeof(step.callee)


def _is_option(name: str) -> bool:
    """Numba does not promise to keep these, and kernels are only slower without them."""
    try:
        return hasattr(numba.core.cpu.CPUTargetOptions, name)
    except AttributeError:
        return False


def digest_of(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


@functools.cache
def _sources() -> list[bytes]:
    paths = sorted(Path(__file__).parents[2].rglob("*.py"))
    return [path.read_bytes().replace(b"\r\n", b"\n") for path in paths]


@functools.cache
def _compiler_sources() -> str:
    """The files that can teach Numba something, as its operators on vectors."""
    teaches = re.compile(rb"^ *(from|import) (numba|llvmlite|\S+simd\.(emitter|primitive))", re.M)
    return digest_of(*filter(teaches.search, _sources()))


def _codes(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _codes(constant)


def _described(value: Any, names: tuple[str, ...], seen: dict[Any, int]) -> Any:
    """What Numba would make of a value, in terms that are the same in every process.

    `names` are those that the code at hand mentions, and so might look up in a module.
    """
    if isinstance(value, Step | types.FunctionType | types.ModuleType):
        mark = (value, names) if isinstance(value, types.ModuleType) else value
        if mark in seen:
            return seen[mark]
        seen[mark] = len(seen)
    match value:
        case None | bool() | int() | float() | complex() | str() | bytes() | np.dtype():
            return repr(value)
        case np.ndarray() | np.generic():
            return str(value.dtype), value.shape, digest_of(value.tobytes())
        case tuple():
            return _described(type(value), (), seen), [_described(v, names, seen) for v in value]
        case frozenset():
            return sorted(map(repr, value))
        case type() if hasattr(value, "_fields"):
            fields = value._fields, tuple(value._field_defaults.items())  # type: ignore[attr-defined]
            return value.__module__, value.__qualname__, _described(fields, (), seen)
        case types.CodeType():
            constants = _described(value.co_consts, (), seen)
            return value.co_code, value.co_names, value.co_varnames, value.co_argcount, constants
        case Step():
            return value.inlined, _described_function(value.function, seen)
        case types.ModuleType() if value.__name__.startswith(PACKAGE):
            return _looked_up(vars(value), names, seen)
        case types.ModuleType():
            return value.__name__
    home, name = getattr(value, "__module__", None) or "", getattr(value, "__name__", None)
    if name and (not home.startswith(PACKAGE) or home.startswith(f"{PACKAGE}.machinery.simd")):
        return home, name
    # Something of ours that is none of the above might rest on any source.
    inside = _described_function(value, seen) if isinstance(value, types.FunctionType) else name
    return inside or repr(value), digest_of(*_sources())


def _looked_up(space: dict[str, Any], names: tuple[str, ...], seen: dict[Any, int]) -> Any:
    return [(name, _described(space[name], names, seen)) for name in names if name in space]


def _described_function(function: Any, seen: dict[Any, int]) -> Any:
    names = tuple(sorted({name for code in _codes(function.__code__) for name in code.co_names}))
    cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
    own = _described((function.__code__, function.__defaults__, cells), names, seen)
    return own, _looked_up(function.__globals__, names, seen)


def described_type(kind: Any) -> Any:
    """Numba's name for a named tuple leaves out its fields."""
    if not isinstance(kind, numba.types.BaseTuple):
        return str(kind)
    fields = _described(getattr(kind, "instance_class", None), (), {})
    return fields, [described_type(item) for item in kind]
