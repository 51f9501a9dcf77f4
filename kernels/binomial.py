"""Binomial and Poisson probabilities in wide numbers."""

from queuesweep.kernels.jit import inline, routine
from queuesweep.kernels.simd import (
    Lanes,
    Strip,
    Wide,
    highest,
    is_zero,
    keep_loops_rolled,
    maximum,
    shifted,
    where,
    where_wide,
    wide,
)

# Stands in for 0 under a fraction bar: what it divides outweighs the rest beyond any double.
VANISHING_BITS = -16_384.0


@inline
def at_least_vanishing(value: Wide) -> Wide:
    return where_wide(is_zero(value), shifted(1.0, VANISHING_BITS), value)


@routine
def fill_tails(tails: Strip[Wide], first_ratio: Wide, trials: Lanes, terms: Lanes) -> Wide:
    """Sets tails[m] = Pr{X ≥ m} up to `terms` + 1, and returns Pr{X = 0}.

    `first_ratio` is Pr{X = 1} / Pr{X = 0}, and infinitely many trials give a Poisson law. Building
    the terms from ratios and dividing by their sum avoids the error that a K-th power would carry.
    """
    keep_loops_rolled()
    count = int(highest(terms))
    term = tails[0] = wide(1.0)
    for m in range(count):
        unused = where(trials > 2.0**60, 1.0, maximum(trials - m, 0.0) / maximum(trials, 1.0))
        term *= first_ratio * where(terms > m, unused / (m + 1.0), 0.0)
        tails[m + 1] = term
    total = tails[count + 1] = wide(0.0)
    for m in range(count, -1, -1):
        total += tails[m]
        tails[m] = total
    none = wide(1.0) / total
    for m in range(count + 1):
        tails[m] *= none
    return none
