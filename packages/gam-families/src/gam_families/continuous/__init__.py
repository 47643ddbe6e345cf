"""Families for measurements, amounts and proportions. `gaussian` is the shortest to read."""
