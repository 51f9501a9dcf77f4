"""Python's operators on vectors. Importing this module teaches them to Numba and to `Boxed`."""

import functools
import operator
from collections.abc import Callable
from typing import Any

from numba import extending, types

from queuesweep.kernels.machinery.simd.emitter import Emitter, Value
from queuesweep.kernels.machinery.simd.interpreted import Boxed, operation
from queuesweep.kernels.machinery.simd.primitive import teach
from queuesweep.kernels.machinery.simd.types import (
    LANE_STRIP,
    LANES,
    MASK,
    WIDE,
    WIDE_STRIP,
    Number,
    VectorType,
)


def multiply_add(a: Number, b: Number, c: Number) -> Number:
    """a * b + c, for code that serves both kinds of number."""
    return _multiply_add(a, b, c)


# (operator, type of its first operand) -> (signature, writer of instructions)
_RULES: dict[tuple[Any, Any], tuple[Any, Callable[..., Value]]] = {}


def _rule(names: str, signature: Any, write: Callable[..., Value]) -> None:
    for name in names.split():
        _RULES[getattr(operator, name), signature.args[0]] = signature, write


def _instruction(name: str, *leading: str) -> Callable[..., Value]:
    return lambda emit, *values: getattr(emit.builder, name)(*leading, *values)


def _load(emit: Emitter, strip: Value, position: Value) -> Value:
    return emit.builder.load(emit.item_of(strip, position), align=8)


def _store(emit: Emitter, strip: Value, position: Value, value: Value) -> None:
    emit.builder.store(value, emit.item_of(strip, position), align=8)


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
_RULES[multiply_add, LANES] = LANES(LANES, LANES, LANES), Emitter.fma
_RULES[multiply_add, WIDE] = (
    WIDE(WIDE, WIDE, WIDE),
    lambda emit, a, b, c: emit.wide_sum(emit.wide_product(a, b), c),
)
for _strip, _item in ((LANE_STRIP, LANES), (WIDE_STRIP, WIDE)):
    _rule("getitem", _item(_strip, types.int64), _load)
    _rule("setitem", types.none(_strip, types.int64, _item), _store)


def _rule_for(function: Any, given: tuple[Any, ...]) -> Any:
    for kind in (LANE_STRIP, WIDE_STRIP, WIDE, LANES, MASK):
        if kind in given and (function, kind) in _RULES:
            return _RULES[function, kind]
    return None


def _reflected(perform: Callable[..., Any]) -> Callable[..., Any]:
    return lambda second, first: perform(first, second)


_COUNTS = {function: len(signature.args) for (function, _), (signature, _) in _RULES.items()}
for _function, _count in _COUNTS.items():
    teach(_function, _own_rule := functools.partial(_rule_for, _function), VectorType)
    _name, _perform = _function.__name__.rstrip("_"), operation(_own_rule, _count)
    if hasattr(operator, f"__{_name}__"):
        setattr(Boxed, f"__{_name}__", _perform)
    if hasattr(int, f"__r{_name}__"):
        setattr(Boxed, f"__r{_name}__", _reflected(_perform))
_multiply_add = operation(functools.partial(_rule_for, multiply_add), 3)


def _convert(context: Any, builder: Any, source: Any, target: Any, value: Value) -> Value:
    if target is not MASK and source is not LANES:
        value = context.cast(builder, value, source, types.float64)
    return Emitter(builder).converted(value, target)


for _source in (types.Integer, types.Float, types.Boolean, VectorType):
    extending.lower_cast(_source, VectorType)(_convert)
