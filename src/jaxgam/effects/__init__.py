"""Averages of predictions at values that the user chooses: marginal means, their contrasts, and slopes.

Begin at `means`. `layout` chooses the rows to average over. A table about the model's own coefficients, terms
or residuals belongs in `inference`.
"""
