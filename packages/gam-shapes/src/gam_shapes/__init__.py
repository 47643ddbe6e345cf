"""Monotone, convex and positive smooths, as jaxgam plugins."""
