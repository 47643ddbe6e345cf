"""Means, contrasts, slopes and coefficient tables: functions of the coefficients, with their uncertainty."""
