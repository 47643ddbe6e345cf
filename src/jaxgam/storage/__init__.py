"""The saved model. docs/model-file.md describes the format.

Begin at `model_file`. `records` names every saved field, and `migration` reads the older formats.
"""
