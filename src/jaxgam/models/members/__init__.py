"""The public members of `Model`, in groups. Each has its docstring here, and its work in a lower layer."""
