"""The fewest servers for a service level, as a head start for `find`."""

import bisect
import math
from typing import Any

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats, Outputs, take
from queuesweep.kernels.machinery.jit.tiers import heavy_work
from queuesweep.kernels.machinery.logs import Logs, Requests
from queuesweep.kernels.replay.requests.intervals import timeline_on
from queuesweep.kernels.replay.requests.playing import WORTH_COMPILING, Playback, rank_of
from queuesweep.kernels.replay.requests.queues import Stretch, queues_of


def fewest_servers(out: Outputs, *, log: Logs, **given: Any) -> None:
    """Fills `least` with the K that meets a target on the share who start in time, if there is one.

    `find` would play the whole log at each K that it tries. Here a pass ends as soon as too many
    have been late, and the first try is the load, so the search takes less than half the time.
    """
    if "service_level_at_least" in given:
        share, deadline = given["service_level_at_least"], given["deadline"]
    elif "wait_quantile_at_most" in given:
        share, deadline = given["quantile"], given["wait_quantile_at_most"]
    else:
        return
    values = [log.places, share, given["N"], given["speed"], given["patience"], deadline]
    if not all(isinstance(value, np.ndarray) for value in values):  # some follow from K
        return
    for point in range(len(out["least"])):
        place, own_share, *own = (take(v, slice(point, point + 1)) for v in values)
        requests = log.options[place[0]]
        with heavy_work(10 * len(requests.arrival) > WORTH_COMPILING):
            out["least"][point] = _fewest(requests, float(own_share[0]), *own)


def _fewest(
    requests: Requests, share: float, N: Floats, speed: Floats, patience: Floats, deadline: Floats
) -> int:
    log, count = Stretch(*requests[:3]), len(requests.arrival)
    most_late, enough = count - 1 - rank_of(min(share, 1), count), int(min(N[0], count))
    whole = timeline_on(requests, 0, None)

    def meets(K: int) -> bool:
        queue = queues_of(requests, 1.0, np.array([float(K)]), N, speed, patience, deadline)
        playback = Playback(
            log, queue, whole, counting=bool(np.isfinite(queue.room[0])), in_full=False
        )
        stretches = playback.stretches()
        return all(some.stop - playback.totals.on_time[0, 0] <= most_late for some, _ in stretches)

    span = log.arrival[-1] - log.arrival[0]
    load = min(log.duration.sum() / speed[0] / span, enough) if span else 1
    failed, met, step = 0, max(math.ceil(load), 1), math.ceil(math.sqrt(load + 1))
    while not meets(met):
        if met == enough:
            return 0
        failed, met, step = met, min(met + step, enough), 2 * step
    return failed + 1 + bisect.bisect(range(failed + 1, met), False, key=meets)
