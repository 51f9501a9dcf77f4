"""Lengths of time that have a unit, such as "30min" or a timedelta."""

import datetime
from typing import Any

import numpy as np


def seconds_in(value: Any) -> float | None:
    """None unless it is a length of time with a unit."""
    # With no number, "h" is the name of an axis.
    is_text = isinstance(value, str) and value.lstrip(" .")[:1].isdigit()
    if not is_text and not isinstance(value, datetime.timedelta | np.timedelta64):
        return None
    from queuesweep.tables.durations import SECOND, length_of  # most studies need no `tables`

    length = length_of(value)
    return None if length is None else float(length / SECOND)
