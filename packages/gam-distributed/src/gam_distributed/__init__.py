"""The sharded and Ray execution paths of jaxgam."""
