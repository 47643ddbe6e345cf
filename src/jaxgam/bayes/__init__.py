"""A fitted model as a fully Bayesian one, for NumPyro and for Stan."""
