"""Single terms as tables: the curve of a smooth, the effects of groups, and their variances.

Begin at `curves`. The `plot` package draws these tables.
"""
