"""Tables of inference and diagnostics, computed from a fitted model."""
