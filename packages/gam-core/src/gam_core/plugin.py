"""What gam-core registers: links, penalties and the two paths of dense blocks."""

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
def jaxgam_paths() -> dict[str, str]:
    return {"dense": "gam_core.paths.dense:DensePath", "chunked": "gam_core.paths.dense:ChunkedPath"}
