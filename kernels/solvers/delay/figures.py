"""What every method for the quantile and the deadline must agree on."""

from queuesweep.kernels.machinery.arrays import LimitError

MOST_SLOTS = 10_000_000
# A quantile that the law meets exactly must not depend on the last digit of a sum.
TIE = 1.0 + 1e-12
# Chances below the first are dropped. For a quantile alone they are dropped below the second, as a
# share of 1 − quantile: all of those together are still too little to decide a tie.
NEGLIGIBLE, NEGLIGIBLE_FOR_QUANTILE = 1e-300, 1e-21


def too_long() -> LimitError:
    return LimitError(f"delays reach past {MOST_SLOTS:,} slots, the limit for delay quantiles")
