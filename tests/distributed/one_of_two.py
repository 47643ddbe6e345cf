"""One process of a `jax.distributed` program on loopback: `python one_of_two.py RANK PORT FOLDER`."""

import sys
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from jax._src.lib import _jax

import jaxgam

CALLS = {
    "gam": lambda data, **own: jaxgam.gam(
        "count ~ s(x) + f + s(v, by=f, k=5)", data, "poisson", weights=data["w"].to_numpy(), **own
    ),
    "lmer": lambda data, **own: jaxgam.lmer("mixed ~ poly(x, 2) + (u | g)", data, **own),
    "glm": lambda data, **own: jaxgam.glm("count ~ x + f", data, "quasipoisson", **own),
}

if __name__ == "__main__":
    rank, address, folder = int(sys.argv[1]), f"127.0.0.1:{sys.argv[2]}", Path(sys.argv[3])
    # Gloo would listen on the address of the host's name, and JAX has no setting for another.
    _jax.make_gloo_tcp_collectives = partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    jax.distributed.initialize(
        address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
    )
    mesh = jax.sharding.Mesh(np.array(jax.devices()), ("rows",))
    own = pd.read_parquet(folder / f"{rank}.parquet")
    for name, call in CALLS.items():
        call(own, mesh=mesh).save(folder / f"{name}{rank}.gam")
    for formula, data, options in [
        ("y ~ s(x)", own.drop(columns="x") if rank else own, {}),
        (f"y ~ s(x, k={5 + rank})", own, {}),
        ("y ~ I(x * c0)", own, {"context": {"c0": 1 + rank}}),
        ("y ~ bend(x)", own, {"context": {"bend": lambda x: x ** (2 + rank)}}),
        ("y ~ s(x)", own, {"gamma": 1 + rank}),
        ("y ~ s(x)", own, {"sp": np.array([rank + 0.5])}),
        ("y ~ s(x)", own, {"method": ("ML", "REML")[rank]}),
    ]:
        try:
            jaxgam.gam(formula, data, mesh=mesh, **options)
        except jaxgam.InputError as error:
            print("refused:", error)
    print(jaxgam.bam("y ~ x", folder / "0.parquet", mesh=mesh).notes_)
    print("rows:", jaxgam.gam("y ~ s(x)", own[:0] if rank else own, mesh=mesh).n_obs_)
