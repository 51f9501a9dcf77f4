"""The fast solver of `mmc`: M/M/K/N with abandonment and profiles.

That covers Erlang's B, C and A systems, and Engset's. The chain is a birth-death process, so in the
long run the flow up across each cut equals the flow down:

    w(n + 1) = w(n) × birth(n) / death(n + 1).

See O. Garnett, A. Mandelbaum and M. Reiman, "Designing a Call Center with Impatient Customers",
Manufacturing & Service Operations Management 4 (2002), appendix B.

What the fast kernel changes
----------------------------
- No weight depends on N, so it keeps running sums in place of the weights, and reads them off at
  each capacity. One pass serves every N.
- It rescales, since the weights grow as fast as e to the power of the load. A weight that has
  become too small to count is still followed, for `log10_blocking` and in case it rises again.
- Where every lane has a server free, or none has, a step needs no vector division.
- For N = inf it adds a geometric tail, or with abandonment or unlimited servers stops where the
  rest is negligible.
- Lanes hold different queues, in doubles or else in wide numbers.

| module | job |
|---|---|
| `solving` | the entry |
| `rates` | the parameters, and what they imply for the far end of the queue |
| `birth_death` | the recursion and its running sums |
| `means`, `distribution`, `waits`, `delays` | the measures |
| `staffing` | a lower bound on the servers that `find` needs to try |
"""

from collections.abc import Callable


def plain_form(birth: Callable[[int], float], death: Callable[[int], float], N: int) -> list[float]:
    """The chance of each state, from the rates up and down out of each.

    Erlang's B system with a load of 2 and two servers loses 2 calls in 5:

    >>> plain_form(lambda n: 2, lambda n: n, N=2)
    [0.2, 0.4, 0.4]
    """
    weights = [1.0]
    for n in range(1, N + 1):
        weights.append(weights[-1] * birth(n - 1) / death(n))
    total = sum(weights)
    return [weight / total for weight in weights]
