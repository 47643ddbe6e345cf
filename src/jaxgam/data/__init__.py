"""Every container and file, as tables of typed columns.

Begin at `containers`, which turns whatever the user passes into a `Table` in memory or a `Source` that is
read in blocks. `read` is `read_table`.
"""
