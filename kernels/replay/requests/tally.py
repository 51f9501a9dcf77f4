"""The sums over a log's requests from which the measures follow."""

import math
from typing import NamedTuple

from queuesweep.kernels.machinery.arrays import Floats, Integers
from queuesweep.kernels.machinery.jit import inline, kernel
from queuesweep.kernels.machinery.simd import (
    WIDTH,
    Lanes,
    Mask,
    lanes,
    maximum,
    minimum,
    set_vector,
    vector_at,
    where,
)
from queuesweep.kernels.replay.requests.queues import Queues, Stretch
from queuesweep.kernels.replay.requests.starts import patience_of


class Totals(NamedTuple):
    """By interval and queue. Times are in its ticks."""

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


# The measures that need the last five. The others are quicker without them.
IN_FULL = frozenset(
    ("max_wait", "deadline_miss", "mean_delay", "mean_waiting", "mean_number", "throughput")
)


@inline
def _add(total: Floats, row: int, more: Lanes) -> None:
    set_vector(total, row, vector_at(total, row) + more)


@inline
def _outcome(
    requests: Stretch, at: int, queues: Queues, starts: Floats
) -> tuple[Lanes, Lanes, Mask, Lanes, Lanes]:
    """A request's arrival, its start, whether it is served, its wait and its service."""
    stretched, start = vector_at(queues.stretched, 0), vector_at(starts, at * WIDTH)
    now = stretched * requests.arrival[at]
    patience = patience_of(requests, at, vector_at(queues.patience, 0), stretched)
    wait = where(start < math.inf, minimum(start - now, patience), 0.0)
    is_served = wait == start - now
    service = where(is_served, vector_at(queues.slowed, 0) * requests.duration[at], 0.0)
    return now, start, is_served, wait, service


@kernel
def tally(
    requests: Stretch,
    queues: Queues,
    last: float,
    starts: Floats,
    in_full: bool,
    firsts: Integers,
    totals: Totals,
) -> None:
    """Adds a stretch to `totals`, whose intervals begin with the requests `firsts`.

    `last` is the last arrival of the whole log. Each request counts where it arrives.
    """
    horizon, deadline = vector_at(queues.stretched, 0) * last, vector_at(queues.deadline, 0)
    for interval in range(len(firsts) - 1):
        first, stop, row = firsts[interval], firsts[interval + 1], interval * WIDTH
        admitted = delayed = served = on_time = waited = busy = lanes(0.0)
        for at in range(first, stop):
            now, start, is_served, wait, own = _outcome(requests, at, queues, starts)
            is_admitted, one_served = where(start < math.inf, 1.0, 0.0), where(is_served, 1.0, 0.0)
            admitted += is_admitted
            delayed += where(start > now, is_admitted, 0.0)
            served += one_served
            on_time += where(wait <= deadline, one_served, 0.0)
            waited += wait
            busy += minimum(own, maximum(horizon - start, 0.0))
        _add(totals.admitted, row, admitted)
        _add(totals.delayed, row, delayed)
        _add(totals.served, row, served)
        _add(totals.on_time, row, on_time)
        _add(totals.waited, row, waited)
        _add(totals.busy, row, busy)

        late = service = waiting = finished = longest = lanes(0.0)
        for at in range(first, stop if in_full else first):
            now, start, is_served, wait, own = _outcome(requests, at, queues, starts)
            longest = maximum(longest, wait)
            late += where(is_served & (wait + own > deadline), 1.0, 0.0)
            service += own
            waiting += minimum(wait, horizon - now)
            finished += where(is_served & (start + own <= horizon), 1.0, 0.0)
        set_vector(totals.longest_wait, row, maximum(vector_at(totals.longest_wait, row), longest))
        _add(totals.late, row, late)
        _add(totals.service, row, service)
        _add(totals.waiting, row, waiting)
        _add(totals.finished, row, finished)
