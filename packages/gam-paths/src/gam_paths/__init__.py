"""Two more ways to store a block of rows: discretized, and on a JAX device.

Begin at `discrete_path` or `jax_path`.
"""
