"""The level up to which a queue's rules change. No trend along N can be trusted below it."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Laws, for_each
from queuesweep.kernels.machinery.laws import Factors, Tabulated, constant_from
from queuesweep.kernels.machinery.processes import Process, Recorded, Traffic, combinations
from queuesweep.kernels.machinery.schedules import Scheduled

# No model has more servers than this, nor a longer law.
HIGHEST_LEVEL = 2**17


def last_irregular_level(
    arguments: Mapping[str, Any], counts: Collection[str], size: int
) -> Floats:
    """For `size` series: the sum of their servers, largest batches and lengths of profiles.

    `counts` names the numbers that may be levels, as the number of servers is.
    """
    levels = np.zeros(size)
    for name, argument in arguments.items():
        levels += _levels(argument, size, name in counts)
    return levels


def _levels(argument: Any, size: int, is_count: bool = False) -> Any:
    if isinstance(argument, Scheduled):
        rows = argument.series * argument.pieces
        by_piece = for_each(np.atleast_1d(_levels(argument.values, rows, is_count)), rows)
        return by_piece.reshape(argument.series, -1).max(axis=1)
    if isinstance(argument, Traffic):
        levels = np.zeros(size)
        for series, (option,) in combinations(size, argument):
            levels[series] = _levels(option, len(series))
        return levels
    if isinstance(argument, Process):
        return np.max(np.broadcast_arrays(*map(_length, argument.laws)), axis=0)
    if isinstance(argument, Recorded):
        return argument.counts.max(initial=0)
    if isinstance(argument, Laws):
        return _length(argument)
    if is_count and isinstance(argument, np.ndarray):
        is_level = (argument == np.floor(argument)) & (argument > 0) & (argument <= HIGHEST_LEVEL)
        return np.where(is_level, argument, 0)
    return 0


def _length(laws: Laws) -> Floats:
    """Of a family, its mean."""
    if isinstance(laws.source, Factors):
        lengths = constant_from(laws.table)
    elif isinstance(laws.source, Tabulated):
        lengths = ((laws.source.rows > 0) * np.arange(laws.source.rows.shape[1])).max(axis=1)
    else:
        lengths = np.ceil(laws.source.moments()[0]).astype(np.int64)
    return lengths[laws.row].astype(np.float64)
