"""Paths of a model with inhibition, by thinning in the order of time.

The `loop` takes one path from its start to the horizon, with one of two kinds of `memory`. The stationary start is
`coupling` from the past, on the clusters of the process that dominates.
"""
