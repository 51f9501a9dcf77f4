"""The fast tables of `link` and `pool`, whose traffic has phases, for the general solver.

In a slot, the phases of the two processes draw the arrivals a and the capacity. Then d customers
leave, and each phase moves on by its own transitions T. So the weight of a move from level n and
phases (i, j) to level n + k and phases (i′, j′) is

    T(i, i′) T(j, j′) Σ Pr{a | i} Pr{d | j, the number eligible},    over a − d = k.

These are queues with Markov-modulated batches, as in M. F. Neuts, "Structured Stochastic Matrices
of M/G/1 Type and Their Applications" (1989). The plain form is that sum as the models state it, in
`models.link` and `models.pool`, and `banded` solves the chain either way.

What the fast tables change
---------------------------
- The sum over a and d is taken once for all pairs of next phases, and in NumPy for all series.
- Levels that repeat are tabulated once, which also allows doubling and N = inf.
- Chances are kept with their exponents where doubles would lose them.
- A law with no end, such as Poisson's, is cut as soon as no promised digit can change.

| module | job |
|---|---|
| `solving` | the entries, and the measures |
| `delays` | the delay measures of `link` |
| `groups` | sorts the points into groups whose chains have one shape |
| `tails` | the laws, and where to cut them |
| `moves` | the tables |
| `limits` | how large a chain can be |
"""
