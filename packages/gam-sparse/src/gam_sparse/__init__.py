"""The `sparse` and `iterative` execution paths, for models with many groups or regions.

Begin at `path`. `storage` and `block` hold the rows. `factorization` solves with `H = X'WX + S`, by the
method that `planning` chooses: `blockwise`, `elimination`, `cholesky` or `iteration`.
"""
