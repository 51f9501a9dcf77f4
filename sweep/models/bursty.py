"""The slotted queues whose traffic has memory."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import replace

from queuesweep.errors import InputError
from queuesweep.grid.fields import Field
from queuesweep.grid.sources import pieces_of
from queuesweep.kernels.machinery.arrays import LimitError
from queuesweep.kernels.solvers.bursty.limits import check_size, reach_of
from queuesweep.models.common import CAPACITY, SINGLE_QUEUE
from queuesweep.models.declaration import Kernel, Model, Parameter
from queuesweep.models.slot_arrivals import doubt_about_sync
from queuesweep.models.slotted import BATCH, GEOM, delay_work
from queuesweep.models.time import followed
from queuesweep.parameters.process import PROCESS, ProcessField

_ARRIVALS = Parameter("arrivals", "arrivals in a slot", PROCESS, sought="largest")
_BUFFER = replace(CAPACITY, long_name="buffer size, service included")
_LEVELS_BEFORE_DOUBLING = 5000


def _work(peak: Mapping[str, float]) -> float:
    band = min(peak["arrivals"], 400) * peak.get("capacity", peak.get("K", 1))
    level = 5 + math.pow(band, 1.25) / 20
    return 1000 + min(peak["N"], _LEVELS_BEFORE_DOUBLING) * level + delay_work(peak, 10 * level)


def _sizes(field: Field | None) -> list[tuple[int, int]]:
    """The number of phases and the largest count of each process that a parameter can be."""
    if not isinstance(field, ProcessField) or field.varies:
        return [(1, 0)]
    found = []
    for block in pieces_of(field.sizes):
        for process in field.argument(block, field.dims).options:
            reach = reach_of(process)
            found += [(len(process.laws), int(end)) for end in (reach.min(), reach.max())]
    return found


def _refusing_the_oversized(fields: dict[str, Field]) -> dict[str, Field]:
    """Refuses processes that would make too large a chain, before any work is done.

    Listed cases need not pair every process with every other. So if the two share a dimension, only
    the smallest capacity is tried here, and the kernel checks the pairs that really occur.
    """
    arrivals, capacity = _sizes(fields["arrivals"]), _sizes(fields.get("capacity"))
    if set(fields["arrivals"].dims) & set(fields.get("capacity", fields["N"]).dims):
        capacity = [(min(size[0] for size in capacity), min(size[1] for size in capacity))]
    for (phases, up), (others, down) in itertools.product(set(arrivals), set(capacity)):
        try:
            check_size(phases * others, up, down)
        except LimitError as error:
            raise InputError(str(error)) from None
    return fields


LINK = Model(
    "link",
    "A buffer between bursty arrivals and a link whose capacity comes and goes.",
    (
        _ARRIVALS,
        Parameter("capacity", "capacity in a slot", PROCESS),
        _BUFFER,
        *map(BATCH.parameter, ("sync", "quantile", "deadline")),
    ),
    BATCH.measures,
    Kernel("models.link", "solve"),
    _work,
    Kernel("simulation.slotted", "link"),
    over_time=followed(Kernel("models.link", "follow"), slotted=True),
    prepare=_refusing_the_oversized,
    review=doubt_about_sync,
    capacities_per_probe=64,
)

POOL = Model(
    "pool",
    "Bursty arrivals and K servers with geometric service times.",
    (_ARRIVALS, *map(GEOM.parameter, ("s", "K")), _BUFFER, GEOM.parameter("sync")),
    (*SINGLE_QUEUE, GEOM.measure("mean_waiting")),
    Kernel("models.pool", "solve"),
    _work,
    Kernel("simulation.slotted", "pool"),
    over_time=followed(Kernel("models.pool", "follow"), slotted=True),
    prepare=_refusing_the_oversized,
    review=doubt_about_sync,
    capacities_per_probe=64,
)
