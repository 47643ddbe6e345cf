"""Every container and file, as tables of typed columns."""
