"""What gam-core registers: links, penalties, covariance structures and the two paths of dense blocks."""

from gam_core.registry import hookimpl


@hookimpl
def jaxgam_links() -> dict[str, str]:
    classes = {
        "identity": "Identity",
        "log": "Log",
        "logit": "Logit",
        "probit": "Probit",
        "cloglog": "Cloglog",
        "cauchit": "Cauchit",
        "inverse": "Inverse",
        "sqrt": "Sqrt",
        "power": "Power",
        "1/mu^2": "InverseSquare",
    }
    return {name: f"gam_core.links:{cls}" for name, cls in classes.items()}


@hookimpl
def jaxgam_penalties() -> dict[str, str]:
    kinds = ("diagonal", "dense", "kronecker", "sparse")
    return {kind: f"gam_core.penalties:{kind.title()}Penalty" for kind in kinds}


@hookimpl
def jaxgam_covariances() -> dict[str, str]:
    classes = {
        "us": "linear:Unstructured",
        "diag": "linear:Diagonal",
        "homdiag": "linear:Identical",
        "cs": "correlated:CompoundSymmetric",
        "homcs": "linear:Exchangeable",
        "ar1": "correlated:Autoregressive",
        "hetar1": "correlated:HeterogeneousAutoregressive",
        "ou": "correlated:OrnsteinUhlenbeck",
        "toep": "correlated:Toeplitz",
        "homtoep": "correlated:HomogeneousToeplitz",
    }
    return {name: f"gam_core.covariances.{target}" for name, target in classes.items()}


@hookimpl
def jaxgam_paths() -> dict[str, str]:
    return {"dense": "gam_core.paths.dense:DensePath", "chunked": "gam_core.paths.dense:ChunkedPath"}
