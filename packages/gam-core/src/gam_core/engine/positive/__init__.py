"""Models in which some coefficients must be positive, and the penalties act on their logarithms.

Begin at `logs`, which makes the change of variables. `criteria` has REML and GCV in those variables.
"""
