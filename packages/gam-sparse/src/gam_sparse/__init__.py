"""The sparse execution path of jaxgam."""
