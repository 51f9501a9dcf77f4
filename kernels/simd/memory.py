"""Moving vectors to and from arrays. All arrays are C-contiguous."""

from typing import cast

import numpy as np
from llvmlite import ir
from numba.core import cgutils

from queuesweep.kernels.arrays import Floats, Integers, Statuses
from queuesweep.kernels.simd.emitter import Emitter, Value, index
from queuesweep.kernels.simd.primitive import primitive
from queuesweep.kernels.simd.types import (
    PAIR,
    REAL,
    WHOLE,
    WIDTH,
    Lanes,
    Mask,
    Real,
    Strip,
    Tile,
    Wide,
)

STACK_LENGTH = 136


def workspace(strips: int, length: int, *, wide: bool = False) -> Floats:
    """Scratch memory for `strip` or `wide_strip`, aligned to cache lines."""
    row = length * WIDTH * (2 if wide else 1)
    raw = np.zeros(strips * row + WIDTH)
    start = -raw.ctypes.data % 64 // 8
    return raw[start : start + strips * row].reshape(strips, row)


def _row_length(emit: Emitter, array: Value) -> Value:
    length = index(1)
    for extent in cgutils.unpack_tuple(emit.builder, array.shape)[1:]:
        length = emit.builder.mul(length, extent)
    return length


def _address(emit: Emitter, array: Value, row: Value, column: Value, kind: Value = None) -> Value:
    offset = emit.builder.add(emit.builder.mul(row, _row_length(emit, array)), column)
    address = emit.builder.gep(array.data, [offset])
    return address if kind is None else emit.builder.bitcast(address, kind.as_pointer())


def _has_rows(emit: Emitter, array: Value, comparison: str, rows: int) -> Value:
    first = emit.builder.extract_value(array.shape, 0)
    return emit.builder.icmp_signed(comparison, first, index(rows))


def _adjoining(emit: Emitter, array: Value, series: Value) -> Value:
    """Whether a tile's entries in an array lie side by side, so that one vector move serves."""
    builder = emit.builder
    run = builder.add(emit.splat(emit.items(series)[0]), ir.Constant(WHOLE, list(range(WIDTH))))
    in_order = emit.count_is("==", builder.icmp_signed("!=", series, run), 0)
    return builder.and_(in_order, builder.icmp_signed("==", _row_length(emit, array), index(1)))


def _gather(emit: Emitter, array: Value, series: Value, column: Value) -> Value:
    builder = emit.builder
    kind = ir.VectorType(array.data.type.pointee, WIDTH)
    result = cgutils.alloca_once(builder, kind)
    rows = emit.items(series)
    with builder.if_else(_has_rows(emit, array, "==", 1)) as (shared, own):
        with shared:
            builder.store(emit.splat(builder.load(_address(emit, array, index(0), column))), result)
        with own, builder.if_else(_adjoining(emit, array, series)) as (adjoining, apart):
            with adjoining:
                address = _address(emit, array, rows[0], column, kind)
                builder.store(builder.load(address, align=8), result)
            with apart:
                items = [builder.load(_address(emit, array, row, column)) for row in rows]
                builder.store(emit.vector(items), result)
    return builder.load(result)


@primitive
def strip(emit: Emitter, work: Floats, number: int) -> Strip[Lanes]:
    """One row of a `workspace`."""
    return cast(Strip[Lanes], _address(emit, work, number, index(0), REAL))


@primitive
def wide_strip(emit: Emitter, work: Floats, number: int) -> Strip[Wide]:
    return cast(Strip[Wide], _address(emit, work, number, index(0), PAIR))


def _on_stack(emit: Emitter, kind: Value) -> Value:
    with emit.builder.goto_entry_block():
        memory = emit.builder.alloca(ir.ArrayType(kind, STACK_LENGTH))
    return emit.builder.bitcast(memory, kind.as_pointer())


@primitive
def stack_strip(emit: Emitter) -> Strip[Lanes]:
    """`STACK_LENGTH` vectors on the stack. LLVM keeps them in registers if indices are constant."""
    return cast(Strip[Lanes], _on_stack(emit, REAL))


@primitive
def wide_stack_strip(emit: Emitter) -> Strip[Wide]:
    return cast(Strip[Wide], _on_stack(emit, PAIR))


@primitive
def tile(emit: Emitter, order: Integers, start: int, stop: int) -> Tile:
    """The series `order[start:stop]`, as many as fit."""
    builder = emit.builder
    places = builder.add(emit.splat(start), ir.Constant(WHOLE, list(range(WIDTH))))
    places = emit.smaller(places, emit.splat(builder.sub(stop, index(1))))
    return cast(Tile, _gather(emit, order, places, index(0)))


@primitive
def law_rows(emit: Emitter, row: Integers, series: Tile) -> Tile:
    """The rows of a `Laws` table that a tile uses."""
    return cast(Tile, _gather(emit, row, series, index(0)))


@primitive
def load(emit: Emitter, values: Floats, series: Tile) -> Lanes:
    """`values[series]`, where a single value serves all series."""
    return cast(Lanes, _gather(emit, values, series, index(0)))


@primitive
def load_column(emit: Emitter, values: Floats, series: Tile, column: int) -> Lanes:
    """`values[series, column]`, where a single row serves all series."""
    return cast(Lanes, _gather(emit, values, series, column))


@primitive
def store(emit: Emitter, out: Floats, series: Tile, column: int, value: Real) -> None:
    """Set `out[series, column]`, counting columns through all later axes. Skips an empty `out`."""
    builder = emit.builder
    rows = emit.items(series)
    with (
        builder.if_then(_has_rows(emit, out, ">", 0)),
        builder.if_else(_adjoining(emit, out, series)) as (adjoining, apart),
    ):
        with adjoining:
            builder.store(value, _address(emit, out, rows[0], column, REAL), align=8)
        with apart:
            for row, item in zip(rows, emit.items(value), strict=True):
                builder.store(item, _address(emit, out, row, column))


@primitive
def store_columns(
    emit: Emitter, out: Floats, series: Tile, first: int, source: Strip[Lanes], start: int
) -> None:
    """`store` for `WIDTH` columns at once, transposed so that each series gets one vector."""
    builder = emit.builder
    with builder.if_then(_has_rows(emit, out, ">", 0)):
        columns = builder.gep(source, [start])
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
        for row, vector in zip(emit.items(series), block, strict=True):
            builder.store(vector, _address(emit, out, row, first, REAL), align=8)


def _store_chosen(
    emit: Emitter, out: Value, series: Value, column: Value, mask: Value, value: Value
) -> None:
    builder = emit.builder
    with builder.if_then(builder.and_(emit.count_is("!=", mask, 0), _has_rows(emit, out, ">", 0))):
        for row, chosen, item in zip(*map(emit.items, (series, mask, value)), strict=True):
            address = _address(emit, out, row, column)
            builder.store(builder.select(chosen, item, builder.load(address)), address)


@primitive
def store_where(
    emit: Emitter, out: Floats, series: Tile, column: int, mask: Mask, value: Real
) -> None:
    """`store` for the lanes of `mask` alone."""
    _store_chosen(emit, out, series, column, mask, value)


@primitive
def flag(emit: Emitter, status: Statuses, series: Tile, column: int, mask: Mask, code: int) -> None:
    """Set `status[series, column]` to `code` in the lanes of `mask`."""
    codes = emit.splat(emit.builder.trunc(code, ir.IntType(8)))
    _store_chosen(emit, status, series, column, mask, codes)
