"""Decides the variables of a result, and the lengths of their own dimensions."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from queuesweep.engine.evaluation import evaluate
from queuesweep.engine.plan import Plan, Variable
from queuesweep.engine.tiling import Tiling
from queuesweep.engine.time_limit import final_length
from queuesweep.errors import InputError, refuse_unknown
from queuesweep.grid.coordinates import Attributes, Coordinate
from queuesweep.grid.sources import Stored
from queuesweep.kernels.machinery.arrays import UNSTABLE
from queuesweep.kernels.machinery.laws import tail_sums
from queuesweep.models.declaration import Dimension, Extent, Measure
from queuesweep.models.status import STATUS_ATTRS
from queuesweep.parameters.number import Number

# The mass that an open-ended distribution may leave out. The manual promises 1e-12, and the margin
# allows for rounding in the sums that check it.
_LEFT_OUT = 5e-13
_FIRST_TRY = 128


def _attrs(item: Measure | Dimension) -> Attributes:
    return {"long_name": item.long_name} | ({"units": item.units} if item.units else {})


def _status(own: dict[str, int]) -> Variable:
    return Variable(own, dict(STATUS_ATTRS), np.dtype(np.int8))


def with_outputs(plan: Plan, given: Mapping[str, Any]) -> Plan:
    """Completes a plan. `given` holds the lengths that the user set."""
    model = plan.model
    dimensions = {
        dim.name: dim
        for dim in (*model.dims, *(dim for measure in plan.measures for dim in measure.dims))
    }
    refuse_unknown(
        "length",
        given,
        [dim.option for dim in dimensions.values() if dim.option],
        where="for these measures",
    )
    extents = {name: dim.extent(plan.fields) for name, dim in dimensions.items()}
    common = {dim.name: extents[dim.name].length for dim in model.dims}
    lengths = {
        name: _length(plan, dim, extents[name], given, common) for name, dim in dimensions.items()
    }

    variables = {}
    for measure in plan.measures:
        related = [measure, *model.companions(measure)]
        if measure.cut_off:
            last = measure.dims[-1].name
            if extents[last].open_ended or lengths[last] < extents[last].length:
                related.append(
                    Measure(measure.cut_off, f"mass of {measure.name} beyond the last {last}")
                )
        for item in related:
            variables[item.name] = Variable(
                ({} if item.is_overall else common)
                | {dim.name: lengths[dim.name] for dim in item.dims},
                _attrs(item),
                keep_double=item.keep_double,
            )
    variables["status"] = _status(common)
    beside = {name: given for dim in dimensions.values() for name, given in dim.beside.items()}
    for name in (*dimensions, *beside, *variables):
        if name in plan.sizes or name in plan.coords:
            raise InputError(
                f"{name} is a name that the result uses, so it cannot name an axis: rename the axis"
            )

    coords = plan.coords | beside
    for name, dim in dimensions.items():
        labels = extents[name].labels
        coords[name] = Coordinate(
            Stored(np.arange(lengths[name]) if labels is None else labels, [name]),
            _attrs(dim) | dim.attrs,
        )
    chosen = {
        dim.option: lengths[name]
        for name, dim in dimensions.items()
        if dim.option in given or extents[name].open_ended
    }
    return replace(plan, variables=variables, coords=coords, record={**plan.record, **chosen})


def _too_long(dim: Dimension) -> InputError:
    return InputError(
        f"the {dim.name} dimension would be longer than its limit of {dim.limit:,}: "
        f"set {dim.option} to a shorter length"
    )


def _length(
    plan: Plan, dim: Dimension, extent: Extent, given: Mapping[str, Any], common: dict[str, int]
) -> int:
    if dim.option in given:
        return int(Number(1, dim.limit, whole=True).single(dim.option, given[dim.option]))
    if extent.length > dim.limit:
        raise _too_long(dim)
    if not extent.open_ended:
        return extent.length
    measures = [measure for measure in plan.measures if dim in measure.dims]
    # In the long run all have the first one's tail. Over time the end can lie far from the average.
    measures = measures if plan.model.timeline else measures[:1]
    guesses: Iterator[int] = itertools.chain(
        *(_lengths_needed(plan, m, dim, common) for m in measures)
    )
    guesses = itertools.accumulate(guesses, max) if len(measures) > 1 else guesses
    return final_length((max(extent.length, guess) for guess in guesses), dim.name, dim.option)


def _lengths_needed(
    plan: Plan, measure: Measure, dim: Dimension, common: dict[str, int]
) -> Iterator[int]:
    """Estimates of the length that a dimension needs, of which the last is exact.

    The grid is solved at growing lengths, until the tail of every distribution has died out.
    """
    length, too_short = _FIRST_TRY, 1
    while True:
        yield too_short
        variables = {
            measure.name: Variable(common | {dim.name: length}, {}),
            "status": _status(common),
        }
        trial, needed = replace(plan, measures=(measure,), variables=variables), 0
        tiling = Tiling.of(trial)
        # Loads mostly rise along an axis, so the last block is the likeliest to need more.
        for index in range(-1, len(tiling) - 1):
            found = evaluate(trial, tiling[index % len(tiling)])
            chances = found[measure.name][found["status"] != UNSTABLE]
            tails = tail_sums(chances[~np.isnan(chances[:, 0])])
            if (tails[:, 0] < 1 - 1e-9).any() or (tails[:, 3 * length // 4] > _LEFT_OUT).any():
                break
            needed = max(needed, int((tails > _LEFT_OUT).any(axis=0).sum()))
            yield max(needed, too_short)
        else:
            yield needed
            return
        if length >= dim.limit:
            raise _too_long(dim)
        length, too_short = min(3 * length, dim.limit), 3 * length // 4
