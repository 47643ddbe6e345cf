"""Tests that a term is absent, and their p-values.

`smooth_tests` has the test of a smooth, and `hypotheses` those of parametric terms, of types I to III.
`multiplicity` adjusts a family of tests. `inference.anova` puts them in a table.
"""
