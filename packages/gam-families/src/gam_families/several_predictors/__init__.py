"""mgcv's families that have a formula for each parameter, such as a location and a scale.

`gumbel` is the shortest to read. Those that only add a formula for the dispersion are built on `wrappers`.
"""
