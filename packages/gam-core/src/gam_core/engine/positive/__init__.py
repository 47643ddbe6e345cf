"""Models in which some coefficients must be positive, and the penalties act on their logarithms."""
