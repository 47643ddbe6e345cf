"""Correlated errors and PQL. Both make a linear model with independent errors, and use its criterion.

Begin at `whitening`.
"""
