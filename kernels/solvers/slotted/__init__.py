"""Slotted queues that rise by at most one per slot: the fast solver of `geom`, `varying` and `msn`.

Let u(n) be the chance to rise from state n, and D(n, m) the chance to fall from it by m or more. In
the long run, the flow up across the cut between n and n + 1 equals the flow down:

    u(n) P(n) = Σ D(n + m, m) P(n + m),    for m ≥ 1.

So each weight follows from those above it, starting from P(N) = 1, and nothing is subtracted. This
is the recursion of Huang and Robertazzi's paper on recursive solutions for discrete-time queues,
sections 2 to 4. `docs/papers.md` says more of that source.

What the fast kernel changes
----------------------------
The plain form takes a whole pass for each N. But from some state up, called the base, u and D no
longer depend on n. For `geom` the base is K.

    0 … base − 1 │ base … N − 1 │ N
      `boundary` │  `renewal`   │ x(0)
        upwards →│← downwards

- Above the base, x(j) = P(N − j) / P(N) follows the renewal equation with c = D / u, whatever N is.
  So one pass of `renewal` serves every N, and its cost stops growing once that converges.
- The states below the base are summed once, upwards, into what each unit of flow down into them
  earns. Each N then costs one short dot product.
- The tails of the binomial law are updated by Pascal's rule from state to state.
- Lanes hold different queues, in rescaled doubles or else in wide numbers.

| module | job |
|---|---|
| `solving` | the entry, which picks the kernels for a call |
| `transitions` | u and D |
| `boundary` | the sums below the base |
| `means` | the pass for every measure but distributions |
| `capacities` | joins the boundary to the states above it, at each N |
| `unrolled` | `means` in straight-line code, for a large grid with one small K |
| `distribution` | the plain form, in vectors |
| `cycles` | the recursion of `boundary` at every state, for deadlines and quantiles |
"""

from collections.abc import Callable, Sequence


def plain_form(
    p: float, departures: Callable[[int], Sequence[float]], N: int, sync: bool = False
) -> list[float]:
    """The chance of each state. `departures(m)` is the law of the number that leave out of m.

    This is `geom` with p = 1/3, s = 1/2 and K = 1:

    >>> chances = plain_form(1 / 3, lambda m: [0.5, 0.5] if m else [1.0], N=2)
    >>> [round(7 * chance, 12) for chance in chances]
    [4.0, 2.0, 1.0]
    """
    joining = 0 if sync else 1  # whether an arrival can leave in its own slot

    def fall(n: int, m: int) -> float:
        return (1 - p) * sum(departures(n)[m:]) + p * sum(departures(n + joining)[m + 1 :])

    weights = [0.0] * N + [1.0]
    for n in range(N - 1, -1, -1):
        flow_down = sum(fall(n + m, m) * weights[n + m] for m in range(1, N - n + 1))
        weights[n] = flow_down / (p * departures(n + joining)[0])
    total = sum(weights)
    return [weight / total for weight in weights]
