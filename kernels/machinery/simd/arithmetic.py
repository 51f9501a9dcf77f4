"""Functions of vectors, lane by lane."""

from typing import Any, Protocol, TypeVar, cast, overload

from llvmlite import ir

from queuesweep.kernels.machinery.simd.emitter import Emitter, Value, reals, wholes
from queuesweep.kernels.machinery.simd.primitive import primitive, teach
from queuesweep.kernels.machinery.simd.types import (
    MASK,
    PAIR,
    REAL,
    WHOLE,
    WIDTH,
    Lanes,
    Mask,
    Number,
    Real,
    Wide,
)

Fields = TypeVar("Fields", bound=tuple[Any, ...])


@primitive
def lanes(emit: Emitter, value: Real) -> Lanes:
    """A number in every lane."""
    return cast(Lanes, value)


@primitive
def wide(emit: Emitter, value: Wide | Real) -> Wide:
    return cast(Wide, value)


@primitive
def fma(emit: Emitter, a: Real, b: Real, c: Real) -> Lanes:
    """a * b + c, fused where the processor can."""
    return cast(Lanes, emit.fma(a, b, c))


@primitive
def floor(emit: Emitter, value: Real) -> Lanes:
    return cast(Lanes, emit.call("floor", value))


@primitive
def absolute(emit: Emitter, value: Real) -> Lanes:
    return cast(Lanes, emit.call("fabs", value))


class _Where(Protocol):
    @overload
    def __call__(self, mask: Mask, yes: Real, no: Real, /) -> Lanes: ...  # type: ignore[overload-overlap]
    @overload
    def __call__(self, mask: Mask, yes: Wide | Real, no: Wide | Real, /) -> Wide: ...


def _select(emit: Emitter, mask: Value, yes: Value, no: Value) -> Value:
    """Chooses lane by lane, between two vectors or between all the vectors of two structures."""
    builder = emit.builder
    if isinstance(yes.type, ir.VectorType):
        return builder.select(mask, yes, no)
    for field in range(len(yes.type)):
        pair = builder.extract_value(yes, field), builder.extract_value(no, field)
        yes = builder.insert_value(yes, _select(emit, mask, *pair), field)
    return yes


def _where(emit: Emitter, mask: Mask, yes: Number, no: Number) -> Number:
    return _select(emit, mask, yes, no)


where: _Where = primitive(_where)


def where_fields(mask: Mask, yes: Fields, no: Fields) -> Fields:
    """`where` for each field of two named tuples, which may hold other such tuples."""
    fields = (
        where_fields(mask, a, b) if isinstance(a, tuple) else where(mask, a, b)
        for a, b in zip(yes, no, strict=True)
    )
    return type(yes)(*fields)


teach(where_fields, lambda given: (given[1](MASK, given[1], given[1]), _select))


def _extreme(emit: Emitter, comparison: str, a: Value, b: Value) -> Value:
    return emit.builder.select(emit.builder.fcmp_ordered(comparison, a, b), a, b)


@primitive
def maximum(emit: Emitter, a: Real, b: Real) -> Lanes:
    return cast(Lanes, _extreme(emit, ">", a, b))


@primitive
def minimum(emit: Emitter, a: Real, b: Real) -> Lanes:
    return cast(Lanes, _extreme(emit, "<", a, b))


def _across(emit: Emitter, comparison: str, value: Value) -> Value:
    value = emit.over_gang(value, lambda a, b: _extreme(emit, comparison, a, b))
    distance = WIDTH // 2
    while distance:
        swapped = emit.shuffle(value, value, [lane ^ distance for lane in range(WIDTH)])
        value = _extreme(emit, comparison, value, swapped)
        distance //= 2
    return emit.items(value)[0]


@primitive
def highest(emit: Emitter, value: Real) -> float:
    """The largest value in any lane."""
    return cast(float, _across(emit, ">", value))


@primitive
def lowest(emit: Emitter, value: Real) -> float:
    return cast(float, _across(emit, "<", value))


@primitive
def any_lane(emit: Emitter, mask: Mask) -> bool:
    return cast(bool, emit.over_gang(emit.count_is("!=", mask, 0), emit.builder.or_))


@primitive
def is_zero(emit: Emitter, value: Number) -> Mask:
    digits = emit.parts(value)[0] if value.type == PAIR else value
    return cast(Mask, emit.builder.fcmp_ordered("==", digits, reals(0)))


def _narrowed(emit: Emitter, value: Value) -> Value:
    if value.type != PAIR:
        return value
    fraction, exponent = emit.parts(value)
    return emit.builder.fmul(fraction, emit.power_of_two(emit.smaller(exponent, wholes(1024))))


@primitive
def narrow(emit: Emitter, value: Number) -> Lanes:
    """The nearest double. A wide number gives 0 for a subnormal, which is slow to compute with."""
    return cast(Lanes, _narrowed(emit, value))


@primitive
def like(emit: Emitter, example: Number, value: object) -> Number:
    """A float, `Lanes` or `Wide` as the same kind of number as the example."""
    if example.type != PAIR:
        return _narrowed(emit, value)
    return value if cast(Value, value).type == PAIR else emit.widen(value)


@primitive
def is_wide(emit: Emitter, value: Number) -> bool:
    """A constant, so it costs nothing; but both branches must suit both kinds of number."""
    return cast(bool, ir.Constant(ir.IntType(1), 1 if value.type == PAIR else 0))


@primitive
def mantissa(emit: Emitter, value: Wide) -> Lanes:
    return cast(Lanes, emit.parts(value)[0])


@primitive
def exponent(emit: Emitter, value: Wide | Real) -> Lanes:
    """floor(log2(value)); hugely negative for 0."""
    return cast(Lanes, emit.builder.sitofp(emit.parts(value)[1], REAL))


@primitive
def shifted(emit: Emitter, value: Wide | Real, bits: Real) -> Wide:
    """value * 2**bits, for a whole number of bits."""
    fraction, power = emit.parts(value)
    power = emit.builder.add(power, emit.builder.fptosi(bits, WHOLE))
    return cast(Wide, emit.normalise(fraction, power))


@primitive
def inverse_scale(emit: Emitter, value: Real) -> Lanes:
    """The power of two that takes a positive, normal double into [1, 2)."""
    return cast(Lanes, emit.power_of_two(emit.builder.neg(emit.exponent(value))))
