"""Queues that fall by at most one per step: `batch` and `concentrator`.

Let U(m) be the chance to rise by m or more, V(m) the same from state 0, and `down` the chance to
fall. Balance across the cut below n gives, with P(0) = 1,

    down × P(n) = V(n) + Σ_m U(m) P(n − m),

whatever the capacity, so one pass serves them all. `tilt` rescales this into a renewal equation
whose solution settles to a constant. `ascend` steps until it has, and `geometric` sums the
remaining states in closed form, so the cost does not grow with N.
"""
