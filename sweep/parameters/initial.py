"""The parameter that says where a model starts from: a number present, or one of two long runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from queuesweep import limits
from queuesweep.grid.coordinates import Attributes, Grid, is_labelled, labels_or_numbers
from queuesweep.grid.fields import Field, Numbers
from queuesweep.grid.sources import Stored
from queuesweep.kernels.machinery.schedules import CYCLE, STEADY
from queuesweep.parameters.number import Number

_WORDS = {"steady": STEADY, "cycle": CYCLE}


def _has_words(value: Any) -> bool:
    given = value.values if is_labelled(value) else value
    items = (
        np.array(given, object).flat if isinstance(given, str | list | tuple | np.ndarray) else ()
    )
    return any(isinstance(item, str) and item in _WORDS for item in items)


@dataclass(frozen=True)
class _Initial(Number):
    """With a word among its values, they all become labels."""

    def numbers(self, name: str, value: Any) -> dict[str, tuple[Number, Any]]:
        return {} if _has_words(value) else super().numbers(name, value)

    def bind(
        self, name: str, value: Any, grid: Grid, attrs: Attributes, earlier: dict[str, Field]
    ) -> Numbers:
        if not _has_words(value):
            if isinstance(value, str) and value.isidentifier() and not grid.knows(value):
                raise self.refusal(name, value)
            return super().bind(name, value, grid, attrs, earlier)
        source = grid.source(name, value, labels_or_numbers)
        grid.add(name, source, {"long_name": "start"})
        labels, places = np.unique(source.read(), return_inverse=True)
        codes = np.array(
            [_WORDS.get(label) or self.single(name, label) for label in labels.tolist()]
        )
        return Numbers(Stored(np.asarray(codes[places]).reshape(source.read().shape), source.dims))


INITIAL = _Initial(
    0, limits.CAPACITY, whole=True, text='a whole number, 0 or more, "steady" or "cycle"'
)
