"""What gam-paths registers."""

from gam_core import hookimpl


@hookimpl
def jaxgam_paths() -> dict[str, str]:
    return {"jax": "gam_paths.jax_path:JaxPath", "discrete": "gam_paths.discrete_path:DiscretePath"}
