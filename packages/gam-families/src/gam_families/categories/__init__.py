"""Families for a response that is one of several classes, with or without an order."""
