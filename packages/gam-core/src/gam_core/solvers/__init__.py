"""Factorizations of a dense `H = X'WX + S`.

`dense` is Cholesky's method, and `qr` the fallback for an ill-conditioned model. The other two modules make a
covariance that was changed after the fit look like a factorization.
"""
