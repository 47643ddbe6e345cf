"""Two more ways to store a block of rows: discretized, and on a JAX device."""
