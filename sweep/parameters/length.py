"""Parameters that are a length of time: a number in a log's own unit, or one such as "30min"."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from queuesweep.grid.coordinates import Attributes, Grid, is_labelled
from queuesweep.grid.fields import Field, Numbers
from queuesweep.parameters.number import Number
from queuesweep.parameters.seconds import seconds_in


def _items(value: Any) -> NDArray[Any]:
    values = value.values if is_labelled(value) else value
    if getattr(getattr(values, "dtype", None), "kind", "") == "m":  # or these would become numbers
        return np.array(list(np.ravel(values)), object).reshape(np.shape(values))
    return np.array(values, object)


def has_unit(value: Any) -> bool:
    """Whether a length, or any in a list of them, has."""
    is_plain = (
        isinstance(value, range) or getattr(getattr(value, "dtype", None), "kind", "O") in "iuf"
    )
    return not is_plain and any(seconds_in(item) is not None for item in _items(value).flat)


class InSeconds(Numbers):
    """Lengths that were given with a unit, and so need a log whose times are seconds."""


@dataclass(frozen=True)
class Length(Number):
    @property
    def allowed(self) -> str:
        return f'a time, 0 or more, such as 20 or "20s"{", or inf" * self.infinite}'

    def convert(self, name: str, value: Any) -> NDArray[np.float64]:
        if has_unit(value):
            items = _items(value)
            lengths = [item if (s := seconds_in(item)) is None else s for item in items.flat]
            value = np.array(lengths, object).reshape(items.shape)
        return super().convert(name, value)

    def prepared(self, name: str, value: Any) -> Any:
        return value if seconds_in(value) is not None else super().prepared(name, value)

    def bind(
        self, name: str, value: Any, grid: Grid, attrs: Attributes, earlier: dict[str, Field]
    ) -> Numbers:
        if not has_unit(value):
            return super().bind(name, value, grid, attrs, earlier)
        field = super().bind(name, value, grid, attrs | {"units": "s"}, earlier)
        return InSeconds(field.source, field.largest, field.has_infinity)
