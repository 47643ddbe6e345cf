"""Families for counts, and for successes out of trials. `poisson` is the shortest to read."""
