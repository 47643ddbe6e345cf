"""The public members of `Model`, in groups."""
