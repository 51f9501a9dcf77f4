"""Python's operators on vectors. Importing this module teaches them to Numba."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

from numba import extending, types
from numba.core.typing.templates import AbstractTemplate, infer_global

from queuesweep.kernels.simd.emitter import Emitter, Value
from queuesweep.kernels.simd.types import (
    LANE_STRIP,
    LANES,
    MASK,
    WIDE,
    WIDE_STRIP,
    Lanes,
    VectorType,
    Wide,
)

Number = TypeVar("Number", Lanes, Wide)


def multiply_add(a: Number, b: Number, c: Number) -> Number:
    """a * b + c, for code that serves both kinds of number."""
    return a * b + c


# (operator, type of its first operand) -> (signature, writer of instructions)
_RULES: dict[tuple[Any, Any], tuple[Any, Callable[..., Value]]] = {}


def _rule(names: str, signature: Any, write: Callable[..., Value]) -> None:
    for name in names.split():
        _RULES[getattr(operator, name), signature.args[0]] = signature, write


def _instruction(name: str, *leading: str) -> Callable[..., Value]:
    return lambda emit, *values: getattr(emit.builder, name)(*leading, *values)


def _load(emit: Emitter, strip: Value, position: Value) -> Value:
    return emit.builder.load(emit.builder.gep(strip, [position]), align=8)


def _store(emit: Emitter, strip: Value, position: Value, value: Value) -> None:
    emit.builder.store(value, emit.builder.gep(strip, [position]), align=8)


for _name, _code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _rule(f"{_name} i{_name}", LANES(LANES, LANES), _instruction(_code))
for _name, _code in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _rule(_name, MASK(LANES, LANES), _instruction("fcmp_ordered", _code))
_rule("add iadd", WIDE(WIDE, WIDE), Emitter.wide_sum)
_rule("mul imul", WIDE(WIDE, WIDE), Emitter.wide_product)
_rule("truediv itruediv", WIDE(WIDE, WIDE), Emitter.wide_quotient)
_rule("and_ iand", MASK(MASK, MASK), _instruction("and_"))
_rule("or_ ior", MASK(MASK, MASK), _instruction("or_"))
_rule("invert", MASK(MASK), _instruction("not_"))
_RULES[multiply_add, LANES] = (
    LANES(LANES, LANES, LANES),
    lambda emit, *abc: emit.call("fmuladd", *abc),
)
_RULES[multiply_add, WIDE] = (
    WIDE(WIDE, WIDE, WIDE),
    lambda emit, a, b, c: emit.wide_sum(emit.wide_product(a, b), c),
)
for _strip, _item in ((LANE_STRIP, LANES), (WIDE_STRIP, WIDE)):
    _rule("getitem", _item(_strip, types.int64), _load)
    _rule("setitem", types.none(_strip, types.int64, _item), _store)


def _register(function: Any) -> None:
    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, given: Any, _keywords: Any) -> Any:
            for kind in (LANE_STRIP, WIDE_STRIP, WIDE, LANES, MASK):
                if kind in given and (function, kind) in _RULES:
                    return _RULES[function, kind][0]
            return None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        result = _RULES[function, signature.args[0]][1](Emitter(builder), *values)
        return context.get_dummy_value() if result is None else result

    infer_global(function)(Typing)
    extending.lower_builtin(function, VectorType, types.VarArg(types.Any))(lower)


for _function in {function for function, _ in _RULES}:
    _register(_function)


def _convert(context: Any, builder: Any, source: Any, target: Any, value: Value) -> Value:
    emit = Emitter(builder)
    if target is MASK:
        return emit.splat(value)
    if source is not LANES:
        value = emit.splat(context.cast(builder, value, source, types.float64))
    return emit.widen(value) if target is WIDE else value


for _source in (types.Integer, types.Float, types.Boolean, VectorType):
    extending.lower_cast(_source, VectorType)(_convert)
