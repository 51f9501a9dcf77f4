"""Closed forms for t states whose probabilities have a constant ratio.

Seen from its heavy end, such a run has weights e^(−kφ) for k < t. With f(x) = 1 / (e^x − 1), its
mean is f(φ) − t f(tφ) and its variance is t² f′(tφ) − f′(φ). The poles at 0 cancel in both, so for
small tφ they are left out and Bernoulli's series gives the rest.
"""

import math
from typing import NamedTuple

from queuesweep.kernels.jit import inline, routine
from queuesweep.kernels.simd import (
    Lanes,
    Wide,
    absolute,
    exp,
    exponent,
    fma,
    lanes,
    log10,
    mantissa,
    maximum,
    minimum,
    narrow,
    shifted,
    where,
    where_wide,
    wide,
)
from queuesweep.kernels.spread import Spread

_LOG_10 = math.log(10)
_SERIES_BELOW = 0.25
# B(2k) / (2k)!, from k = 6 down.
_BERNOULLI = (-691 / 1307674368000, 1 / 47900160, -1 / 1209600, 1 / 30240, -1 / 720, 1 / 12)


class Ratio(NamedTuple):
    value: Wide
    logarithm: Lanes
    log_mantissa: Lanes  # a power of the exponent is exact, so only this needs rounding


class Run(NamedTuple):
    """States 1 to t, where state 0 would have weight 1."""

    last: Wide
    mass: Wide
    spread: Spread


class _Pole(NamedTuple):
    """f at x, in the forms that stay accurate."""

    f: Lanes
    regular: Lanes  # f − 1 / x, for small x
    regular_slope: Lanes
    rest_over_x: Lanes  # (1 − e^−x) / x


@inline
def ratio_of(value: Wide) -> Ratio:
    return Ratio(value, log10(value) * _LOG_10, log10(wide(mantissa(value))) * _LOG_10)


@inline
def _pole(x: Lanes, decayed: Lanes) -> _Pole:
    """`decayed` is e^−x."""
    small, large = minimum(x, _SERIES_BELOW), maximum(x, _SERIES_BELOW)
    odd = slope = lanes(0.0)
    for k in range(6):
        odd = fma(odd, small * small, _BERNOULLI[k])
        slope = fma(slope, small * small, _BERNOULLI[k] * (11 - 2 * k))
    regular = fma(odd, small, -0.5)
    near = x < _SERIES_BELOW
    rest_over_x = where(near, 1.0, 1.0 - decayed) / where(
        near, fma(small, regular + 1.0, 1.0), large
    )
    return _Pole(decayed / maximum(rest_over_x * x, 1e-100), regular, slope, rest_over_x)


@routine
def run(ratio: Ratio, t: Lanes) -> Run:
    """For t ≥ 1."""
    rising, rate = ratio.logarithm > 0.0, absolute(ratio.logarithm)
    last = shifted(exp(ratio.log_mantissa * t), exponent(ratio.value) * t)
    inverse = wide(1.0) / ratio.value
    one = _pole(rate, narrow(where_wide(rising, inverse, ratio.value)))
    whole = _pole(rate * t, narrow(where_wide(rising, wide(1.0) / last, last)))
    near = rate * t < _SERIES_BELOW
    mean = where(near, one.regular - t * whole.regular, one.f - t * whole.f)
    variance = where(
        near,
        t * t * whole.regular_slope - one.regular_slope,
        one.f * (1.0 + one.f) - t * t * whole.f * (1.0 + whole.f),
    )
    mean, variance = where(t > 1.0, mean, 0.0), where(t > 1.0, variance, 0.0)
    mass = where_wide(rising, last, ratio.value) * (t * whole.rest_over_x / one.rest_over_x)
    return Run(last, mass, Spread(where(rising, t, 1.0), where(rising, 0.0 - mean, mean), variance))
