"""Follows any chain through time, from its statement or a user's functions.

In slots the chances x take one step for each slot, x ← xP. In rates they take the steps of a clock
that ticks at Λ, which is at least any state's rate of leaving. With P = I + Q / Λ,

    x(t) = Σ Pr{k ticks in t} x Pᵏ,        ∫ x = Σ Pr{k ticks in t} (x + xP + … + xPᵏ⁻¹) / Λ.

This is Jensen's uniformisation. No term is negative, so small chances keep their digits.

What the fast kernel changes
----------------------------
- Only the states with mass are stepped, and only they set Λ. Tables reach as far as the mass does,
  so N can be infinite.
- Once x repeats, the rest of the span is added up without stepping.
- Vector lanes run along the states, or across series if these are small and in slots.

| module | job |
|---|---|
| `solving` | the entries, and the measures |
| `starts` | the state at time 0 |
| `following` | tabulates the chain, piece by piece, and calls `spans` |
| `spans` | takes it from span to span, and adds up each interval |
| `stepping` | the sums above, for one span |
| `waits` | the waits in `mmc` of those who arrive in each interval |

References
----------
A. Jensen, "Markoff chains as an aid in the study of Markoff processes", Skandinavisk
Aktuarietidskrift 36, 87–91, 1953.
"""

import math

import numpy as np

from queuesweep.kernels.machinery.arrays import Floats


def plain_form(rates: Floats, chances: Floats, time: float) -> tuple[Floats, Floats]:
    """The chances after a short time, and their average over it. `rates` has a zero diagonal.

    >>> final, average = plain_form(np.array([[0, 1], [0, 0]]), np.array([1, 0]), 1)
    >>> final.round(4).tolist(), average.round(4).tolist()
    ([0.3679, 0.6321], [0.6321, 0.3679])
    """
    clock = rates.sum(axis=1).max()
    step, ticks = rates / clock + np.diag(1 - rates.sum(axis=1) / clock), clock * time
    final, spent, passed = np.zeros((3, len(chances)))
    weight = math.exp(-ticks)
    for k in range(1, int(2 * ticks) + 100):
        final, spent = final + weight * chances, spent + weight * passed
        chances, passed, weight = chances @ step, passed + chances, weight * ticks / k
    return final, spent / ticks
