"""What gam-sparse registers."""

from gam_core import hookimpl


@hookimpl
def jaxgam_paths() -> dict[str, str]:
    return {"sparse": "gam_sparse.path:SparsePath", "iterative": "gam_sparse.path:IterativePath"}
