"""Slotted queues that rise by at most one per slot: `geom`, `varying` and `msn`.

Huang and Robertazzi balance the flow across each cut between states, from the top state down. We
solve the adjoint of those equations, which runs upwards and so serves every capacity in one pass.
Let u(n) be the chance to rise from state n, and D(n, m) the chance to fall by m or more. For any
reward f, let h(n) be its expected total on the way from n to n + 1. Each fall is climbed again:

    u(n) h(n) = f(n) + Σ_m D(n, m) h(n − m).

With capacity N the loss of a customer renews the chain, and the long-run mean of f is the ratio of
h(N) for f to h(N) for the reward 1. No term is negative.

`fast` runs this in doubles, for the usual measures at moderate parameters. `general` runs it in
wide numbers for all the rest, `jump` skips ahead to a large N, and `unlimited` takes N to infinity.
"""
