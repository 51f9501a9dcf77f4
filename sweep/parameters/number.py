"""Parameters that are a number: a scalar, an axis, an array, a schedule or a formula."""

from __future__ import annotations

import contextlib
import functools
import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from queuesweep import limits
from queuesweep.errors import InputError, shown
from queuesweep.grid.coordinates import Attributes, Grid
from queuesweep.grid.fields import Field, Guard, Numbers, Varying
from queuesweep.grid.formulas import Derived, Formula
from queuesweep.grid.sources import Mapped, Source, Whole
from queuesweep.grid.spans import Generated, Span
from queuesweep.parameters.kind import Kind
from queuesweep.parameters.records import ValueReader, ValueWriter, is_schedule
from queuesweep.parameters.schedule import Schedule, read_schedule, write_schedule
from queuesweep.ranges import Range

if TYPE_CHECKING:
    from queuesweep.tables.columns import CaseColumn

_WORDS_FOR_INFINITY = ("inf", "infinity", "all")
# Estimates of work take a value that `find` seeks to be this, since it is not known yet.
_TYPICAL = 50.0


def formula_or_value(name: str, value: Any) -> Any:
    """A value as the grid takes it."""
    if isinstance(value, Schedule):
        return value._steps
    is_formula = isinstance(value, str) and value.lower() not in _WORDS_FOR_INFINITY
    return Formula(name, value) if is_formula else value


@dataclass(frozen=True)
class Number(Range, Kind):
    # For an argument of a law or process: whether raising it lowers the mean count. That tells
    # `find` whether its smallest or its largest value is wanted.
    lowers_mean: bool = False

    def convert(self, name: str, value: Any) -> NDArray[np.float64]:
        """A scalar, or a list or array of them, as doubles. Their range is not checked yet."""
        if isinstance(value, np.ndarray) and value.dtype.kind in "iuf":
            doubles = value.astype(np.float64)
            return self.snapped(doubles) if value.dtype.kind == "f" else doubles
        if type(value) is float:
            return self.snapped(np.array(value))
        if value is None:
            raise InputError(f"{name} = None needs a value: it must be {self.allowed}")
        items = np.array(value, dtype=object)
        flat = items.ravel().tolist()
        if set(map(type, flat)) - {int, float}:
            flat = [self._item(name, item) for item in flat]
        try:
            return self.snapped(np.array(flat, np.float64).reshape(items.shape))
        except OverflowError:
            raise self.refusal(name, value) from None

    def _item(self, name: str, item: Any) -> Any:
        """Text can be a word for infinity, or arithmetic such as 100 / 1800."""
        if isinstance(item, str):
            if item.lower() in _WORDS_FOR_INFINITY:
                return math.inf
            with contextlib.suppress(InputError):
                if not (formula := Formula(name, item)).names:
                    return float(formula.evaluate({}))
        if isinstance(item, bool) or not isinstance(item, numbers.Real):
            raise self.refusal(name, item)
        return item

    def single(self, name: str, value: Any) -> float:
        """Checks a setting that cannot be swept."""
        number = self.convert(name, value)
        if number.ndim or self.violations(number):
            raise self.refusal(name, value)
        return float(number)

    def prepared(self, name: str, value: Any) -> Any:
        """The value as the grid takes it. A logarithmic axis of whole numbers is rounded."""
        if self.whole and isinstance(value, Span) and value.log:
            axis = Generated(name, value)
            if axis.count > limits.ROUNDED_AXIS:
                raise InputError(
                    f"{name} = {value} has too many values: num can be {limits.ROUNDED_AXIS:,} here"
                )
            for end in (value.start, value.stop):
                self.single(name, end)
            return np.unique(np.rint(axis.read()))[:: 1 if value.start <= value.stop else -1]
        return formula_or_value(name, value)

    def numbers(self, name: str, value: Any) -> dict[str, tuple[Number, Any]]:
        return {name: (self, value)}

    def read(self, name: str, data: Any, reader: ValueReader) -> Any:
        return read_schedule(name, data, reader) if is_schedule(data) else reader.axis(name, data)

    def write(self, name: str, value: Any, writer: ValueWriter) -> Any:
        is_scheduled = isinstance(value, Schedule)
        return write_schedule(value, writer) if is_scheduled else writer.plain(name, value)

    @property
    def takes_words(self) -> bool:
        return False

    def read_column(self, name: str, column: CaseColumn, given: Any) -> NDArray[Any]:
        return column.numbers(name, self)

    def bind(
        self, name: str, value: Any, grid: Grid, attrs: Attributes, earlier: dict[str, Field]
    ) -> Numbers:
        source = grid.source(name, self.prepared(name, value), self.convert)
        grid.span(name, source.sizes)
        bind = self._bind_varying if source.varies else self._bind_known
        return bind(name, source, grid, attrs)

    def _bind_known(self, name: str, source: Source, grid: Grid, attrs: Attributes) -> Numbers:
        """If only some values are wrong, the grid gets a guard, so that they can be skipped."""
        exact = Mapped(source, self.snapped) if isinstance(source, Derived) else source
        largest, has_infinity, wrong = self._scan(source)
        if not wrong:
            is_integer = self.whole and not has_infinity
            grid.add(name, Whole(exact, np.int64) if is_integer else exact, attrs)
            return Numbers(exact, largest, has_infinity)

        explain = functools.partial(self._explain, name, source)
        if not (source.dims or isinstance(source, Derived)):
            raise InputError(explain(wrong[0]))
        grid.guards.append(Guard(self.violations, [Numbers(source)], explain, explain(wrong[0])))
        grid.add(name, exact, attrs)
        patched = Mapped(source, self._with_placeholders)
        # Unless it skips invalid points, the study is about to be refused, and needs no peak.
        return Numbers(patched, *(self._scan(patched)[:2] if grid.skips_invalid else ()))

    def _bind_varying(self, name: str, source: Source, grid: Grid, attrs: Attributes) -> Varying:
        """Binds the value that `find` seeks, or a formula of it, which the search must check."""
        typical = min(self.high, _TYPICAL)
        if not isinstance(source, Derived):
            return Varying(source, typical)
        given = [Varying() if item.varies else Numbers(item) for item in source.given.values()]
        raw = Varying(source, typical, source.evaluate, given)
        explain = functools.partial(self._explain, name, source)
        grid.guards.append(Guard(functools.partial(self._out_of_range, explain), [raw], explain))
        field = Varying(source, typical, self._with_placeholders, [raw])
        grid.dependents[name] = field, attrs
        return field

    def _scan(self, source: Source) -> tuple[float, bool, list[Any]]:
        """The largest finite value, whether any is inf, and a list of the first wrong one."""
        largest, has_infinity, wrong = max(self.low, 0), False, list[Any]()
        for values in source.to_check():
            if not self.contains_exactly(values):
                if wrong := list(values[self.violations(values)][:1]):
                    break
                values = self.snapped(values)
            high = float(values.max() if values.ndim else values)
            if high == math.inf:
                has_infinity, high = True, float(values.max(initial=0, where=values < math.inf))
            largest = max(largest, high)
        return largest, has_infinity, wrong

    def _with_placeholders(self, values: NDArray[Any]) -> NDArray[Any]:
        """Replaces each wrong value, whose point is never solved, by one that does no harm."""
        placeholder = min(max(self.low, 0), self.high)
        return np.where(self.violations(values), placeholder, self.snapped(values))

    def _out_of_range(self, explain: Callable[..., str], values: NDArray[Any]) -> NDArray[np.bool_]:
        """Marks the candidates that a search must pass over.

        A fraction in place of a whole number is an error instead. Such candidates would be
        scattered through the range, and bisection cannot work across gaps.
        """
        wrong = self.violations(values)
        for fraction in values[wrong & (values > self.low) & (values < self.high)][:1]:
            raise InputError(
                f"{explain(fraction)}. For find, round it down with //, as in 3 * K // 2"
            )
        return wrong

    def _explain(self, name: str, source: Source, value: NDArray[Any]) -> str:
        if not isinstance(source, Derived):
            return str(self.refusal(name, value.item()))
        if np.isnan(value):
            return (
                f"{source.formula.label} is not allowed: it has no finite value (it overflows, "
                "divides by 0 or uses an empty cell; an exponent can be at most "
                f"{limits.FORMULA_EXPONENT})"
            )
        origin = f"{name} = {shown(value.item())} (from {source.formula.label})"
        return f"{origin} is not allowed: it must be {self.allowed}"


PROBABILITY = Number(0, 1, text="a probability from 0 to 1")
RATE = Number(0)
# Reads and writes the numbers that a model does not declare: helper axes, targets and settings.
ANY_NUMBER = Number(infinite=True)
