"""The slotted single queues."""

import math
from collections.abc import Mapping
from dataclasses import replace

from queuesweep import limits
from queuesweep.models.common import (
    CAPACITY,
    SINGLE_QUEUE,
    TURNED_AWAY,
    WIDE_SLOWDOWN,
    finite_capacity,
    upward_work,
)
from queuesweep.models.declaration import (
    Constraint,
    Dimension,
    Extent,
    Kernel,
    Measure,
    Model,
    Parameter,
)
from queuesweep.models.slot_arrivals import doubt_about_sync
from queuesweep.models.time import followed
from queuesweep.parameters.choice import FLAG
from queuesweep.parameters.law import LAW
from queuesweep.parameters.number import PROBABILITY, Number
from queuesweep.parameters.profile import PROFILE
from queuesweep.ranges import ROUNDING

_ARRIVAL = Parameter("p", "arrival probability per slot", PROBABILITY, "1", sought="largest")
_SERVICE = Parameter("s", "probability that a busy server finishes in a slot", PROBABILITY, "1")
_SYNC = Parameter("sync", "whether an arrival must wait for the next slot", FLAG, default=False)
_PROFILE = Parameter("p_profile", "factors on p, by state", PROFILE, default=None)
_LIMIT = Parameter(
    "L",
    "most departures in a slot",
    Number(1, limits.SERVERS, whole=True, infinite=True),
    "customers",
    None,
    groups=True,
)
_PROFILE_FITS = Constraint(
    ("p", "p_profile"),
    # The allowance is for a product such as 0.1 × 10 that is 1 as typed.
    lambda p, profile: p * profile.table.max(axis=1)[profile.row] > 1 + ROUNDING,
    "p times every factor of p_profile must be at most 1",
)

_DELAY_PARAMETERS = (
    Parameter(
        "quantile",
        "share of delays that delay_quantile covers",
        Number(0, 1 - 1e-15, text="a probability from 0 to below 1"),
        "1",
        None,
    ),
    Parameter(
        "deadline",
        "longest delay that is on time",
        Number(0, limits.DELAY_SLOTS, whole=True),
        "slots",
        None,
    ),
)
_DELAY = Dimension(
    "delay",
    "delay, service included",
    lambda _: Extent(1, open_ended=True),
    "slots",
    "delays",
    limits.DELAY_SLOTS,
)
_DELAY_DISTRIBUTION = Measure(
    "delay_distribution",
    "probability of each delay",
    dims=(_DELAY,),
    cut_off="delay_cut_off",
    narrows=finite_capacity("delay measures"),
    work=lambda peak: 500 + peak["N"] * (100 + 2 * peak["N"]),
    long_run_only=True,
)
_DELAY_FIGURE = replace(_DELAY_DISTRIBUTION, dims=(), cut_off="", work=None)
_MEASURES = (
    *SINGLE_QUEUE,
    _DELAY_DISTRIBUTION,
    replace(
        _DELAY_FIGURE,
        name="delay_quantile",
        long_name="least delay that covers the quantile",
        units="slots",
        needs=("quantile",),
        # A pass takes as many steps as its largest quantile, so spare capacities are not free.
        capacities_per_probe=1,
        simulated=False,
    ),
    replace(
        _DELAY_FIGURE,
        name="deadline_miss",
        long_name="probability of a delay above the deadline",
        needs=("deadline",),
        capacities_per_probe=16,
    ),
)
_PROFILED = (*_MEASURES, replace(TURNED_AWAY, simulated=False))


def delay_work(peak: Mapping[str, float], level: float) -> float:
    """For a deadline and a quantile, if each level of a pass takes this long."""
    states = peak["N"]
    # The quantile is put at a few slots for each place, as it is in overload.
    steps = [min(peak["deadline"], 20 * states)] if "deadline" in peak else []
    steps += [4 * states] if "quantile" in peak else []
    return sum(states * level + d * min(states, 30 * math.sqrt(d)) for d in steps)


def _work(peak: Mapping[str, float]) -> float:
    depth = min(peak.get("K") or peak.get("s_k", 2), peak.get("L") or math.inf)
    base = max(depth, peak.get("p_profile", 0))
    # An infinite N does not count in its peak. The kernel then visits only the lowest states.
    states = peak["N"] if peak["N"] > 1 else base
    boundary, depth = min(base, states), min(depth, states, max(256, 64 * depth * peak.get("s", 1)))
    # A long law can take many times its length to converge. Binomial service is much quicker.
    steps = min(states - boundary, 32 + depth * (4 if "s_k" in peak else 0.5))
    slowdown = WIDE_SLOWDOWN if boundary * peak.get("s", 0) > 100 else 1
    means = 20 + (boundary * (2 + 0.3 * depth) + steps * (0.7 + 0.12 * depth)) * slowdown
    return means + delay_work(peak, 10 + 3 * depth)


GEOM = Model(
    "geom",
    "Bernoulli arrivals and K servers with geometric service times: Geom/Geom/K/N.",
    (
        _ARRIVAL,
        _SERVICE,
        Parameter("K", "servers", Number(1, limits.SERVERS, whole=True), groups=True),
        CAPACITY,
        _SYNC,
        _PROFILE,
        *_DELAY_PARAMETERS,
    ),
    (*_PROFILED, Measure("mean_waiting", "mean number without a server", "customers")),
    Kernel("models.geom", "solve"),
    _work,
    Kernel("simulation.slotted", "geom"),
    (_PROFILE_FITS,),
    over_time=followed(Kernel("models.geom", "follow"), slotted=True),
)

VARYING = Model(
    "varying",
    "Bernoulli arrivals, with a random number of one-slot servers free in each slot.",
    (
        _ARRIVAL,
        Parameter("s_k", "law of the servers free in a slot", LAW),
        _LIMIT,
        CAPACITY,
        _SYNC,
        _PROFILE,
        *_DELAY_PARAMETERS,
    ),
    _PROFILED,
    Kernel("models.varying", "solve"),
    _work,
    Kernel("simulation.slotted", "varying"),
    (_PROFILE_FITS,),
    over_time=followed(Kernel("models.varying", "follow"), slotted=True),
)

MSN = Model(
    "msn",
    "The input buffer of a node in the Manhattan Street Network.",
    (
        _ARRIVAL,
        replace(_SERVICE, long_name="probability that each of the two links is free"),
        replace(_LIMIT, kind=Number(1, 2, whole=True, text="1 or 2"), default=2),
        CAPACITY,
        replace(_SYNC, default=True),
        _PROFILE,
        *_DELAY_PARAMETERS,
    ),
    _PROFILED,
    Kernel("models.msn", "solve"),
    _work,
    Kernel("simulation.slotted", "msn"),
    (_PROFILE_FITS,),
    over_time=followed(Kernel("models.msn", "follow"), slotted=True),
)

BATCH = Model(
    "batch",
    "Batches of arrivals and one server with geometric service times.",
    (
        Parameter("a_k", "law of the arrivals in a slot", LAW, sought="largest"),
        _SERVICE,
        CAPACITY,
        _SYNC,
        *_DELAY_PARAMETERS,
    ),
    _MEASURES,
    Kernel("models.batch", "solve"),
    lambda peak: upward_work(peak["a_k"], peak["N"]) + delay_work(peak, 10 + peak["a_k"]),
    Kernel("simulation.slotted", "batch"),
    review=doubt_about_sync,
    over_time=followed(Kernel("models.batch", "follow"), slotted=True),
)
