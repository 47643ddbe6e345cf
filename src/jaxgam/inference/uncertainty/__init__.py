"""How well the coefficients are known: their covariances, and the degrees of freedom of tests.

Begin at `covariance`. `satterthwaite` and `kenward_roger` give the degrees of freedom of mixed models, and
`estimability` says which functions of the coefficients the data determine at all.
"""
