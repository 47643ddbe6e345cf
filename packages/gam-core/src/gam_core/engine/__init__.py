"""The fitting engine: criteria and optimizers, written against the ExecutionPath protocol."""
