"""The bridge from functions that write LLVM instructions to functions that kernels call."""

import inspect
import typing
from collections.abc import Callable
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

from numba import extending, types
from numba.core.typing.templates import AbstractTemplate, infer_global

from queuesweep.kernels.machinery.arrays import Floats, Integers, Statuses
from queuesweep.kernels.machinery.simd.emitter import Emitter
from queuesweep.kernels.machinery.simd.interpreted import Rule, operation
from queuesweep.kernels.machinery.simd.types import (
    LANE_STRIP,
    LANES,
    MASK,
    TILE,
    WIDE,
    WIDE_STRIP,
    Lanes,
    Mask,
    Number,
    Real,
    Strip,
    Tile,
    Wide,
)

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_NUMBA_TYPES: dict[Any, Any] = {
    Lanes: LANES,
    Real: LANES,
    Wide: WIDE,
    Wide | Real: WIDE,
    Mask: MASK,
    Tile: TILE,
    Strip[Lanes]: LANE_STRIP,
    Strip[Wide]: WIDE_STRIP,
    int: types.int64,
    float: types.float64,
    bool: types.boolean,
    type(None): types.none,
}


def _wanted(known: dict[Any, Any], hint: Any, given: Any) -> Any:
    if hint is object:
        return WIDE if given is WIDE else LANES
    return known[hint]


def primitive(
    generate: Callable[Concatenate[Emitter, Arguments], Result],
) -> Callable[Arguments, Result]:
    """Make a function that kernels can call from one that writes its LLVM instructions.

    `generate` takes an `Emitter` and then LLVM values; its annotations give their Numba types.
    Every `Number` is wide if any is given so, and an `object` is a `Number` on its own.
    """
    hints = typing.get_type_hints(generate)
    parameters = list(inspect.signature(generate).parameters)[1:]
    arrays = (Floats, Integers, Statuses)

    def rule(given: tuple[Any, ...]) -> Any:
        known = _NUMBA_TYPES | {Number: LANES, Strip[Number]: LANE_STRIP}
        if (Number, WIDE) in zip(map(hints.get, parameters), given, strict=True):
            known |= {Number: WIDE, Strip[Number]: WIDE_STRIP}
        kinds = [
            kind if hints[parameter] in arrays else _wanted(known, hints[parameter], kind)
            for parameter, kind in zip(parameters, given, strict=True)
        ]
        if any(isinstance(kind, types.Array) and kind.layout != "C" for kind in kinds):
            return None
        return known[hints["return"]](*kinds), generate

    function = operation(rule, len(parameters))
    for attribute in ("__module__", "__name__", "__qualname__", "__doc__"):
        setattr(function, attribute, getattr(generate, attribute))
    teach(function, rule)
    return function


def teach(function: Any, rule: Rule, *leading: Any) -> None:
    """Has Numba compile calls of `function` by a rule, where the arguments start with `leading`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        arguments = [
            context.make_array(kind)(context, builder, value)
            if isinstance(kind, types.Array)
            else value
            for kind, value in zip(signature.args, values, strict=True)
        ]
        result = cast(Any, rule(signature.args))[1](Emitter(builder), *arguments)
        return context.get_dummy_value() if result is None else result

    class Typing(AbstractTemplate):  # type: ignore[misc]
        key = function

        def generic(self, given: Any, _keywords: Any) -> Any:
            found = rule(given)
            return found and found[0]

    infer_global(function, types.Function(Typing))
    extending.lower_builtin(function, *leading, types.VarArg(types.Any))(lower)


@primitive
def keep_loops_rolled(emit: Emitter) -> None:
    """Asks LLVM not to unroll, in the calling function, loops whose length it does not know.

    They are many and short in these kernels, so the set-up would outweigh the work. It also leaves
    them free to be unrolled in full later, in a caller that makes their length a constant.
    """
    emit.builder.function.attributes.add("optsize")
