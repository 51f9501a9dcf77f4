"""Queues that fall by at most one per step: the fast solver of `batch` and `concentrator`.

Let U(m) be the chance to rise by m or more, V(m) the same from state 0, and d the chance to fall.
In the long run, the flow down across the cut below n equals the flow up. With P(0) = 1,

    d P(n) = V(n) + Σ U(m) P(n − m),    for m from 1 to n − 1,

whatever the capacity, and nothing is subtracted. This is the scalar case of V. Ramaswami, "A stable
recursion for the steady state vector in Markov chains of M/G/1 type", Stochastic Models 4 (1988).
It is also the reflected chain in section 5 of Huang and Robertazzi's paper. The concentrator's own
paper solves the equations of state instead, with terms that alternate in sign and cancel.

What the fast kernel changes
----------------------------
- The equation is that of `renewal`, with c = U / d and source = V / d. So one pass serves every N,
  and its cost stops growing once the ratio of the weights converges.

      0    │ 1 … top   │ top + 1 … top + depth
      x(0) │ `renewal` │ its window, times d: the flow up across each cut that is not there

- The window at the top state therefore sums to what is lost.
- For N = inf, the moments come from the generating function, as Pollaczek and Khinchine's do.
- Binomial and Poisson laws are built in the kernel, and a geometric law takes one coefficient.
- Lanes hold different queues, in rescaled doubles or else in wide numbers.

`solving` is the entry, `transitions` has U, V and d, and `means` is the pass. `cycles` gives
`delay` the weights for deadlines and quantiles.
"""

from collections.abc import Sequence


def plain_form(a_k: Sequence[float], s: float, top: int, sync: bool = False) -> list[float]:
    """The chance of each state of `batch`, whose `top` state is N.

    The number that a departure leaves in `concentrator` has s = 1, `sync` and top = N − 1.

    >>> [round(7 * chance, 12) for chance in plain_form([2 / 3, 1 / 3], s=0.5, top=2)]
    [4.0, 2.0, 1.0]
    """

    def rise(n: int, m: int) -> float:
        served = 0.0 if sync and n == 0 else s
        return (1 - served) * sum(a_k[m:]) + served * sum(a_k[m + 1 :])

    weights = [1.0]
    for n in range(1, top + 1):
        flow_up = sum(rise(n - m, m) * weights[n - m] for m in range(1, n + 1))
        weights.append(flow_up / (a_k[0] * s))
    total = sum(weights)
    return [weight / total for weight in weights]
