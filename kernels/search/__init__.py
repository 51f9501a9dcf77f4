"""The search behind `find` and `fit`: a kernel that solves another kernel at candidate values.

It finds, for many points at once, the first value of a parameter that meets some targets.
Candidates run from the preferred end of a range, which is the smallest value or the largest.

1. A point that fails some targets tries the rungs of a ladder, such as the powers of two, until
   one of those is met. This is the exponential search of Bentley and Yao.
2. Bisection between the last two rungs finds where it is first met.
3. The other targets are checked there. If one of them fails, the search goes on from step 1.

So no measure has to declare whether it rises or falls, and targets may pull against each other.
Where the rungs show that a measure turns round, step 1 also looks between them.
Some candidates may make no valid model. The edge of a stretch of those is found by the same steps,
so that no answer beside it is stepped over.

The plain form is steps 1 and 2, for one point and one target. The fast code takes each step for all
points at once, in one call of the kernel. Where a pass serves many values of N, it tries many.

`targets` solves the model at candidates and compares it with the targets, and `bisection` chooses
the candidates. `turns` looks between rungs, and `levels` says from which N a trend can be trusted.
`roster` finds a value for each step of time.

References
----------
J. L. Bentley and A. C.-C. Yao, "An almost optimal algorithm for unbounded searching", Information
Processing Letters 5(3), 82–87, 1976.
"""

from collections.abc import Callable

from queuesweep.kernels.search.bisection import Candidates, Search
from queuesweep.kernels.search.roster import RosterSearch
from queuesweep.kernels.search.targets import (
    CANDIDATE,
    DERIVED,
    REFUSED,
    Deferred,
    Target,
    resolved,
)

__all__ = [
    "CANDIDATE",
    "DERIVED",
    "REFUSED",
    "Candidates",
    "Deferred",
    "RosterSearch",
    "Search",
    "Target",
    "resolved",
]


def plain_form(meets: Callable[[int], bool]) -> int:
    """The least whole number from 1 up that meets a target, if all larger ones do too.

    >>> plain_form(lambda n: n * n >= 1000)
    32
    """
    failed, met = 0, 1
    while not meets(met):
        failed, met = met, 2 * met
    while met - failed > 1:
        middle = (failed + met) // 2
        failed, met = (failed, middle) if meets(middle) else (middle, met)
    return met
