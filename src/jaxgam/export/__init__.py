"""A model's results for other programs: predictions in files, and NumPyro and Stan models.

`predictions` has the first, and `prior` is what the other two share. SQL and JAX are in `jaxgam.scoring`.
"""
