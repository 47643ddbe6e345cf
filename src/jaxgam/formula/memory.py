"""What a function keeps from the rows of the fit."""

from typing import Any, TypeAlias

Memory: TypeAlias = dict[str, Any]
"""Centres, knots or levels, by names of the function's choosing. It is saved with the model."""
