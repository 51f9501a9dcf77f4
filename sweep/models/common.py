"""Parameters and measures that several models share."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from queuesweep import limits
from queuesweep.grid.fields import Field, Numbers
from queuesweep.grid.sources import aligned, pieces_of
from queuesweep.models.declaration import Dimension, Extent, Measure, Parameter
from queuesweep.parameters.number import Number

CAPACITY = Parameter(
    "N",
    "capacity, service included",
    Number(1, limits.CAPACITY, whole=True, infinite=True),
    "customers",
)
# How much slower a kernel is in wide numbers, which it needs if probabilities overflow a double.
WIDE_SLOWDOWN = 5


def upward_work(largest_batch: float, capacity: float) -> float:
    """The time to tabulate the law of a batch, and to step its recurrence until that converges."""
    return 40 + largest_batch * (3 + 0.12 * min(capacity, 32 + 2 * largest_batch))


def finite_capacity(purpose: str) -> dict[str, Number]:
    """The narrower range of N for measures that cost much more than the means."""
    text = f"a whole number from 1 to {limits.DETAILED_CAPACITY:,} for {purpose}"
    return {"N": Number(1, limits.DETAILED_CAPACITY, whole=True, text=text)}


def one_axis_for_both(fields: dict[str, Field]) -> dict[str, Field]:
    """Drops K if it equals N at every point, as in Erlang B, so that one pass serves the axis."""
    K, N = fields["K"], fields["N"]
    assert isinstance(K, Numbers) and isinstance(N, Numbers)
    if K.varies or N.varies or not K.dims or set(K.dims) != set(N.dims):
        return fields
    for block in pieces_of(K.source.sizes):
        if not np.array_equal(K.source.read(block), aligned(N.source.read(block), N.dims, K.dims)):
            return fields
    return {name: field for name, field in fields.items() if name != "K"}


def _states(fields: Mapping[str, Field]) -> Extent:
    capacity = fields["N"]
    assert isinstance(capacity, Numbers)
    return Extent(int(capacity.largest) + 1, capacity.has_infinity)


STATE = Dimension("state", "number present", _states, "customers", "states", limits.STATES)

BLOCKING = Measure("blocking", "fraction of arrivals lost")
LOG10_BLOCKING = Measure(
    "log10_blocking", "base-10 logarithm of the fraction lost", long_run_only=True
)
THROUGHPUT = Measure("throughput", "mean departures", "customers/slot")
MEAN_NUMBER = Measure("mean_number", "mean number present", "customers")
MEAN_DELAY = Measure("mean_delay", "mean delay, service included", "slots", long_run_only=True)
P_EMPTY = Measure("p_empty", "probability of being empty")
TURNED_AWAY = Measure("turned_away", "fraction of traffic that the arrival profile stops")
DISTRIBUTION = Measure(
    "distribution",
    "probability of each number present",
    dims=(STATE,),
    cut_off="distribution_cut_off",
    work=lambda peak: 8 * peak["N"],
)
SINGLE_QUEUE = (
    BLOCKING,
    LOG10_BLOCKING,
    THROUGHPUT,
    MEAN_NUMBER,
    Measure("var_number", "variance of the number present", "customers^2"),
    MEAN_DELAY,
    P_EMPTY,
    Measure("p_full", "probability of being full"),
    Measure("utilization", "throughput as a share of the most that service allows"),
    DISTRIBUTION,
)


def timed_in(unit: str, *measures: Measure) -> tuple[Measure, ...]:
    """The measures with another unit of time than the slot."""
    return tuple(
        replace(measure, units=measure.units.replace("slot", unit)) for measure in measures
    )
