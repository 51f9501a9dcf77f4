"""The event rules, played out with random numbers. Nothing here is shared with the solvers.

A simulator adds up what it sees in batches of slots, of which the first is the warm-up.
`estimate` turns those sums into means with standard errors.
"""
