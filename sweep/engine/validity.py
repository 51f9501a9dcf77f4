"""Finds the points whose values make no model. A study with any is refused unless it skips them."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from queuesweep.errors import InputError
from queuesweep.grid.coordinates import Grid
from queuesweep.grid.fields import Computed, Field, Guard
from queuesweep.grid.sources import Block, pieces_of, sizes_of
from queuesweep.grid.time import PIECE, at_any_time
from queuesweep.kernels.machinery.arrays import take
from queuesweep.kernels.search import REFUSED
from queuesweep.models.declaration import Constraint, Model

# The field that marks the points to skip. The space keeps it apart from every parameter's name.
SKIPPED = "skipped points"
# A refusal must be quick, so it counts only this many pieces of the grid.
_PIECES_COUNTED = 16


def invalid_point_masks(model: Model, fields: Mapping[str, Field], grid: Grid) -> dict[str, Field]:
    """Fields that mark the points to skip, and the candidates that `find` must pass over."""
    skipping = grid.skips_invalid
    rules = [_guard(rule, fields) for rule in model.constraints if fields.keys() >= set(rule.names)]
    varying = [guard for guard in (*grid.guards, *rules) if guard.varies]
    broken = [guard for guard in grid.guards if not guard.varies]
    if not broken or skipping:
        broken += [r for r in rules if not r.varies and _first_error(r, grid.sizes)]
    else:
        broken += [rule for rule in rules if not rule.varies]  # only to count the invalid points
    if broken and not skipping:
        message = broken[0].example or _first_error(broken[0], grid.sizes)
        sizes = {dim: size for dim, size in grid.sizes.items() if dim != PIECE}
        raise InputError(f"{message}{_extent(_any_of(broken, grid), sizes)}")
    marks = {SKIPPED: _any_of(broken, grid)} if skipping else {}
    return marks | ({REFUSED: _any_of(varying, grid)} if varying else {})


def _any_of(guards: Sequence[Guard], grid: Grid) -> Field:
    parts = [at_any_time(guard, grid.sizes) for guard in guards]
    return Computed(lambda *each: functools.reduce(np.logical_or, each, np.zeros(1, bool)), parts)


def _guard(rule: Constraint, fields: Mapping[str, Field]) -> Guard:
    parts = [fields[name] for name in rule.names]

    def explain(*arguments: Any) -> str:
        given = (
            part.describe(name, argument)
            for name, part, argument in zip(rule.names, parts, arguments, strict=True)
        )
        return f"{' with '.join(given)} is not allowed: {rule.rule}"

    return Guard(rule.broken, parts, explain)


def _pieces(field: Field, sizes: Mapping[str, int]) -> Iterator[Block]:
    return pieces_of({dim: sizes[dim] for dim in field.dims})


def _first_error(guard: Guard, sizes: Mapping[str, int]) -> str:
    for block in _pieces(guard, sizes):
        arguments = [part.argument(block, guard.dims) for part in guard.parts]
        broken = np.flatnonzero(guard.assembled(*arguments))
        if len(broken):
            return guard.explain(*(take(argument, broken[:1]) for argument in arguments))
    return ""


def _extent(invalid: Field, sizes: Mapping[str, int]) -> str:
    """How much of the grid is invalid, and the way to solve the rest, if there is any."""
    count, seen = 0, 0
    for block, _ in zip(_pieces(invalid, sizes), range(_PIECES_COUNTED), strict=False):
        points = math.prod(sizes_of(block).values())
        count += int(np.broadcast_to(invalid.argument(block, invalid.dims), points).sum())
        seen += points
    total, own = math.prod(sizes.values()), math.prod(sizes[dim] for dim in invalid.dims)
    if count == own:
        return ""
    count = max(count, 1) * (total // own)
    return (
        f". {'At least ' * (seen < own)}{count:,} of the {total:,} points "
        f"{'is' if count == 1 else 'are'} invalid: skip_invalid (--skip-invalid) leaves "
        "such points as NaN, and solves the rest"
    )
