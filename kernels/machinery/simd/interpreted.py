"""Vector operations for interpreted kernels.

On first use, the instructions that an operation would add to a kernel are made into a tiny function
of their own, in a few milliseconds. So there is one definition of each, and one set of bits.
"""

import collections
import functools
import operator
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from queuesweep.kernels.machinery.jit import time_limit
from queuesweep.kernels.machinery.jit.gangs import gang
from queuesweep.kernels.machinery.simd.builtin import ADDRESS, Builtin
from queuesweep.kernels.machinery.simd.emitter import Emitter, Value, index, wholes
from queuesweep.kernels.machinery.simd.types import (
    MASK,
    STACK_LENGTH,
    TILE,
    WHOLE,
    WIDTH,
    VectorType,
)

# From the Numba types of the arguments: the signature that they take, and its instructions.
Rule = Callable[[tuple[Any, ...]], tuple[Any, Callable[..., Value]] | None]

_WHOLE, _DOUBLE = ir.IntType(64), ir.DoubleType()
_COUNT, _SPACING, _HEAD = 0, 8, 16  # where a box has those two numbers, and then its values
_STACK_BYTES = STACK_LENGTH * 16 * WIDTH  # enough for wide numbers
# NumPy's array object after Python's header: its data, number of dimensions and shape.
_ARRAY = ir.LiteralStructType([ADDRESS, ir.IntType(32), _WHOLE.as_pointer()])


class Boxed(bytes):
    """A vector, tile or strip as a Python object. `operators` gives it Python's operators."""

    __slots__ = ()
    kind: ClassVar[VectorType]
    __array_ufunc__ = None  # so NumPy's scalars leave mixed arithmetic to it

    def __bool__(self) -> bool:
        raise TypeError("a vector has no single truth value")


def _is_pointer(kind: Any) -> bool:
    return isinstance(kind, VectorType) and isinstance(kind.layout, ir.PointerType)


def _differs_by_tile(kind: Any) -> bool:
    """Whether each tile of a gang has its own such value, whatever it was made from."""
    return kind is TILE or _is_pointer(kind)


@functools.cache
def _box_class(kind: VectorType) -> type:
    return type(kind.name, (Boxed,), {"kind": kind, "__slots__": ()})


def _contents(builder: Any, held: Value, layout: ir.Type, offset: int = 0) -> Value:
    start = builder.gep(held, [index(bytes.__basicsize__ - 1 + offset)])
    return builder.bitcast(start, layout.as_pointer())


def _kept_as(kind: VectorType) -> ir.Type:
    """Bits are slow to pack and unpack, so a mask has a whole number for each lane."""
    return WHOLE if kind is MASK else kind.layout


def _size_of(builder: Any, layout: ir.Type) -> Value:
    return builder.ptrtoint(builder.gep(layout.as_pointer()(None), [index(1)]), _WHOLE)


class _StandaloneEmitter(Emitter):
    """Writes one operation as a function of its own, which loops over the tiles of a gang.

    A box holds a count, and then a value for each tile, or one that serves them all. The function
    returns at once, so any stack memory is put in its result, behind the values.
    """

    def __init__(self, function: Builtin, result_kind: Any) -> None:
        super().__init__(function.builder)
        self.function, self.result_kind = function, result_kind
        self.result: Value = None
        self.carried: list[tuple[Value, Value]] = []  # from each turn of the loop to the next

    def own_start(self, start: Value, stop: Value) -> Value:
        builder = self.builder
        own = builder.add(start, builder.mul(self.member, index(WIDTH)))
        # A gang that is too large for what is left repeats the last tile.
        return self.smaller(own, builder.and_(builder.sub(stop, index(1)), index(-WIDTH)))

    def over_gang(self, value: Value, combine: Callable[[Value, Value], Value]) -> Value:
        builder = self.builder
        block = builder.block
        builder.position_after(self.member)
        so_far = builder.phi(value.type)
        builder.position_at_end(block)
        is_first = builder.icmp_signed("==", self.member, index(0))
        value = builder.select(is_first, value, combine(value, so_far))
        self.carried.append((so_far, value))
        return value

    def stack(self, kind: ir.Type, _length: int) -> Value:
        pointers = _contents(self.builder, self.result, kind.as_pointer(), _HEAD)
        return self.strip_at(self.builder.gep(pointers, [self.count]), kind)

    def run_of(self, strip: Value, start: Value) -> Value:
        builder = self.builder
        run = cgutils.alloca_once(builder, strip.type.pointee, WIDTH)
        for k in map(index, range(WIDTH)):
            item = builder.load(self.item_of(strip, builder.add(start, k)), align=8)
            builder.store(item, builder.gep(run, [k]))
        return run

    def performed(
        self, write: Callable[..., Value], given: tuple[Any, ...], wanted: tuple[Any, ...]
    ) -> Value:
        """The operation's result as a Python object."""
        builder, kind = self.builder, self.result_kind
        readers = list(map(self._reader, self.function.arguments, given, wanted))
        if _differs_by_tile(kind):
            self.count = self.function.call(
                "PyLong_AsLongLong", _WHOLE, self.function.arguments[-1]
            )
        if isinstance(kind, VectorType):
            size = _size_of(builder, _kept_as(kind))
            if _is_pointer(kind) and not any(isinstance(one, types.Array) for one in given):
                size = builder.add(size, index(_STACK_BYTES))
            size = builder.add(builder.mul(size, self.count), index(_HEAD))
            self.result = self.function.allocated(_box_class(kind), size)
            builder.store(self.count, _contents(builder, self.result, _WHOLE, _COUNT))

        before, turn, after = builder.block, *(builder.append_basic_block() for _ in range(2))
        builder.branch(turn)
        builder.position_at_end(turn)
        self.member = builder.phi(_WHOLE)
        value = write(self, *(read() for read in readers))
        if isinstance(kind, VectorType):
            values = _contents(builder, self.result, _kept_as(kind), _HEAD)
            value = builder.sext(value, WHOLE) if kind is MASK else value
            builder.store(value, builder.gep(values, [self.member]), align=1)
        following = builder.add(self.member, index(1))
        for earlier, later in [*self.carried, (self.member, following)]:
            earlier.add_incoming(earlier.type(None), before)
            earlier.add_incoming(later, builder.block)
        builder.cbranch(builder.icmp_signed("<", following, self.count), turn, after)
        builder.position_at_end(after)
        if _is_pointer(kind):
            builder.store(self.spacing, _contents(builder, self.result, _WHOLE, _SPACING))
        return self.result or self._boxed_scalar(value)

    def _boxed_scalar(self, value: Value) -> Value:
        kind, function = self.result_kind, self.function
        if kind == types.none:
            return function.reference_to(None)
        if kind == types.float64:
            return function.call("PyFloat_FromDouble", ADDRESS, value)
        if kind == types.int64:
            return function.call("PyLong_FromLongLong", ADDRESS, value)
        return function.call("PyBool_FromLong", ADDRESS, self.builder.zext(value, _WHOLE))

    def _reader(self, item: Value, given: Any, wanted: Any) -> Callable[[], Value]:
        """Opens an argument before the loop. The result gives its value within the loop."""
        builder = self.builder
        is_vector, wants_vector = (isinstance(kind, VectorType) for kind in (given, wanted))
        if given != wanted and (not wanted.accepts(given) if wants_vector else is_vector):
            raise TypeError(f"{given} where {wanted} is needed")
        if not is_vector:
            scalar = self._unboxed_scalar(item, given, wanted)
            value = self.converted(scalar, wanted) if wants_vector else scalar
            return lambda: value
        count = builder.load(_contents(builder, item, _WHOLE, _COUNT))
        if _is_pointer(given):
            self.spacing = builder.load(_contents(builder, item, _WHOLE, _SPACING))
        self.count = self.larger(self.count, count)
        own = builder.sext(builder.icmp_signed(">", count, index(1)), _WHOLE)
        values = _contents(builder, item, _kept_as(given), _HEAD)

        def read() -> Value:
            value = builder.load(builder.gep(values, [builder.and_(self.member, own)]), align=1)
            value = builder.icmp_signed("<", value, wholes(0)) if given is MASK else value
            return value if given == wanted else self.converted(value, wanted)

        return read

    def _unboxed_scalar(self, item: Value, given: Any, wanted: Any) -> Value:
        builder, call = self.builder, self.function.call
        if isinstance(given, types.Array):
            return _array(builder, item, given)
        if given == types.boolean:
            value = builder.trunc(call("PyObject_IsTrue", ir.IntType(32), item), ir.IntType(1))
        elif given == wanted == types.int64:
            value = call("PyLong_AsLongLong", _WHOLE, item)
        else:
            value = call("PyFloat_AsDouble", _DOUBLE, item)
        if given != wanted and wanted == types.int64:
            return (builder.zext if given == types.boolean else builder.fptosi)(value, _WHOLE)
        return value


def _kind_of(value: Any) -> Any:
    match value:
        case Boxed():
            return value.kind
        case bool() | np.bool_():
            return types.boolean
        case int() | np.integer():
            return types.int64
        case float() | np.floating():
            return types.float64
        case np.ndarray() if value.flags.c_contiguous:
            return types.Array(getattr(types, value.dtype.name), value.ndim, "C")
    raise TypeError(f"a vector operation cannot take this {type(value).__name__}")


def _array(builder: Any, address: Value, kind: Any) -> Any:
    fields = builder.gep(address, [index(object.__basicsize__)])
    fields = builder.load(builder.bitcast(fields, _ARRAY.as_pointer()))
    item = _DOUBLE if kind.dtype == types.float64 else ir.IntType(kind.dtype.bitwidth)
    shape = ir.ArrayType(_WHOLE, kind.ndim).as_pointer()
    return SimpleNamespace(
        data=builder.bitcast(builder.extract_value(fields, 0), item.as_pointer()),
        shape=builder.load(builder.bitcast(builder.extract_value(fields, 2), shape)),
    )


def _built(rule: Rule, arguments: tuple[Any, ...]) -> Callable[..., Any]:
    given = tuple(map(_kind_of, arguments))
    found = rule(given)
    if found is None:
        raise TypeError(f"no such vector operation on {given}")
    signature, write = found
    kind = signature.return_type
    with time_limit.excused():
        function = Builtin(len(given) + _differs_by_tile(kind))
        emit = _StandaloneEmitter(function, kind)
        native = function.returning(emit.performed(write, given, signature.args))

    def scalar(*arguments: Any) -> Any:
        time_limit.check()  # every `while` over vectors comes here to test its condition
        # NumPy's doubles, unlike Python's, divide by zero as machine code does.
        return np.float64(native(*arguments)) if kind is types.float64 else native(*arguments)

    def for_each_tile(*arguments: Any) -> Any:
        return native(*arguments, gang.tiles)

    def interleaved(*arguments: Any) -> Any:
        own = [gang.own_copies(a) if isinstance(a, np.ndarray) else a for a in arguments]
        return native(*own, gang.tiles)

    if kind in (types.boolean, types.int64, types.float64):
        return scalar
    if not _differs_by_tile(kind):
        return native
    return interleaved if emit.spacing is emit.count else for_each_tile


def _by_arrays(rule: Rule, places: list[int]) -> Callable[..., Any]:
    """Dispatches on the arrays' types and dimensions too, which their class does not tell."""
    known: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def perform(*arguments: Any) -> Any:
        key: tuple[Any, ...] = ()
        for place in places:
            key += arguments[place].dtype, arguments[place].ndim
        if key not in known:
            known[key] = _built(rule, arguments)
        return known[key](*arguments)

    return perform


def operation(rule: Rule, count: int) -> Callable[..., Any]:
    """The function that Python calls for a rule that takes so many arguments."""

    def learn(*arguments: Any) -> Any:
        *leading, last = map(type, arguments)
        level = functools.reduce(operator.getitem, leading, known)
        arrays = [place for place, item in enumerate(arguments) if isinstance(item, np.ndarray)]
        level[last] = _by_arrays(rule, arrays) if arrays else _built(rule, arguments)
        return level[last](*arguments)

    def by_class(depth: int) -> Any:
        """Nested by each argument's class, which is quicker than a tuple of them."""
        return collections.defaultdict(lambda: by_class(depth - 1)) if depth else learn

    def perform(*arguments: Any) -> Any:
        found = known
        for argument in arguments:
            found = found[type(argument)]
        return found(*arguments)

    if not count:
        native = functools.cache(lambda: _built(rule, ()))
        return lambda: native()()
    known = by_class(count)
    # Nearly all calls are of these, which take half the time without the loop.
    unrolled: dict[int, Callable[..., Any]] = {
        1: lambda a: known[type(a)](a),
        2: lambda a, b: known[type(a)][type(b)](a, b),
        3: lambda a, b, c: known[type(a)][type(b)][type(c)](a, b, c),
    }
    return unrolled.get(count, perform)
