"""Writes the LLVM instructions behind vector arithmetic.

A wide number is a pair (mantissa in [1, 2), exponent); zero is (0, `ZERO_EXPONENT`).
"""

import re
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba.core import cgutils

from queuesweep.kernels.machinery.jit.target import can_fuse
from queuesweep.kernels.machinery.simd.types import PAIR, REAL, WHOLE, WIDE, WIDTH, VectorType

Value = Any
ZERO_EXPONENT = -(2**60)
_BIAS, _FRACTION_BITS = 1023, 52


def reals(value: float) -> Value:
    return ir.Constant(REAL, [float(value)] * WIDTH)


def wholes(value: int) -> Value:
    return ir.Constant(WHOLE, [value] * WIDTH)


def index(value: int) -> Value:
    return ir.Constant(ir.IntType(64), value)


class Emitter:
    def __init__(self, builder: Any) -> None:
        self.builder = builder
        # Which tile of a gang is at hand, and of how many. Compiled code takes tiles singly: see
        # `jit.gangs`.
        self.member: Value = index(0)
        self.count: Value = index(1)
        self.spacing: Value = index(1)  # of the items of the strip at hand

    def strip_at(self, memory: Value, kind: ir.Type) -> Value:
        """The strips of a gang are interleaved, so that an operation reads one run of memory."""
        self.spacing = self.count
        return self.builder.gep(self.builder.bitcast(memory, kind.as_pointer()), [self.member])

    def item_of(self, strip: Value, position: Value) -> Value:
        return self.builder.gep(strip, [self.builder.mul(position, self.spacing)])

    def run_of(self, strip: Value, start: Value) -> Value:
        """The address of `WIDTH` of a strip's items, side by side."""
        return self.item_of(strip, start)

    def own_start(self, start: Value, _stop: Value) -> Value:
        """The first series of this tile, from that of its gang."""
        return start

    def over_gang(self, value: Value, _combine: Callable[[Value, Value], Value]) -> Value:
        """Combines a value of this tile with those of the tiles before it."""
        return value

    def call(self, name: str, *values: Value) -> Value:
        kind = ir.FunctionType(REAL, [REAL] * len(values))
        name = f"llvm.{name}.v{WIDTH}f64"
        return self.builder.call(
            cgutils.get_or_insert_function(self.builder.module, kind, name), values
        )

    def fma(self, a: Value, b: Value, c: Value) -> Value:
        """Not LLVM's `fmuladd`, whose rounding depends on what the optimiser knows of a and b."""
        if can_fuse():
            return self.call("fma", a, b, c)
        return self.builder.fadd(self.builder.fmul(a, b), c)

    def converted(self, value: Value, target: VectorType) -> Value:
        """A truth value, a double or `Lanes`, as a type that accepts it."""
        if not isinstance(value.type, ir.VectorType):
            value = self.splat(value)
        return self.widen(value) if target is WIDE else value

    def stack(self, kind: ir.Type, length: int) -> Value:
        with self.builder.goto_entry_block():
            memory = self.builder.alloca(ir.ArrayType(kind, length))
        return self.builder.bitcast(memory, kind.as_pointer())

    def outlined(self, write: Callable[..., Value], result: Value, *values: Value) -> Value:
        """Calls a function whose body `write` generates, once per module.

        Inlined, its address arithmetic would be hoisted into paths that never need it.
        """
        kinds = [value.type for value in values]
        name = ".".join(
            ["queuesweep", write.__name__, *(re.sub(r"\W", "", str(kind)) for kind in kinds)]
        )
        function = cgutils.get_or_insert_function(
            self.builder.module, ir.FunctionType(result, kinds), name
        )
        if function.is_declaration:
            function.linkage = "linkonce_odr"
            function.attributes.add("noinline")
            inner = Emitter(ir.IRBuilder(function.append_basic_block()))
            returned = write(inner, *function.args)
            inner.builder.ret_void() if returned is None else inner.builder.ret(returned)
        return self.builder.call(function, values)

    def prefetch(self, address: Value) -> None:
        """For writing. The processor alone cannot follow a stream per lane and measure."""
        hints = [ir.Constant(ir.IntType(32), hint) for hint in (1, 3, 1)]
        pointer = self.builder.bitcast(address, ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, *(hint.type for hint in hints)])
        self.builder.call(
            cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0"),
            [pointer, *hints],
        )

    def shuffle(self, first: Value, second: Value, picks: list[int]) -> Value:
        picked = ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), picks)
        return self.builder.shuffle_vector(first, second, picked)

    def vector(self, items: list[Value]) -> Value:
        vector = ir.Constant(ir.VectorType(items[0].type, WIDTH), ir.Undefined)
        for lane, item in enumerate(items):
            vector = self.builder.insert_element(vector, item, index(lane))
        return vector

    def splat(self, scalar: Value) -> Value:
        first = self.vector([scalar])
        return self.shuffle(first, first, [0] * WIDTH)

    def items(self, vector: Value) -> list[Value]:
        return [self.builder.extract_element(vector, index(lane)) for lane in range(WIDTH)]

    def count_is(self, comparison: str, mask: Value, bits: int) -> Value:
        packed = self.builder.bitcast(mask, ir.IntType(WIDTH))
        return self.builder.icmp_unsigned(comparison, packed, packed.type(bits))

    def larger(self, a: Value, b: Value) -> Value:
        return self.builder.select(self.builder.icmp_signed(">", a, b), a, b)

    def smaller(self, a: Value, b: Value) -> Value:
        return self.builder.select(self.builder.icmp_signed("<", a, b), a, b)

    def exponent(self, value: Value) -> Value:
        """floor(log2(value)) of a normal, non-negative double."""
        field = self.builder.lshr(self.builder.bitcast(value, WHOLE), wholes(_FRACTION_BITS))
        return self.builder.sub(self.builder.and_(field, wholes(0x7FF)), wholes(_BIAS))

    def power_of_two(self, exponent: Value) -> Value:
        """2**exponent for an exponent up to 1024; 0 where it would be subnormal."""
        field = self.larger(self.builder.add(exponent, wholes(_BIAS)), wholes(0))
        return self.builder.bitcast(self.builder.shl(field, wholes(_FRACTION_BITS)), REAL)

    def parts(self, wide: Value) -> tuple[Value, Value]:
        return self.builder.extract_value(wide, 0), self.builder.extract_value(wide, 1)

    def pair(self, mantissa: Value, exponent: Value) -> Value:
        wide = self.builder.insert_value(ir.Constant(PAIR, ir.Undefined), mantissa, 0)
        return self.builder.insert_value(wide, exponent, 1)

    def normalise(self, value: Value, exponent: Value) -> Value:
        builder = self.builder
        fraction = builder.and_(builder.bitcast(value, WHOLE), wholes(2**_FRACTION_BITS - 1))
        mantissa = builder.bitcast(builder.or_(fraction, wholes(_BIAS << _FRACTION_BITS)), REAL)
        positive = builder.fcmp_ordered(">", value, reals(0))
        exponent = builder.add(exponent, self.exponent(value))
        return self.pair(
            builder.select(positive, mantissa, reals(0)),
            builder.select(positive, exponent, wholes(ZERO_EXPONENT)),
        )

    def widen(self, value: Value) -> Value:
        tiny = self.builder.fcmp_ordered("<", value, reals(1))
        lifted = self.builder.fmul(value, self.builder.select(tiny, reals(2.0**64), reals(1)))
        return self.normalise(lifted, self.builder.select(tiny, wholes(-64), wholes(0)))

    def wide_sum(self, a: Value, b: Value) -> Value:
        builder = self.builder
        top = self.larger(self.parts(a)[1], self.parts(b)[1])
        aligned = [
            builder.fmul(mantissa, self.power_of_two(builder.sub(exponent, top)))
            for mantissa, exponent in (self.parts(a), self.parts(b))
        ]
        return self.normalise(builder.fadd(*aligned), top)

    def wide_product(self, a: Value, b: Value) -> Value:
        (ma, ea), (mb, eb) = self.parts(a), self.parts(b)
        return self.normalise(self.builder.fmul(ma, mb), self.builder.add(ea, eb))

    def wide_quotient(self, a: Value, b: Value) -> Value:
        """a / b, or 0 where b is 0."""
        (ma, ea), (mb, eb) = self.parts(a), self.parts(b)
        defined = self.builder.fcmp_ordered(">", mb, reals(0))
        quotient = self.builder.select(defined, self.builder.fdiv(ma, mb), reals(0))
        return self.normalise(quotient, self.builder.sub(ea, eb))
