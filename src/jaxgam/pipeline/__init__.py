"""From a formula and data to a `Fit`: read, freeze the terms, route, optimize, record."""
