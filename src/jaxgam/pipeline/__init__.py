"""From a formula and data to a `Fit`: read, freeze the terms, route, optimize, record.

Begin at `pipeline`. The first word of each other module's description is the stage that it serves.
"""
