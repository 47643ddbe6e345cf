"""A model's results for other programs: predictions in files, and NumPyro and Stan models."""
