"""Import paths of the first release. The names are `jaxgam.read_table` and `jaxgam.load`."""
