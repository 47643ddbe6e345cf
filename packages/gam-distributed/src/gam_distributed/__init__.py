"""The `sharded` and `ray` execution paths, whose rows are spread over devices or processes.

Begin at `spread`, which both use. Then read `sharded` or `ray_path`.
"""
