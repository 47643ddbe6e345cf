"""Factorizations of a dense `H = G + S`."""
