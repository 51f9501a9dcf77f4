"""When each request of a stretch of the log can start, in each of a tile of queues.

All passes fill `starts`, which has a row of `WIDTH` for each request. A request that gives up has
the time at which it could have started, and one that is lost has inf.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from queuesweep.kernels.machinery.arrays import Floats, Integers
from queuesweep.kernels.machinery.jit import inline, kernel
from queuesweep.kernels.machinery.simd import (
    WIDTH,
    Lanes,
    maximum,
    minimum,
    set_vector,
    vector_at,
    where,
)
from queuesweep.kernels.replay.requests.queues import Queues, Stretch


@inline
def patience_of(requests: Stretch, at: int, common: Lanes, stretched: Lanes) -> Lanes:
    if len(requests.patience):
        return minimum(common, stretched * requests.patience[at])
    return common


@kernel
def in_lanes(requests: Stretch, queues: Queues, free: Floats, starts: Floats) -> None:
    """For unlimited room. `free` has a vector for each server, ascending, and then one of inf."""
    stretched, slowed = vector_at(queues.stretched, 0), vector_at(queues.slowed, 0)
    common, first = vector_at(queues.patience, 0), vector_at(free, 0)
    for at in range(len(requests.arrival)):
        now = stretched * requests.arrival[at]
        start = maximum(now, first)
        set_vector(starts, at * WIDTH, start)
        gives_up = start - now > patience_of(requests, at, common, stretched)
        # Putting the first time back leaves all as they were.
        end = where(gives_up, first, start + slowed * requests.duration[at])
        # The first time drops out, those below `end` move down, and `end` takes the gap.
        above = vector_at(free, WIDTH)
        first = minimum(end, above)
        for place in range(WIDTH, len(free) - WIDTH, WIDTH):
            own, above = above, vector_at(free, place + WIDTH)
            set_vector(free, place, minimum(maximum(end, own), above))
    set_vector(free, 0, first)


class Tournament(NamedTuple):
    """A tree whose leaves are the servers. The root is at 1, and the leaves fill the second half.

    Each node has the first time at which a server below it falls free, and that server's leaf.
    """

    free: Floats
    leaf: NDArray[np.uint64]


def tournament(servers: int) -> Tournament:
    leaves = 1 << (servers - 1).bit_length()
    nodes = np.arange(2 * leaves, dtype=np.uint64).clip(min=1)
    leftmost = nodes << np.log2(2 * leaves / (nodes + 0.5)).astype(np.uint64)
    return Tournament(np.where(leftmost < leaves + servers, -math.inf, math.inf), leftmost)


@inline
def _occupy(servers: Tournament, leaf: np.uint64, until: float) -> None:
    # The path is known beforehand, unlike that in a heap, so no load waits for a comparison.
    # The winner is picked by its address, since LLVM would make a plain choice into a branch, which
    # takes over three times as long. Unsigned places spare a test for negative ones.
    free, node, one = servers.free, leaf, np.uint64(1)
    free[node] = until
    while node > one:
        other = free[node ^ one]
        leaf = servers.leaf[node ^ np.uint64(other < until)]
        until = min(other, until)
        node >>= one
        free[node], servers.leaf[node] = until, leaf


@inline
def _pop(heap: Floats, size: int) -> None:
    """The root is at 1, and all places after the last hold inf. `size` is that afterwards."""
    value, heap[size + 1] = heap[size + 1], math.inf
    at, child = 1, 2
    while child <= size:
        child += 1 if heap[child + 1] < heap[child] else 0
        if heap[child] >= value:
            break
        heap[at] = heap[child]
        at, child = child, 2 * child
    if size:
        heap[at] = value


@inline
def _push(heap: Floats, size: int, value: float) -> None:
    """`size` counts the new value too."""
    at = size
    while at > 1 and heap[at // 2] > value:
        heap[at] = heap[at // 2]
        at //= 2
    heap[at] = value


@kernel
def in_tree(
    requests: Stretch,
    queues: Queues,
    lane: int,
    servers: Tournament,
    waiting: Floats,
    counts: Integers,
    starts: Floats,
) -> None:
    """For the queue in one lane.

    `waiting` is a heap of the times at which requests stop waiting, and `counts` has its size and
    the largest that it has had. If it is empty, nobody is counted, and the room has no limit.
    """
    stretched, slowed, room = queues.stretched[lane], queues.slowed[lane], queues.room[lane]
    count, most = counts[0], counts[1]
    for at in range(len(requests.arrival)):
        now, patience = stretched * requests.arrival[at], queues.patience[lane]
        if len(requests.patience):
            patience = min(patience, stretched * requests.patience[at])
        start = max(now, servers.free[1])
        if len(waiting) and start > now:
            while waiting[1] <= now:
                count -= 1
                _pop(waiting, count)
            if count < room:
                count += 1
                most = max(most, count)
                _push(waiting, count, min(start, now + patience))
            else:
                start, patience = math.inf, 0.0
        starts[at * WIDTH + lane] = start
        if start - now <= patience:
            _occupy(servers, servers.leaf[1], start + slowed * requests.duration[at])
    counts[0], counts[1] = count, most


class Roster(NamedTuple):
    """A queue whose servers come and go, and how far it has got. Times are in its ticks."""

    edges: Floats  # of its pieces, which repeat
    K: Floats  # in each. Some must be above 0
    N: float
    serving: Floats  # a heap of the times at which services end
    leaving: Floats  # and of those at which requests leave
    counts: Integers  # the sizes of the two heaps, and the current piece
    times: Floats  # the last start, and that of the current repeat


@kernel
def on_roster(
    requests: Stretch, queues: Queues, lane: int, roster: Roster, starts: Floats, present: Floats
) -> None:
    """For the queue in one lane. Also fills in the number `present` as each request has arrived."""
    edges, K, N, serving, leaving, counts, times = roster
    stretched, slowed, most = queues.stretched[lane], queues.slowed[lane], queues.K[lane]
    busy, count, piece, start, origin = counts[0], counts[1], counts[2], times[0], times[1]
    for at in range(len(requests.arrival)):
        now, patience = stretched * requests.arrival[at], queues.patience[lane]
        if len(requests.patience):
            patience = min(patience, stretched * requests.patience[at])
        while leaving[1] <= now:
            count -= 1
            _pop(leaving, count)
        starts[at * WIDTH + lane], present[at] = math.inf, count
        if count >= N:
            continue
        # Nobody can start before those ahead could have, even if they gave up.
        start = max(start, now)
        while True:
            while serving[1] <= start:
                busy -= 1
                _pop(serving, busy)
            while start >= origin + edges[-1]:
                origin, piece = (
                    origin + max(np.floor((start - origin) / edges[-1]), 1.0) * edges[-1],
                    0,
                )
            while start >= origin + edges[piece + 1]:
                piece += 1
            if busy < K[piece]:
                break
            start = serving[1] if busy >= most else min(serving[1], origin + edges[piece + 1])
        end = now + patience
        if start - now <= patience:
            busy, end = busy + 1, start + slowed * requests.duration[at]
            _push(serving, busy, end)
        count += 1
        _push(leaving, count, end)
        starts[at * WIDTH + lane], present[at] = start, count
    counts[0], counts[1], counts[2], times[0], times[1] = busy, count, piece, start, origin
