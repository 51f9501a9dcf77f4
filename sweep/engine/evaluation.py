"""Computes one block."""

import math
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from queuesweep.engine.plan import Plan
from queuesweep.engine.validity import SKIPPED
from queuesweep.errors import InputError
from queuesweep.grid.fields import Field
from queuesweep.grid.sources import Block, blocks_of, extents_within, part_of, sizes_of
from queuesweep.kernels.machinery.arrays import LimitError, solve_valid

Arrays = dict[str, NDArray[Any]]
# A kernel's arguments for this many series stay in the processor's cache. The second number is for
# arguments that include large tables.
_SERIES_AT_ONCE, _SERIES_WITH_TABLES = 2**15, 3 * 2**13
# The most numbers that the arguments of one call may hold.
_SCRATCH_VALUES = 2**20


class Recycler(threading.local):
    """Gives each thread the same memory for every block: fresh pages cost more than solving."""

    def __init__(self) -> None:
        self.buffers: Arrays = {}

    def empty(self, name: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
        size = math.prod(shape)
        if name not in self.buffers or self.buffers[name].size < size:
            self.buffers[name] = np.empty(size, dtype)
        return self.buffers[name][:size].reshape(shape)


def allocate(plan: Plan, sizes: Mapping[str, int], recycler: Recycler | None = None) -> Arrays:
    """Results for a box of the grid, laid out as the kernels write them."""
    box, arrays = [sizes[dim] for dim in plan.memory_order], {}
    for name, variable in plan.variables.items():
        shape = (*box, *variable.sizes.values())
        arrays[name] = (
            recycler.empty(name, shape, variable.dtype)
            if recycler
            else np.empty(shape, variable.dtype)
        )
    return arrays


def in_result_order(plan: Plan, arrays: Arrays) -> Arrays:
    """Views with the dimensions in the user's order."""
    axes = [plan.memory_order.index(dim) for dim in plan.sizes]
    return {
        name: array.transpose(*axes, *range(len(axes), array.ndim)) if axes else array
        for name, array in arrays.items()
    }


def evaluate(plan: Plan, block: Block, recycler: Recycler | None = None) -> Arrays:
    arrays = allocate(plan, sizes_of(block), recycler)
    fill(plan, block, arrays, block)
    return in_result_order(plan, arrays)


def fill(plan: Plan, block: Block, arrays: Arrays, origin: Block) -> None:
    """Computes a block into its place in `arrays`, which were allocated for the box `origin`."""
    from queuesweep.kernels.machinery.jit.tiers import part_of_job  # Numba is slow to import

    sizes = sizes_of(block)
    scratch = sum(_scratch(field) for field in plan.fields.values())
    most = _SERIES_AT_ONCE if scratch == len(plan.fields) else _SERIES_WITH_TABLES
    at_once = min(most, _SCRATCH_VALUES // scratch)
    extents = extents_within({dim: sizes[dim] for dim in plan.series_dims}, at_once)
    for part in blocks_of(block, extents):
        where = [
            slice(part[dim].start - origin[dim].start, part[dim].stop - origin[dim].start)
            for dim in plan.memory_order
        ]
        try:
            with part_of_job(math.prod(sizes_of(part).values()) / plan.points):
                _call_kernel(
                    plan, part, {name: part_of(array, where) for name, array in arrays.items()}
                )
        except LimitError as error:
            raise InputError(str(error)) from None


def _scratch(field: Field) -> int:
    """How many numbers a field's argument holds for each series while the kernel runs."""
    return max(field.scratch, field.candidate_scratch if field.varies else 1)


def _call_kernel(plan: Plan, block: Block, targets: Arrays) -> None:
    sizes, axis = sizes_of(block), plan.model.shared_axis
    series, length = (
        math.prod(sizes[dim] for dim in dims) for dims in (plan.series_dims, plan.shared_dims)
    )
    arguments = {
        name: field.deferred(
            block, plan.shared_dims if name == axis and plan.shared_dims else plan.series_dims
        )
        for name, field in plan.fields.items()
    }
    # A kernel takes the shared axis in ascending order, and `restore` leads back to the user's.
    restore = None
    if axis is not None:
        values = arguments[axis]
        if length > 1 and not (values[1:] > values[:-1]).all():
            values, restore = np.unique(values, return_inverse=True)
            length = len(values)
        arguments[axis] = values[None] if plan.shared_dims else values[:, None]

    in_place = restore is None and all(target.flags.c_contiguous for target in targets.values())
    shapes = {name: (series, length, *plan.variables[name].sizes.values()) for name in targets}
    out = {
        name: target.reshape(shapes[name]) if in_place else np.empty(shapes[name], target.dtype)
        for name, target in targets.items()
    }
    out["status"][...] = 0
    if SKIPPED in arguments:
        skipped = arguments.pop(SKIPPED)
        solve_valid(plan.model.kernel, out, arguments, skipped)
    else:
        plan.model.kernel(out, **arguments)
    if not in_place:
        for name, target in targets.items():
            found = out[name] if restore is None else out[name][:, restore]
            target[...] = found.reshape(target.shape)
