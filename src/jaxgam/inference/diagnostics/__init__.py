"""Residuals, and the checks of a fit that are made from them.

Begin at `residuals`. Everything here needs the rows of the fit, so a model that was saved without them
refuses it.
"""
