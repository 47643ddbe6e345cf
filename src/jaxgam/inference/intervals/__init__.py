"""Standard errors and confidence intervals of coefficients, and of any functions of them.

`quantities` turns estimates and their Jacobian into a table of Wald intervals, for `coefficients` and for the
`effects` package. `profiles` and `bootstrap` are the two slower methods, which fit the model again.
The intervals of predictions are in `inference.prediction`.
"""
