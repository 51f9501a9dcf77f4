"""With no room to wait, one pass serves every K.

Let each request take the lowest-numbered server that is free. The first K servers never notice the
others, so what they serve is what K servers alone would. A tree finds that server: each node holds
the least of the times at which the servers below it fall free.
"""

import math

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats
from queuesweep.kernels.machinery.jit import kernel
from queuesweep.kernels.replay.requests.queues import Queues, Stretch
from queuesweep.kernels.replay.requests.tally import Totals

_SERVED, _SERVICE, _BUSY, _LATE, _FINISHED = _SUMS = range(5)


@kernel
def _lowest_free(requests: Stretch, queue: Queues, tree: Floats, by_server: Floats) -> None:
    """The root of `tree` is at 1, and its second half holds the servers' own times."""
    stretched, slowed, deadline = queue.stretched[0], queue.slowed[0], queue.deadline[0]
    horizon = stretched * requests.arrival[-1]
    one, leaves = np.uint64(1), np.uint64(len(tree) // 2)
    for at in range(len(requests.arrival)):
        now, own = stretched * requests.arrival[at], slowed * requests.duration[at]
        if tree[1] > now:
            continue
        node = one
        while node < leaves:
            node += node
            node += np.uint64(tree[node] > now)
        sums = by_server[node - leaves]
        sums[_SERVED] += 1.0
        sums[_SERVICE] += own
        sums[_BUSY] += min(own, horizon - now)
        sums[_LATE] += 1.0 if own > deadline else 0.0
        sums[_FINISHED] += 1.0 if now + own <= horizon else 0.0
        tree[node] = least = now + own
        while node > one:
            least = min(least, tree[node ^ one])
            node >>= one
            tree[node] = least


def every_size(requests: Stretch, queues: Queues) -> tuple[Totals, Floats]:
    """For queues that differ only in K: their totals, and the most servers each had in use."""
    leaves = 1 << (int(queues.K.max()) - 1).bit_length()
    tree, by_server = np.full(2 * leaves, -math.inf), np.zeros((leaves, len(_SUMS)))
    _lowest_free(requests, queues, tree, by_server)
    served, service, busy, late, finished = by_server.cumsum(axis=0)[queues.K.astype(int) - 1].T
    none = np.zeros(len(served))
    totals = Totals(served, none, served, served, none, busy, none, late, service, none, finished)
    return totals, np.minimum(queues.K, np.count_nonzero(by_server[:, _SERVED]))
