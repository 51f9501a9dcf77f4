"""K servers on a log of requests."""

import math
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from queuesweep.grid.coordinates import Coordinate
from queuesweep.grid.fields import Field, Numbers
from queuesweep.grid.sources import Stored
from queuesweep.grid.time import INTERVAL, multiples, timeline_of
from queuesweep.kernels.machinery.arrays import Floats
from queuesweep.models import common
from queuesweep.models.declaration import Kernel, Measure, Model, Parameter
from queuesweep.models.mmc import MMC
from queuesweep.models.time import EVERY, Schedules, every_of, on_timeline
from queuesweep.parameters.length import InSeconds, Length, has_unit
from queuesweep.parameters.log import Log
from queuesweep.parameters.log_kind import LOG, LogField
from queuesweep.parameters.named import options_of
from queuesweep.parameters.number import Number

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
        for log in logs.options:
            log._check_has_unit(name)
    _warn_below_one_request(fields, min(map(len, logs.options)))
    return common.one_axis_for_both(fields)


def _over_time(model: Model, values: Mapping[str, Any], schedules: Schedules) -> Model:
    """The log sets the horizon, and the schedules repeat through it."""
    every, in_seconds = every_of(values.get("every"), schedules)
    named = options_of(values.get("log"))
    logs: list[Any] = [values.get("log")] if named is None else list(named.values())
    if (
        not (schedules or every < math.inf)
        or not logs
        or not all(isinstance(log, Log) for log in logs)
    ):
        return model

    def covering(name: str, length: float) -> float:
        return float(multiples(length, max(log._intervals(name, length) for log in logs))[-1])

    for log in logs if in_seconds else ():
        log._check_has_unit("every" if has_unit(values.get("every")) else "step")
    period = max(
        (
            covering("step", s.step) if s.values is None else s._steps.length
            for s in schedules.values()
        ),
        default=0.0,
    )
    # Named schedules can differ in length, so each is laid out through the whole log.
    are_named = any(isinstance(s.values, dict) for s in schedules.values())
    end = covering("step", period) if are_named else period
    end = covering("every", every) if every < math.inf else end
    if not period or any(schedule.values is None for schedule in schedules.values()):
        horizon = period or end
    else:
        horizon = float(multiples(period, max(math.ceil(end / period - 1e-9), 1))[-1])
    timeline = timeline_of([s.step for s in schedules.values()], horizon, every, min(end, horizon))
    others = tuple(parameter for parameter in model.parameters if parameter.name != "every")
    timed = replace(model, parameters=others, work=lambda peak: 1e5 + _pass(peak))
    units = "s" if all(log._in_seconds for log in logs) else _TIME
    return on_timeline(
        timed, timeline, every, units, {"K"}, schedules, _dates(logs, timeline.bounds[:-1])
    )


def _dates(logs: Sequence[Any], seconds: Floats) -> dict[str, Coordinate]:
    """The coordinate `time`, if the logs count from one midnight."""
    midnight, *others = {log._start for log in logs}
    if midnight is None or others:
        return {}
    dates = np.datetime64(midnight[:19], "ns") + np.rint(seconds * 1e6).astype("m8[us]")
    zone = f" at UTC{midnight[19:]}" * bool(midnight[19:])
    return {"time": Coordinate(Stored(dates, [INTERVAL]), {"long_name": f"date and time{zone}"})}


_MEASURES = (
    *map(MMC.measure, ("blocking", "p_wait", "abandonment", "service_level", "wait_quantile")),
    MMC.measure("mean_wait"),
    Measure("max_wait", "longest wait", _TIME),
    *map(MMC.measure, ("mean_delay", "delay_quantile", "deadline_miss")),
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
        MMC.parameter("quantile"),
        replace(EVERY, default=None),
    ),
    tuple(replace(m, narrows={}, excludes={}, work=_own_pass, simulated=True) for m in _MEASURES),
    Kernel("replay.requests.solving", "servers"),
    lambda peak: 1e5 + _pass(peak) * ("K" not in peak),
    defaults=("blocking", "p_wait", "mean_wait", "utilization"),
    prepare=_prepare,
    lanes=16,
    over_time=_over_time,
)
