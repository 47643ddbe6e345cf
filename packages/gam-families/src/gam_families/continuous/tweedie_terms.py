"""How many terms of the Tweedie series are summed, on NumPy and on JAX alike."""

TERMS = 80
BELOW_PEAK = 35
