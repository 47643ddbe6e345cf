"""A released address of `jaxgam.read_table`."""

from jaxgam.data.read import read_table

__all__ = ["read_table"]
