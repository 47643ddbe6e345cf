"""Monotone, convex and positive smooths, as jaxgam plugins.

Begin at `smooth`. A basis here only marks some coefficients as positive, and `gam_core.engine.positive` fits
them.
"""
