"""Neighbourhood cross validation (Wood 2024, arXiv 2404.16490): NCV, and its quadratic form QNCV.

`criterion` has the formula and its gradient, and `search` minimizes it.
"""
