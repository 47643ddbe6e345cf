"""Pictures, each drawn from a table."""
