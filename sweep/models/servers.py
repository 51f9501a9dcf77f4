"""K servers on a log of requests."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from queuesweep.errors import InputError
from queuesweep.grid.fields import Field, Numbers
from queuesweep.models import common
from queuesweep.models.declaration import Kernel, Measure, Model, Parameter
from queuesweep.models.mmc import MMC
from queuesweep.parameters.length import InSeconds, Length
from queuesweep.parameters.log_kind import LOG, LogField
from queuesweep.parameters.number import PROBABILITY, Number

_TIME = "time units"
_SHARES_OF_MISSES = ("blocking", "p_wait", "abandonment", "deadline_miss")


def _pass(peak: Mapping[str, float]) -> float:
    return peak["log"] * (8 + 2 * math.log2(max(peak.get("K", peak["N"]), 1)))


def _own_pass(peak: Mapping[str, float]) -> float:
    """Each N takes one, unless it is K too. A point usually has about four measures."""
    return _pass(peak) / 4 if "K" in peak else 0


def _warn_below_one_request(fields: Mapping[str, Field], requests: int) -> None:
    # Each target, with the value at which no request may miss it.
    perfect = {f"{name}_at_most": 0 for name in _SHARES_OF_MISSES} | {"service_level_at_least": 1}
    if fields.keys() & {"wait_quantile_at_most", "delay_quantile_at_most"}:
        perfect["quantile"] = 1
    for name, best in perfect.items():
        if isinstance(target := fields.get(name), Numbers) and not target.varies:
            for values in target.source.to_check():
                for value in values[np.abs(values - best) * requests < 1 - 1e-6][:1]:
                    wording = name.replace("_at_most", " ≤").replace("_at_least", " ≥")
                    warnings.warn(
                        f"the target {wording} {value:.12g} is finer than one request of the "
                        f"{requests:,} in the log, so the answer is what misses none on this log, "
                        "and no promise for another. Record for longer, or draw more requests",
                        stacklevel=2,
                    )
                    return


def _prepare(fields: dict[str, Field]) -> dict[str, Field]:
    logs = fields["log"]
    assert isinstance(logs, LogField)
    for name in (name for name, field in fields.items() if isinstance(field, InSeconds)):
        if not all(log._in_seconds for log in logs.options):
            raise InputError(
                f"{name} has a unit, but the times of the log are plain numbers with none: "
                "give a number in the log's own unit, or give the log a unit"
            )
    _warn_below_one_request(fields, min(map(len, logs.options)))
    return common.one_axis_for_both(fields)


_MEASURES = (
    *map(MMC.measure, ("blocking", "p_wait", "abandonment", "service_level", "wait_quantile")),
    MMC.measure("mean_wait"),
    Measure("max_wait", "longest wait", _TIME),
    MMC.measure("mean_delay"),
    Measure("delay_quantile", "least delay that covers the quantile", _TIME, needs=("quantile",)),
    Measure(
        "deadline_miss", "share of those served that end past the deadline", needs=("deadline",)
    ),
    *map(MMC.measure, ("throughput", "mean_number", "mean_waiting")),
    Measure("max_number", "largest number present", "customers"),
    MMC.measure("utilization"),
    Measure("offered", "number of arrivals", "customers"),
)

SERVERS = Model(
    "servers",
    "K servers on a log of requests, in order of arrival, from an empty start.",
    (
        Parameter("log", "requests", LOG),
        replace(
            MMC.parameter("K"), head_start=Kernel("replay.requests.staffing", "fewest_servers")
        ),
        MMC.parameter("N"),
        Parameter("speed", "speed of a server", Number(1e-9, 1e9, text="a number above 0"), "1", 1),
        Parameter(
            "patience",
            "wait after which a request gives up",
            Length(0, infinite=True),
            _TIME,
            np.inf,
        ),
        Parameter("deadline", "longest wait, or delay, that is on time", Length(0), _TIME, None),
        Parameter("quantile", "share that a quantile covers", PROBABILITY, "1", None),
    ),
    tuple(replace(m, narrows={}, work=_own_pass, simulated=True) for m in _MEASURES),
    Kernel("replay.requests.solving", "servers"),
    lambda peak: 1e5 + _pass(peak) * ("K" not in peak),
    defaults=("blocking", "p_wait", "mean_wait", "utilization"),
    prepare=_prepare,
    lanes=16,
)
