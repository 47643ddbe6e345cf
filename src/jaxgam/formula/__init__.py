"""Formulas in R's notation or Python's: parsing, and safe evaluation.

`syntax` turns text into a tree, `parse` turns the tree into terms, and `evaluate` computes a variable from
the columns. `functions` lists all that a formula may call.
"""
