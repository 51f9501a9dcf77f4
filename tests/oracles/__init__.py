"""Chains built from the event rules and solved in high precision, with none of the package."""

import mpmath

# Enough that a variance of 1e-280 survives the subtraction of its mean.
mpmath.mp.dps = 320
