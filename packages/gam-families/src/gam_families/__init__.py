"""The families of mgcv, as jaxgam plugins."""
