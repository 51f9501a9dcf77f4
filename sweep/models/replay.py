"""A link's queue on recorded slots."""

import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from queuesweep.errors import InputError
from queuesweep.grid.fields import Field, Numbers
from queuesweep.grid.sources import pieces_of, sizes_of
from queuesweep.kernels.machinery.arrays import Floats
from queuesweep.kernels.machinery.processes import Recorded, Traffic, combinations
from queuesweep.models.common import CAPACITY
from queuesweep.models.declaration import Kernel, Measure, Model, Parameter
from queuesweep.models.simulation import SEED
from queuesweep.models.slot_arrivals import doubt_about_sync
from queuesweep.models.slotted import BATCH
from queuesweep.parameters.process import PROCESS_OR_TRACE, ProcessField


def _slots(peak: Mapping[str, float]) -> float:
    return max(peak["arrivals"], peak["capacity"])


def _detail(peak: Mapping[str, float]) -> float:
    return 8 * _slots(peak)


def _observed(measure: Measure) -> Measure:
    """A measure of the exact models, as a trace shows it."""
    followed = measure.work is not None or measure.needs or measure.name == "var_number"
    return replace(
        measure,
        long_name=measure.long_name.replace("probability", "frequency"),
        narrows={},
        work=_detail if followed else None,
        simulated=True,
    )


def _offered(arrivals: Traffic, capacity: Traffic, count: int) -> Floats:
    """About how many customers each series is offered."""
    offered = np.empty(count)
    for series, pair in combinations(count, arrivals, capacity):
        slots = max(len(side.counts) for side in pair if isinstance(side, Recorded))
        offered[series] = np.floor(slots * pair[0].mean() + 1e-6)
    return offered


def _warn_below_one_customer(
    name: str, target: Numbers, arrivals: ProcessField, capacity: ProcessField
) -> None:
    # If `find` seeks the arrivals or the capacity, that is not known yet, so the other stands in.
    sides = [side for side in (arrivals, capacity) if not side.varies]
    sizes = arrivals.sizes | capacity.sizes | target.source.sizes
    for block in pieces_of(sizes) if sides and not target.varies else ():
        count = int(np.prod(list(sizes_of(block).values())))
        first, last = (side.argument(block, tuple(sizes)) for side in (sides[0], sides[-1]))
        offered = _offered(first, last, count)
        most = np.broadcast_to(target.argument(block, tuple(sizes)), count)
        share = 10.0 ** np.minimum(most, 0) if name == "log10_blocking" else most
        below = (offered > 0) & ((most if name == "lost" else share * offered) < 1 - 1e-12)
        if below.any():
            warnings.warn(
                f"the target {name} ≤ {most[below][0]:g} is below one lost customer of the "
                f"{offered[below][0]:,.0f} offered, so the answer is what "
                "loses nothing on this trace, and no promise for another. For rarer losses, "
                "record for longer, or solve link with a fit",
                stacklevel=2,
            )
            return


def _prepare(fields: dict[str, Field]) -> dict[str, Field]:
    arrivals, capacity = fields["arrivals"], fields["capacity"]
    assert isinstance(arrivals, ProcessField)
    assert isinstance(capacity, ProcessField)
    if not arrivals.has_trace_wherever(capacity):
        raise InputError(
            "replay needs a trace as arrivals or as capacity, at every point: a Trace, or "
            '{ trace = "FILE" } in a study file. '
            "For two processes, solve or simulate the model link"
        )
    for name in ("blocking", "log10_blocking", "lost"):
        if isinstance(target := fields.get(f"{name}_at_most"), Numbers):
            _warn_below_one_customer(name, target, arrivals, capacity)
    return fields


REPLAY = Model(
    "replay",
    "A link's buffer on a recorded trace of arrivals or of capacity, from an empty start.",
    (
        Parameter(
            "arrivals", "customers that arrive in a slot", PROCESS_OR_TRACE, sought="largest"
        ),
        Parameter("capacity", "customers that can leave in a slot", PROCESS_OR_TRACE),
        replace(CAPACITY, long_name="buffer size, service included"),
        BATCH.parameter("sync"),
        SEED,
        BATCH.parameter("quantile"),
        BATCH.parameter("deadline"),
    ),
    (
        *map(_observed, BATCH.measures),
        Measure("lost", "number lost", "customers"),
        Measure("max_number", "largest number present", "customers"),
    ),
    Kernel("replay.solving", "replay"),
    lambda peak: 1e4 + _slots(peak),
    prepare=_prepare,
    review=doubt_about_sync,
    capacities_per_probe=4096,
    lanes=16,
)
