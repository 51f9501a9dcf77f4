"""The sums over a log's requests from which the measures follow."""

import math
from typing import NamedTuple

from queuesweep.kernels.machinery.arrays import Floats
from queuesweep.kernels.machinery.jit import inline, kernel
from queuesweep.kernels.machinery.simd import (
    WIDTH,
    Lanes,
    lanes,
    maximum,
    minimum,
    set_vector,
    vector_at,
    where,
)
from queuesweep.kernels.replay.requests.starts import Queues, Stretch, patience_of


class Totals(NamedTuple):
    """An entry for each queue. Times are in its ticks."""

    admitted: Floats
    delayed: Floats  # admitted, but not to a free server
    served: Floats
    on_time: Floats  # those who started by the deadline
    waited: Floats
    busy: Floats  # the service given up to the last arrival
    longest_wait: Floats
    late: Floats  # those who were served, but not by the deadline
    service: Floats
    waiting: Floats  # the waiting done up to the last arrival
    finished: Floats  # the services that had ended by then


# The measures that need the last five. Leaving those out saves a third of the tally's time.
IN_FULL = frozenset(
    ("max_wait", "deadline_miss", "mean_delay", "mean_waiting", "mean_number", "throughput")
)


@inline
def _add(total: Floats, more: Lanes) -> None:
    set_vector(total, 0, vector_at(total, 0) + more)


@kernel
def tally(
    requests: Stretch, queues: Queues, last: float, starts: Floats, in_full: bool, totals: Totals
) -> None:
    """Adds a stretch to `totals`. `last` is the last arrival of the whole log."""
    stretched, slowed = vector_at(queues.stretched, 0), vector_at(queues.slowed, 0)
    common, deadline = vector_at(queues.patience, 0), vector_at(queues.deadline, 0)
    horizon, longest = stretched * last, vector_at(totals.longest_wait, 0)
    admitted = delayed = served = on_time = waited = busy = lanes(0.0)
    late = service = waiting = finished = lanes(0.0)
    for at in range(len(requests.arrival)):
        now, start = stretched * requests.arrival[at], vector_at(starts, at * WIDTH)
        patience, is_admitted = patience_of(requests, at, common, stretched), start < math.inf
        is_served = is_admitted & (start - now <= patience)
        wait = where(is_admitted, minimum(start - now, patience), 0.0)
        own = where(is_served, slowed * requests.duration[at], 0.0)
        admitted += where(is_admitted, 1.0, 0.0)
        delayed += where(is_admitted & (start > now), 1.0, 0.0)
        served += where(is_served, 1.0, 0.0)
        on_time += where(is_served & (wait <= deadline), 1.0, 0.0)
        waited += wait
        busy += minimum(own, maximum(horizon - start, 0.0))
        if in_full:
            longest = maximum(longest, wait)
            late += where(is_served & (wait + own > deadline), 1.0, 0.0)
            service += own
            waiting += minimum(wait, horizon - now)
            finished += where(is_served & (start + own <= horizon), 1.0, 0.0)
    _add(totals.admitted, admitted)
    _add(totals.delayed, delayed)
    _add(totals.served, served)
    _add(totals.on_time, on_time)
    _add(totals.waited, waited)
    _add(totals.busy, busy)
    set_vector(totals.longest_wait, 0, longest)
    _add(totals.late, late)
    _add(totals.service, service)
    _add(totals.waiting, waiting)
    _add(totals.finished, finished)
