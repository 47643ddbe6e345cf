"""What gam-quantiles registers."""

from gam_core import hookimpl


@hookimpl
def jaxgam_families() -> dict[str, str]:
    return {"elf": "gam_quantiles.elf:ExtendedLogF"}
