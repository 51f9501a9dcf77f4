"""Where vectors are kept: in C-contiguous arrays of arguments and results, or in scratch memory.

Consecutive series in a single column of an array take one vector move. Anything else goes lane by
lane.
"""

import functools
from typing import cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from queuesweep.kernels.machinery.arrays import Floats, Integers, Statuses
from queuesweep.kernels.machinery.jit.gangs import gang
from queuesweep.kernels.machinery.simd.emitter import Emitter, Value, index
from queuesweep.kernels.machinery.simd.primitive import primitive, teach
from queuesweep.kernels.machinery.simd.types import (
    BITS,
    REAL,
    SERIES,
    STACK_LENGTH,
    WHOLE,
    WIDTH,
    Lanes,
    Mask,
    Number,
    Real,
    Strip,
    Tile,
)

_COUNTING = ir.Constant(WHOLE, list(range(WIDTH)))
_ALL_LANES = ir.Constant(BITS, [1] * WIDTH)
_VOID = ir.VoidType()


def _addresses(emit: Emitter, start: Value, stride: Value, rows: Value) -> list[Value]:
    return [emit.builder.gep(start, [emit.builder.mul(row, stride)]) for row in emit.items(rows)]


def _gather(emit: Emitter, start: Value, stride: Value, rows: Value) -> Value:
    return emit.vector(
        [emit.builder.load(address) for address in _addresses(emit, start, stride, rows)]
    )


def _scatter(
    emit: Emitter, start: Value, stride: Value, rows: Value, mask: Value, values: Value
) -> None:
    builder = emit.builder
    spare = builder.alloca(start.type.pointee)
    for address, chosen, item in zip(
        _addresses(emit, start, stride, rows), emit.items(mask), emit.items(values), strict=True
    ):
        builder.store(item, builder.select(chosen, address, spare))


def _transposed(emit: Emitter, start: Value, stride: Value, rows: Value, columns: Value) -> None:
    builder = emit.builder
    block = [builder.load(builder.gep(columns, [index(k)]), align=8) for k in range(WIDTH)]
    span = 1
    while span < WIDTH:
        low = [lane if not lane & span else WIDTH + lane - span for lane in range(WIDTH)]
        high = [pick + span for pick in low]
        block = [
            emit.shuffle(block[k & ~span], block[k | span], high if k & span else low)
            for k in range(WIDTH)
        ]
        span *= 2
    for address, vector in zip(_addresses(emit, start, stride, rows), block, strict=True):
        builder.store(vector, builder.bitcast(address, REAL.as_pointer()), align=8)
        emit.prefetch(builder.gep(address, [index(3 * WIDTH)]))


class _Column:
    """A tile's entries in one column of an array, counting columns through all later axes."""

    def __init__(self, emit: Emitter, array: Value, series: Value, column: Value) -> None:
        self.emit, builder = emit, emit.builder
        self.length, *later = cgutils.unpack_tuple(builder, array.shape)
        self.stride = functools.reduce(builder.mul, later, index(1))
        self.start = builder.gep(array.data, [column])
        self.rows, first, consecutive = (builder.extract_value(series, part) for part in range(3))
        self.adjoining = builder.and_(consecutive, builder.icmp_signed("==", self.stride, index(1)))
        self.kind = ir.VectorType(array.data.type.pointee, WIDTH)
        self.vector = builder.bitcast(builder.gep(self.start, [first]), self.kind.as_pointer())
        self.wanted = builder.icmp_signed(">", self.length, index(0))

    def load(self) -> Value:
        emit, builder = self.emit, self.emit.builder
        result = cgutils.alloca_once(builder, self.kind)
        with builder.if_else(builder.icmp_signed("==", self.length, index(1))) as (shared, own):
            with shared:
                builder.store(emit.splat(builder.load(self.start)), result)
            with own, builder.if_else(self.adjoining, likely=True) as (adjoining, apart):
                with adjoining:
                    builder.store(builder.load(self.vector, align=8), result)
                with apart:
                    gathered = emit.outlined(_gather, self.kind, self.start, self.stride, self.rows)
                    builder.store(gathered, result)
        return builder.load(result)

    def store(self, mask: Value, values: Value) -> None:
        emit, builder = self.emit, self.emit.builder
        whole = builder.and_(self.adjoining, emit.count_is("==", mask, 2**WIDTH - 1))
        with (
            builder.if_then(builder.and_(self.wanted, emit.count_is("!=", mask, 0))),
            builder.if_else(whole, likely=True) as (at_once, apart),
        ):
            with at_once:
                builder.store(values, self.vector, align=1)
            with apart:
                emit.outlined(_scatter, _VOID, self.start, self.stride, self.rows, mask, values)


def _tile(emit: Emitter, rows: Value, first: Value) -> Value:
    builder = emit.builder
    gaps = builder.icmp_signed("!=", rows, builder.add(emit.splat(first), _COUNTING))
    return cgutils.make_anonymous_struct(
        builder, [rows, first, emit.count_is("==", gaps, 0)], SERIES
    )


def series_at_once() -> int:
    """How many series `tile` takes: `WIDTH`, or a whole gang's. See `jit.gangs`."""
    return gang.tiles * WIDTH


teach(series_at_once, lambda _: (types.int64(), lambda _emit: index(WIDTH)))


@primitive
def tile(emit: Emitter, order: Integers, start: int, stop: int) -> Tile:
    """The series `order[start:stop]`, as many as fit."""
    builder, start = emit.builder, emit.own_start(start, stop)
    places = emit.smaller(
        builder.add(emit.splat(start), _COUNTING), emit.splat(builder.sub(stop, index(1)))
    )
    full = builder.icmp_signed("<=", builder.add(start, index(WIDTH)), stop)
    in_order = cgutils.make_anonymous_struct(builder, [places, start, full], SERIES)
    rows = _Column(emit, order, in_order, index(0)).load()
    return cast(Tile, _tile(emit, rows, builder.load(builder.gep(order.data, [start]))))


@primitive
def law_rows(emit: Emitter, row: Integers, series: Tile) -> Tile:
    """The rows of a `Laws` table that a tile uses."""
    rows = _Column(emit, row, series, index(0)).load()
    return cast(Tile, _tile(emit, rows, emit.items(rows)[0]))


@primitive
def load(emit: Emitter, values: Floats, series: Tile) -> Lanes:
    """`values[series]`, where a single value serves all series."""
    return cast(Lanes, _Column(emit, values, series, index(0)).load())


@primitive
def load_column(emit: Emitter, values: Floats, series: Tile, column: int) -> Lanes:
    """`values[series, column]`, where a single row serves all series."""
    return cast(Lanes, _Column(emit, values, series, column).load())


@primitive
def store(emit: Emitter, out: Floats, series: Tile, column: int, value: Real) -> None:
    """Sets `out[series, column]`. Like all stores, it skips an empty `out`."""
    _Column(emit, out, series, column).store(_ALL_LANES, value)


@primitive
def store_where(
    emit: Emitter, out: Floats, series: Tile, column: int, mask: Mask, value: Real
) -> None:
    """`store` for the lanes of `mask` alone."""
    _Column(emit, out, series, column).store(mask, value)


@primitive
def store_columns(
    emit: Emitter, out: Floats, series: Tile, first: int, source: Strip[Lanes], start: int
) -> None:
    """`store` for `WIDTH` columns at once, transposed so that each series gets one vector."""
    target, columns = _Column(emit, out, series, first), emit.run_of(source, start)
    with emit.builder.if_then(target.wanted):
        emit.outlined(_transposed, _VOID, target.start, target.stride, target.rows, columns)


@primitive
def flag(emit: Emitter, status: Statuses, series: Tile, column: int, mask: Mask, code: int) -> None:
    """Sets `status[series, column]` to `code` in the lanes of `mask`."""
    _Column(emit, status, series, column).store(
        mask, emit.splat(emit.builder.trunc(code, ir.IntType(8)))
    )


def _vector_address(emit: Emitter, values: Value, position: Value) -> Value:
    return emit.builder.bitcast(emit.builder.gep(values.data, [position]), REAL.as_pointer())


@primitive
def vector_at(emit: Emitter, values: Floats, index: int) -> Lanes:
    """`WIDTH` consecutive doubles from a flat index, which is not checked."""
    return cast(Lanes, emit.builder.load(_vector_address(emit, values, index), align=8))


@primitive
def set_vector(emit: Emitter, values: Floats, index: int, value: Real) -> None:
    """Sets `WIDTH` consecutive doubles from a flat index, which is not checked."""
    emit.builder.store(value, _vector_address(emit, values, index), align=8)


def workspace(strips: int, length: int, *, wide: bool = False) -> Floats:
    """Scratch memory for `strip` or `strip_like`, aligned to cache lines."""
    row = length * WIDTH * (2 if wide else 1)
    raw = np.zeros(strips * row + 8)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + strips * row].reshape(strips, row)


def _row(emit: Emitter, work: Value, number: Value, kind: Value) -> Value:
    builder = emit.builder
    length = builder.mul(builder.extract_value(work.shape, 1), emit.count)
    return emit.strip_at(builder.gep(work.data, [builder.mul(number, length)]), kind)


@primitive
def strip(emit: Emitter, work: Floats, number: int) -> Strip[Lanes]:
    """One row of a `workspace`."""
    return cast(Strip[Lanes], _row(emit, work, number, REAL))


@primitive
def tile_strip(emit: Emitter, kept: Floats, start: int) -> Strip[Lanes]:
    """Of a `workspace` that is kept with a row for each tile: that of the tile at `start`."""
    builder = emit.builder
    rows, length = cgutils.unpack_tuple(builder, kept.shape)
    own = emit.own_start(start, builder.mul(rows, index(WIDTH)))
    first = builder.gep(kept.data, [builder.mul(builder.udiv(own, index(WIDTH)), length)])
    return cast(Strip[Lanes], builder.bitcast(first, REAL.as_pointer()))


@primitive
def stack_strip(emit: Emitter) -> Strip[Lanes]:
    """`STACK_LENGTH` vectors on the stack. LLVM keeps them in registers if indices are constant."""
    return cast(Strip[Lanes], emit.stack(REAL, STACK_LENGTH))


@primitive
def strip_like(emit: Emitter, example: Number, work: Floats, number: int) -> Strip[Number]:
    """`strip` for the kind of number that the example is."""
    return cast(Strip[Number], _row(emit, work, number, example.type))


@primitive
def stack_strip_like(emit: Emitter, example: Number) -> Strip[Number]:
    return cast(Strip[Number], emit.stack(example.type, STACK_LENGTH))
