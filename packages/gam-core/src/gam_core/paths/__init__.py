"""The built-in execution paths."""
