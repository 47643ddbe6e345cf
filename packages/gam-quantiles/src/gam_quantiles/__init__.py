"""Additive quantile regression, as a jaxgam plugin.

Begin at `elf`, the loss. `pilot`, `bandwidth` and `calibration` choose its two settings, in that order.
"""
