"""Additive quantile regression, as a jaxgam plugin."""
