"""Families for times to an event, and for other responses that may be censored. Begin at `censoring`."""
