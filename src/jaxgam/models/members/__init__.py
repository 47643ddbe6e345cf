"""The public members of `Model`, in groups. Each has its docstring here, and its work in a lower layer.

A new method goes in the file for its question: `predictions` of rows, `questions` about means and
coefficients, single `terms`, `diagnostics`, `pictures` or `exports`. Attributes are in `results`.
"""
