"""The upward pass in plain doubles, for a constant arrival probability and the usual measures.

A window holds the last few h for the rewards 1 and n. Both only grow, so one shared power of two
keeps them in range. `bottom` steps through the states up to K and `steady` through those above.
`climb` joins them for any grid, and `straight` for a large one with a single capacity.
Every way of stepping adds the same terms in the same order.
"""
