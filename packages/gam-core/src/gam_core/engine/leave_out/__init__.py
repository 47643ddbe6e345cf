"""Neighbourhood cross validation (Wood 2024, arXiv 2404.16490): NCV, and its quadratic form QNCV."""
