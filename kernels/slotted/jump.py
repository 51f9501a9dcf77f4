"""Advances the upward pass by t states in O(depth² log t).

Above the base, h(n) = r(n) + Σ c(m) h(n − m) with constant c = D / u, where r(n) is one slot in
state n over u. Work with polynomials in z modulo z^d − Σ c(m) z^(d−m), d being the depth. Then z^t
holds the weights of the d known values, and the top coefficient of

    S(t) = Σ_{j<t} z^(j+d−1) r(base + t − j)

is what the rewards have added. S(2t) is z^t S(t) plus S(t) raised by t. No term is negative.
"""

from typing import NamedTuple

from queuesweep.kernels.jit import routine
from queuesweep.kernels.simd import (
    Lanes,
    Mask,
    Strip,
    Wide,
    has_bit,
    highest,
    keep_loops_rolled,
    lanes,
    maximum,
    where,
    where_wide,
    wide,
)
from queuesweep.kernels.slotted.tally import (
    Shelf,
    Tally,
    fetch,
    nothing,
    plus,
    raised,
    stow,
    weighted_sum,
    where_tally,
)


class Jump(NamedTuple):
    depth: int
    c: Strip[Wide]
    power: Strip[Wide]  # z^t
    rewards: Shelf  # S(t)
    # Products before reduction, twice as long:
    power_product: Strip[Wide]
    reward_product: Shelf


@routine
def _double(jump: Jump, t: Lanes) -> None:
    keep_loops_rolled()
    d, c, power, rewards, power_product, reward_product = jump
    for k in range(2 * d - 1):
        total, tally = wide(0.0), raised(fetch(rewards, k), t) if k < d else nothing()
        for i in range(max(0, k - d + 1), min(k, d - 1) + 1):
            total += power[i] * power[k - i]
            tally = plus(tally, power[i], fetch(rewards, k - i))
        power_product[k] = total
        stow(reward_product, k, tally)
    for k in range(2 * d - 2, -1, -1):
        total, tally = power_product[k], fetch(reward_product, k)
        for m in range(max(1, d - k), min(d, 2 * d - 2 - k) + 1):
            total += c[m] * power_product[k + m]
            tally = plus(tally, c[m], fetch(reward_product, k + m))
        power_product[k] = total
        stow(reward_product, k, tally)
    for k in range(d):
        power[k] = power_product[k]
        stow(rewards, k, fetch(reward_product, k))


@routine
def _advance_power(jump: Jump, mask: Mask) -> None:
    d, power = jump.depth, jump.power
    top = power[d - 1]
    for k in range(d - 1, -1, -1):
        lower = power[k - 1] if k else wide(0.0)
        power[k] = where_wide(mask, lower + jump.c[d - k] * top, power[k])


@routine
def _advance_rewards(jump: Jump, mask: Mask, reward: Tally) -> None:
    d, rewards = jump.depth, jump.rewards
    top = fetch(rewards, d - 1)
    for k in range(d - 1, -1, -1):
        tally = plus(fetch(rewards, k - 1) if k else nothing(), jump.c[d - k], top)
        if k == d - 1:
            tally = plus(tally, wide(1.0), reward)
        stow(rewards, k, where_tally(mask, tally, fetch(rewards, k)))


@routine
def leap(jump: Jump, known: Shelf, reward: Tally, distance: Lanes, window: Shelf) -> None:
    """Sets window[m] = h(base + distance + 1 − m) from `known`, the window at distance 0.

    `reward` is r(base + 1). A distance is 0, or at least the depth.
    """
    keep_loops_rolled()
    d = jump.depth
    oldest = maximum(distance - (d - 1.0), 0.0)
    for k in range(d):
        jump.power[k] = wide(1.0 if k == 0 else 0.0)
        stow(jump.rewards, k, nothing())
    bit = 1.0
    while 2.0 * bit <= highest(oldest):
        bit *= 2.0
    t = lanes(0.0)
    while bit >= 1.0:
        _double(jump, t)
        t *= 2.0
        odd = has_bit(oldest, bit)
        _advance_power(jump, odd)
        _advance_rewards(jump, odd, raised(reward, t))
        t += where(odd, 1.0, 0.0)
        bit *= 0.5
    moved = distance > 0.0
    for _ in range(d - 1):
        _advance_power(jump, moved)
    weights = jump.power_product
    for m in range(d, 0, -1):
        for k in range(d):
            weights[d - k] = jump.power[k]
        tally = plus(weighted_sum(weights, known, 1, d), wide(1.0), fetch(jump.rewards, d - 1))
        stow(window, m, where_tally(moved, tally, fetch(known, m)))
        _advance_power(jump, moved)
        _advance_rewards(jump, moved, raised(reward, t))
        t += 1.0
