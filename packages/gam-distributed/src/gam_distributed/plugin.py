"""What gam-distributed registers."""

from gam_core import hookimpl


@hookimpl
def jaxgam_paths() -> dict[str, str]:
    return {"sharded": "gam_distributed.sharded:ShardedPath", "ray": "gam_distributed.ray_path:RayPath"}
