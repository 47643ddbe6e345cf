"""`jaxgam.load`, under its first name."""

from jaxgam.models.load import load

__all__ = ["load"]
