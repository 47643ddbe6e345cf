"""The smooths of mgcv, as jaxgam plugins, with a module for each basis.

`plugin` lists their names. `cubic` is a short one to begin with. `radial` and `kernels` serve the thin plate
spline and its relatives, and `tensor` the products of bases.
"""
