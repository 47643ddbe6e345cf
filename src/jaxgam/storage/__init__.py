"""The saved model. docs/model-file.md describes the format."""
