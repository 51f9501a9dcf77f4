"""The queue in rates: M/M/K/N, with abandonment."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from queuesweep import limits
from queuesweep.models import common
from queuesweep.models.declaration import Kernel, Measure, Model, Parameter
from queuesweep.models.time import followed
from queuesweep.parameters.number import PROBABILITY, RATE, Number
from queuesweep.parameters.profile import PROFILE

_TIME, _PER_TIME = "time units", "1/time unit"
_ROOM = Number(
    1,
    limits.WAITING_ROOM,
    whole=True,
    infinite=True,
    text=f"a whole number from 1 to {limits.WAITING_ROOM:,}, or inf, for waiting times",
)
_SHARED = {measure.name: measure for measure in common.timed_in("time unit", *common.SINGLE_QUEUE)}
_delay_measure = partial(
    Measure,
    narrows={"N": _ROOM},
    excludes={"mu_profile": "a service time then depends on those who come later"},
    long_run_only=True,
)


def _work(peak: Mapping[str, float]) -> float:
    return 10 + 0.3 * max(peak["N"], peak.get("K", 0)) + 100 * bool(peak["theta"])


MMC = Model(
    "mmc",
    "Poisson arrivals and K exponential servers, in rates: M/M/K/N, Erlang A, B and C, and Engset.",
    (
        Parameter("lam", "arrival rate", RATE, _PER_TIME, sought="largest", costly=True),
        Parameter("mu", "service rate of one server", RATE, _PER_TIME),
        Parameter(
            "K",
            "servers",
            Number(1, limits.SERVERS, whole=True, infinite=True),
            groups=True,
            searched_to=limits.SERVERS,
            head_start=Kernel("solvers.erlang.staffing", "fewest_servers"),
        ),
        replace(common.CAPACITY, default=np.inf),
        Parameter("theta", "rate at which a waiting customer gives up", RATE, _PER_TIME, 0),
        Parameter("lam_profile", "factors on lam, by state", PROFILE, default=None),
        Parameter("mu_profile", "factors on mu, from one busy server up", PROFILE, default=None),
        Parameter("deadline", "longest wait, or delay, that is on time", Number(0), _TIME, None),
        Parameter("quantile", "share that a quantile covers", PROBABILITY, "1", None),
    ),
    (
        common.BLOCKING,
        common.LOG10_BLOCKING,
        Measure("p_wait", "share of arrivals that wait", needs_stability=True),
        Measure("abandonment", "share of arrivals that give up"),
        Measure(
            "service_level",
            "share of arrivals whose service starts by the deadline",
            needs=("deadline",),
            narrows={"N": _ROOM},
            work=lambda peak: 10 + min(peak["N"], 100) + 100 * bool(peak["theta"]),
        ),
        Measure(
            "wait_quantile",
            "least time within which the quantile starts service",
            _TIME,
            needs=("quantile",),
            narrows={"N": _ROOM},
            peaks=True,
            work=lambda peak: 100 + 20 * peak["N"],
            simulated=False,
            long_run_only=True,
        ),
        Measure("mean_wait", "mean wait before service", _TIME),
        _SHARED["mean_delay"],
        _delay_measure(
            name="delay_quantile",
            long_name="least delay that covers the quantile",
            units=_TIME,
            needs=("quantile",),
            work=lambda peak: 300 + 40 * peak["N"] + 3000 * bool(peak["theta"]),
            simulated=False,
        ),
        _delay_measure(
            name="deadline_miss",
            long_name="share of those served that end past the deadline",
            needs=("deadline",),
            work=lambda peak: 40 + 5 * peak["N"] + 500 * bool(peak["theta"]),
        ),
        *(_SHARED[name] for name in ("throughput", "mean_number", "var_number")),
        Measure("mean_waiting", "mean number without a server", "customers"),
        _SHARED["p_empty"],
        _SHARED["p_full"],
        Measure("utilization", "mean share of the servers that are busy"),
        common.TURNED_AWAY,
        common.DISTRIBUTION,
    ),
    Kernel("models.mmc", "solve"),
    _work,
    Kernel("simulation.mmc", "mmc"),
    prepare=common.one_axis_for_both,
    over_time=followed(Kernel("models.mmc", "follow"), slotted=False),
)
