"""Tables of the standard distributions, one row per set of arguments, in extended precision."""

import numpy as np
from numpy.typing import NDArray

from queuesweep.kernels.arrays import Floats

Precise = NDArray[np.longdouble]

# Unbounded laws end where their terms leave the range of doubles.
_LOG_SMALLEST = 700.0


def running_total(values: Precise) -> Precise:
    """Sums the last axis in order, so that padding with zeros cannot change the rounding."""
    return np.cumsum(values, axis=-1)[..., -1]


def normalised(weights: Precise) -> Precise:
    return weights / running_total(weights)[..., None]


def _from_ratios(ratios: Precise) -> Precise:
    """The law whose term k + 1 is `ratios[k]` times term k. Works out from the mode."""
    weights = np.ones((len(ratios), ratios.shape[1] + 1), dtype=np.longdouble)
    with np.errstate(under="ignore"):
        weights[:, 1:] = np.cumprod(np.minimum(ratios, 1), axis=1)
        weights[:, :-1] *= np.cumprod(1 / np.maximum(ratios, 1)[:, ::-1], axis=1)[:, ::-1]
        return normalised(weights)


def binomial(n: Floats, q: Floats) -> Precise:
    k = np.arange(int(n.max()))
    left, chance = n[:, None] - k, q.astype(np.longdouble)[:, None]
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        return _from_ratios(np.where(left > 0, chance / (1 - chance) * left / (k + 1), 0))


def poisson(mean: Floats) -> Precise:
    # Newton's method on Chernoff's bound, k log(k / mean) − k + mean, stays above its root.
    rate = np.maximum(mean, 1e-300)
    last = rate + np.sqrt(2 * _LOG_SMALLEST * rate) + _LOG_SMALLEST
    for _ in range(3):
        slope = np.log(last) - np.log(rate)
        last -= (last * slope - last + rate - _LOG_SMALLEST) / slope
    k = np.arange(1, int(last.max()) + 2)
    return _from_ratios(
        np.where(k <= last[:, None] + 1, mean.astype(np.longdouble)[:, None] / k, 0)
    )


def geometric(mean: Floats) -> Precise:
    last = _LOG_SMALLEST / np.log1p(1 / np.maximum(mean, 1e-300))
    k, precise = np.arange(int(last.max()) + 1), mean.astype(np.longdouble)[:, None]
    return _from_ratios(np.where(k <= last[:, None], precise / (1 + precise), 0))
