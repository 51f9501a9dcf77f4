"""Formulas that several statements use."""

import math

from queuesweep.kernels.machinery.arrays import Floats
from queuesweep.kernels.solvers.chains.stand_ins import comb

_MOST_TRIALS = 1000  # whose binomial coefficients fit in a double


def binomial(trials: int, hits: int, chance: float) -> float:
    misses = trials - hits
    if trials > _MOST_TRIALS:
        if chance in (0.0, 1.0):
            return float(hits == chance * trials)
        ways = math.lgamma(trials + 1) - math.lgamma(hits + 1) - math.lgamma(misses + 1)
        return math.exp(ways + hits * math.log(chance) + misses * math.log1p(-chance))
    return comb(trials, hits) * _power(chance, hits) * _power(1 - chance, misses)


def _power(base: float, exponent: int) -> float:
    """`**` would round differently in Python and in compiled code."""
    power = 1.0
    while exponent:
        power, base, exponent = power * base if exponent & 1 else power, base * base, exponent >> 1
    return power


def factor(profile: Floats, index: int) -> float:
    """A profile's last factor holds from there on."""
    return float(profile[min(index, len(profile) - 1)])


def arrival_chance(n: int, p: float, p_profile: Floats) -> float:
    return min(p * factor(p_profile, n), 1.0)


def mean_up_to(law: Floats, most: float) -> float:
    """The mean of the lesser of a drawn count and `most`."""
    mean = 0.0
    for count, chance in enumerate(law):
        mean += chance * min(count, most)
    return mean
