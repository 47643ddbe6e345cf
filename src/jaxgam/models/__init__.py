"""The model classes and the functions that fit them."""
