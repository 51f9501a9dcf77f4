"""Schedules from files, which have a row for each step."""

import logging
from collections.abc import Sequence

from queuesweep import limits
from queuesweep.kernels.machinery.arrays import Floats
from queuesweep.ranges import Range
from queuesweep.tables.clocks import Column
from queuesweep.tables.series import Series
from queuesweep.tables.slots import values_by_slot

_log = logging.getLogger("queuesweep")


def columns_by_step(table: Series, columns: Sequence[Column], step: float) -> dict[str, Floats]:
    """By their names. With none named, the table must have one column of values.

    `step` is in seconds, or NaN if it has no unit.
    """
    places = [table.place_of(column) for column in columns] or table.value_columns()
    if not columns and len(places) != 1:
        cause = (
            f"the columns {table.names(places)}: say which with column" if places else "no numbers"
        )
        raise table.error(None, f"it has {cause}")
    found = values_by_slot(table, places, Range(), ordered=True, step=step)
    if len(table) > limits.STEPS:
        raise table.error(
            None, f"it has {len(table):,} rows, and a schedule can have {limits.STEPS:,}"
        )
    table.note_columns("values", places, joiner=", ")
    _log.info("Read %s.", table.account())
    return {table.header[place]: values for place, values in zip(places, found, strict=True)}
