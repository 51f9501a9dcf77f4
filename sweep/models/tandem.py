"""Three stations in line."""

from dataclasses import replace

import numpy as np

from queuesweep import limits
from queuesweep.models import common
from queuesweep.models.declaration import (
    Constraint,
    Dimension,
    Extent,
    Kernel,
    Measure,
    Model,
    Parameter,
)
from queuesweep.models.time import followed
from queuesweep.parameters.choice import Choice
from queuesweep.parameters.number import RATE, Number
from queuesweep.parameters.profile import PROFILE

_PER_TIME = "1/time unit"
_STATION = Dimension("station", "place in the line", lambda _: Extent(3, labels=np.arange(1, 4)))
_SMALL_STATIONS = tuple(
    Dimension(f"at_{rate}", f"number at the station with rate {rate}", lambda _: Extent(2))
    for rate in ("alpha", "beta")
)
_DISTRIBUTION = replace(
    common.DISTRIBUTION,
    long_name="probability of each number at the large station",
    narrows=common.finite_capacity("distributions"),
    work=lambda peak: 100 * peak["N"],
)

TANDEM = Model(
    "tandem",
    "Poisson arrivals and three exponential stations in line, one of which holds N.",
    (
        Parameter("lam", "arrival rate", RATE, _PER_TIME, sought="largest"),
        Parameter("mu", "service rate of the large station", RATE, _PER_TIME),
        Parameter("alpha", "service rate of the first small station", RATE, _PER_TIME),
        Parameter("beta", "service rate of the second small station", RATE, _PER_TIME),
        replace(
            common.CAPACITY,
            long_name="capacity of the large station",
            kind=Number(1, limits.CAPACITY, whole=True),
        ),
        Parameter(
            "position",
            "place of the large station",
            Choice(("source", "middle", "destination")),
            default="source",
            groups=True,
        ),
        Parameter("mu_profile", "factors on mu, from one customer up", PROFILE, default=None),
    ),
    (
        common.BLOCKING,
        common.LOG10_BLOCKING,
        *common.timed_in("time unit", common.THROUGHPUT, common.MEAN_NUMBER, common.MEAN_DELAY),
        common.P_EMPTY,
        Measure("station_mean", "mean number at each station", "customers", (_STATION,)),
        _DISTRIBUTION,
        replace(
            _DISTRIBUTION,
            name="joint_distribution",
            long_name="probability of each state of the line",
            dims=(common.STATE, *_SMALL_STATIONS),
            cut_off="",
        ),
    ),
    Kernel("models.tandem", "solve"),
    lambda peak: 20 + 6 * peak["N"],
    Kernel("simulation.tandem", "tandem"),
    (
        Constraint(
            ("alpha", "beta", "mu_profile"),
            lambda alpha, beta, profile: (
                ((alpha == 0) | (beta == 0)) & (profile.table == 0).any(axis=1)[profile.row]
            ),
            "with a factor of 0 in mu_profile, alpha and beta must be above 0, or the line could "
            "end up in more than one state",
        ),
    ),
    over_time=followed(Kernel("models.tandem", "follow"), slotted=False),
)
