"""The vector types that kernels compute with, as Numba and as type checkers see them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, Protocol, TypeAlias, TypeVar

from llvmlite import ir
from numba import extending, types
from numba.core.typeconv import Conversion

from queuesweep.kernels.machinery.jit.target import WIDTH as WIDTH

STACK_LENGTH = 64  # of a strip on the stack

REAL = ir.VectorType(ir.DoubleType(), WIDTH)
WHOLE = ir.VectorType(ir.IntType(64), WIDTH)
BITS = ir.VectorType(ir.IntType(1), WIDTH)
PAIR = ir.LiteralStructType([REAL, WHOLE])
# A tile: its series, the first of them, and whether they are consecutive.
SERIES = ir.LiteralStructType([WHOLE, ir.IntType(64), ir.IntType(1)])

Item = TypeVar("Item")


class Mask(Protocol):
    """A truth value in each lane."""

    def __and__(self, other: Mask | bool) -> Mask: ...
    def __or__(self, other: Mask | bool) -> Mask: ...
    def __invert__(self) -> Mask: ...


class Lanes(Protocol):
    """A double in each lane."""

    def __add__(self, other: Real) -> Lanes: ...
    def __radd__(self, other: float) -> Lanes: ...
    def __sub__(self, other: Real) -> Lanes: ...
    def __rsub__(self, other: float) -> Lanes: ...
    def __mul__(self, other: Real) -> Lanes: ...
    def __rmul__(self, other: float) -> Lanes: ...
    def __truediv__(self, other: Real) -> Lanes: ...
    def __rtruediv__(self, other: float) -> Lanes: ...
    def __lt__(self, other: Real) -> Mask: ...
    def __le__(self, other: Real) -> Mask: ...
    def __gt__(self, other: Real) -> Mask: ...
    def __ge__(self, other: Real) -> Mask: ...
    def __eq__(self, other: Real) -> Mask: ...  # type: ignore[override]
    def __ne__(self, other: Real) -> Mask: ...  # type: ignore[override]


class Wide(Protocol):
    """A finite, non-negative number in each lane, with a 64-bit exponent: it cannot overflow."""

    def __add__(self, other: Wide | Real) -> Wide: ...
    def __mul__(self, other: Wide | Real) -> Wide: ...
    def __truediv__(self, other: Wide | Real) -> Wide: ...


class Tile(Protocol):
    """The series that each lane holds. A short tile repeats its last series."""


class Strip(Protocol, Generic[Item]):
    """Scratch memory holding vectors. Indices are not checked."""

    def __getitem__(self, index: int) -> Item: ...
    def __setitem__(self, index: int, value: Item) -> None: ...


Real = Lanes | float
# `Lanes` or `Wide`, in code that serves both. Numba checks it for each, so mypy need not.
Number: TypeAlias = Any


class VectorType(types.Type):  # type: ignore[misc]
    """A Numba type held as an LLVM value, to which some narrower types convert by themselves."""

    def __init__(
        self, name: str, layout: ir.Type, accepts: Callable[[Any], bool] = lambda _: False
    ) -> None:
        super().__init__(name)
        self.layout, self.accepts = layout, accepts

    def __reduce__(self) -> tuple[Any, ...]:
        return _by_name, (self.name,)

    def can_convert_from(self, _context: Any, other: Any) -> Any:
        return Conversion.safe if self.accepts(other) else None

    def unify(self, context: Any, other: Any) -> Any:
        return self if self.can_convert_from(context, other) else None


def _is_scalar(kind: Any) -> bool:
    return isinstance(kind, types.Integer | types.Float)


LANES = VectorType("Lanes", REAL, _is_scalar)
WIDE = VectorType("Wide", PAIR, lambda kind: kind is LANES or _is_scalar(kind))
MASK = VectorType("Mask", BITS, lambda kind: isinstance(kind, types.Boolean))
TILE = VectorType("Tile", SERIES)
LANE_STRIP = VectorType("LaneStrip", REAL.as_pointer())
WIDE_STRIP = VectorType("WideStrip", PAIR.as_pointer())


def _by_name(name: str) -> VectorType:
    return {kind.name: kind for kind in (LANES, WIDE, MASK, TILE, LANE_STRIP, WIDE_STRIP)}[name]


@extending.register_model(VectorType)
class _VectorModel(extending.models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: VectorType) -> None:
        super().__init__(manager, kind, kind.layout)
