"""Random numbers: Blackman and Vigna's xoshiro256++, with its state in registers."""

import numpy as np
from numpy.typing import NDArray

from queuesweep.kernels.arrays import Floats
from queuesweep.kernels.jit import inline

State = tuple[np.uint64, np.uint64, np.uint64, np.uint64]
Seed = NDArray[np.uint64]


def seed_for(seed: float, point: float) -> Seed:
    """An independent stream for each point of the grid, wherever it is computed."""
    return np.random.SeedSequence(int(seed), spawn_key=(int(point),)).generate_state(4, np.uint64)


@inline
def seeded(seed: Seed) -> State:
    return seed[0], seed[1], seed[2], seed[3]


@inline
def _rotated(bits: np.uint64, by: int) -> np.uint64:
    return (bits << np.uint64(by)) | (bits >> np.uint64(64 - by))


@inline
def uniform(state: State) -> tuple[State, float]:
    """A number in [0, 1)."""
    a, b, c, d = state
    bits = _rotated(a + d, 23) + a
    c, d = c ^ a, d ^ b
    following = (a ^ d, b ^ c, c ^ (b << np.uint64(17)), _rotated(d, 45))
    return following, float(np.int64(bits >> np.uint64(11))) * 2.0**-53


def cumulative(law: Floats) -> Floats:
    """The thresholds for `draw`."""
    return np.append(np.cumsum(law)[: np.flatnonzero(law)[-1]], 2.0)


@inline
def draw(state: State, thresholds: Floats, first: int) -> tuple[State, int]:
    """A value from the law whose thresholds start at `first`."""
    state, chance = uniform(state)
    value = 0
    while chance >= thresholds[first + value]:
        value += 1
    return state, value
