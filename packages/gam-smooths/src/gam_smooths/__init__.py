"""The smooths of mgcv, as jaxgam plugins."""
