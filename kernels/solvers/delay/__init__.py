"""The law of an admitted customer's delay, by following one tagged customer through the queue.

Service starts in order of arrival, so later arrivals never matter. Let w be the number of places
that the customer has yet to gain before it leaves, its own included, and g(k) the chance of gaining
k places in a slot. The customer's own slot leaves it at

    w = n + i − k       or, with `sync`,       w = max(n − k, 0) + i

if its batch found n present and it is the i-th of that batch. It is lost if w > N. From then on,

    waiting'(w) = Σ_k g(k) waiting(w + k)

and its delay is the number of these steps until w ≤ 0. That is the time to absorption of a Markov
chain: a discrete phase-type law, in Neuts's sense. Nothing is subtracted, so the far tail keeps its
relative accuracy.

What the fast kernel changes
----------------------------
It covers two more kinds of service:

- The service may have phases, as the capacity of `link` does. Then g depends on the phase j, which
  moves by T: waiting'(w, j') = Σ_j T(j, j') Σ_k g_j(k) waiting(w + k, j).
- K servers may finish independently, as in `geom`. Then w counts the places to a server, and once
  there the customer leaves with the chance s in each slot, whatever the others do.

It also saves time in four ways:

- Each vector lane follows a different point, since each step has to wait for the one before.
- It visits only the window of places that hold more than a negligible chance. In overload that
  window is far narrower than N.
- It reads off the quantile and the deadline as it goes, and stops once it has all that was asked.
- For a quantile alone, it skips the slots in which the customer cannot yet reach the front, by
  repeated squaring of g.

Every capacity at once
----------------------
That law has to be found afresh for each N. A deadline d needs less. A customer whose delay exceeds
d is at just one slot boundary with d + 1 slots left to stay. Let r(w) be the chance of that at
position w. It starts, for d = 0, as the chance of gaining w places or more, and each further d is

    r'(w) = Σ_k g(k) r(w − k),    for k < w.

So late customers come at the long-run mean of the reward R(n) = r(1) + … + r(n), and the share that
miss is that over the throughput. R does not depend on N, so one pass upwards gives its mean at
every capacity, again without subtracting. A quantile is the first d whose miss is small enough.

| module | job |
|---|---|
| `start` | the law after the customer's own slot |
| `measures` | moves it on: for distributions, and for the points that a pass does not suit |
| `remaining` | r and R. `link` gives R to the general solver |
| `capacities` | the pass upwards for the other models |
| `service`, `figures` | what both methods share |

References
----------
M. F. Neuts, Matrix-Geometric Solutions in Stochastic Models: An Algorithmic Approach, Johns Hopkins
University Press, 1981.
"""

import itertools
from collections.abc import Sequence


def plain_miss(found: Sequence[float], gain: Sequence[float], deadline: int, rate: float) -> float:
    """Pr{delay > `deadline`}, if `found[n]` is the chance of n present and `rate` the throughput.

    >>> plain_miss([0.5, 0.5], [0.5, 0.5], deadline=2, rate=0.25)
    0.25
    """
    r = [0.0] + [sum(gain[w:]) for w in range(1, len(found))]
    for _ in range(deadline):
        r = [sum(g * r[w - k] for k, g in enumerate(gain[:w])) for w in range(len(found))]
    return sum(p * R for p, R in zip(found, itertools.accumulate(r), strict=True)) / rate


def plain_form(
    found: Sequence[float], places: Sequence[float], gain: Sequence[float], sync: bool, length: int
) -> list[float]:
    """Pr{delay = d} for each d below `length`, where customers leave in order.

    `found[n]` is the chance that a batch finds n present, from n = 0 to N. `places[i − 1]` is the
    chance that it has an i-th customer, and `gain[k]` is g(k).

    A lone customer who finds the queue empty has a geometric delay:

    >>> plain_form([1, 0], [1], [0.5, 0.5], sync=True, length=4)
    [0.0, 0.5, 0.25, 0.125]
    """
    N = len(found) - 1
    waiting = [0.0] * (N + 1)  # waiting[0] is the chance of having just left
    for n, i, k in itertools.product(range(N + 1), range(1, len(places) + 1), range(len(gain))):
        w = max(n - k, 0) + i if sync else max(n + i - k, 0)
        if w <= N:
            waiting[w] += found[n] * places[i - 1] * gain[k]
    admitted, law = sum(waiting), []
    for _ in range(length):
        law.append(waiting[0] / admitted)
        before, waiting = waiting, [0.0] * (N + 1)
        for w, k in itertools.product(range(1, N + 1), range(len(gain))):
            waiting[max(w - k, 0)] += before[w] * gain[k]
    return law
