"""Families that are made from other families, a plugin's included. Begin at `wrapper`."""
