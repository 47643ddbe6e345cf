"""A fitted model as a JAX function or an SQL query, to score rows where jaxgam is not installed.

The model is lowered once, to the small language of `expression`. Begin at `lowering`, which calls `terms`,
`variables` and `curves`. `jax_function` and `sql_query` are the two printers.
"""
