"""`servers`: what K servers do with a log of requests, in order of arrival, from an empty start.

Each request takes the server that falls free first, as in the recursion of Kiefer and Wolfowitz:

    start = max(arrival, least of the times at which the servers fall free)

It is lost if N are present, and gives up if `start` is further off than its patience. Otherwise its
server falls free again at `start + duration`. Later requests never delay earlier ones, so each is
decided as it arrives, and no list of events is needed. Every measure follows from the starts.

Times are whole numbers of the log's last decimal place, which doubles add exactly. So whether a
service has ended when the next request arrives does not depend on rounding.

What the fast kernel changes
----------------------------
- `starts` has three recursions. `in_tree` keeps one queue's free times in a tree. `in_lanes`
  keeps them sorted, with no branch, for a queue in each vector lane, which is four times as quick
  for K = 1…32. `on_roster` lets K change: it keeps the ends of services in a heap, and moves on
  from one end or change of K to the next until fewer than K are in service.
- `tally` turns the starts of either into sums, a stretch of the log at a time, so that memory does
  not grow with the log.
- `playing` chooses among these, and takes no pass for any K above one that made nobody wait.
- `intervals` shares out waits and services among the intervals that they run through.
- `losses` serves every K in one pass if there is no room to wait.
- `staffing` stops a pass as soon as it has missed a service level.

References
----------
J. Kiefer and J. Wolfowitz, "On the theory of queues with many servers", Transactions of the
American Mathematical Society 78(1), 1–18, 1955.
"""

import math
from collections.abc import Sequence


def plain_form(
    arrival: Sequence[float],
    duration: Sequence[float],
    K: int,
    N: float = math.inf,
    patience: float = math.inf,
) -> list[float | None]:
    """The wait of each request, or None if it is lost. One that gives up waits for `patience`.

    >>> plain_form([0, 1, 2, 3, 4, 9], [4, 3, 5, 1, 2, 1], K=2, N=3)
    [0, 0, 2, None, 0, 0]
    """
    free, leaving = [-math.inf] * K, list[float]()
    waits: list[float | None] = []
    for now, needed in zip(arrival, duration, strict=True):
        wait = max(now, min(free)) - now
        if sum(time > now for time in leaving) >= N:
            waits.append(None)
        elif wait > patience:
            waits.append(patience)
            leaving.append(now + patience)
        else:
            waits.append(wait)
            leaving.append(now + wait + needed)
            free[free.index(min(free))] = leaving[-1]
    return waits
