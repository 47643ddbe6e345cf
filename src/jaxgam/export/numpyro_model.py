"""The model for NumPyro. Its likelihood is the family's own, so a plugin's family works too."""

from collections.abc import Callable

import numpy as np

from gam_core import InputError, Observations
from gam_core.arrays import Array
from gam_core.extras import install_hint
from jaxgam.export.prior import FIXED_SD, LOG_SP_SD, PARAMETER_SD, as_prior
from jaxgam.fitted.fit import Fit


def to_numpyro(fit: Fit) -> tuple[Callable[..., None], dict[str, np.ndarray]]:
    try:
        import numpyro
    except ImportError:
        raise InputError(f"to_numpyro needs NumPyro. {install_hint('bayes')}") from None
    import jax.numpy as jnp
    from jax.scipy.linalg import solve_triangular
    from numpyro.distributions import Normal

    prior, family, known = as_prior(fit), fit.family, fit.scale_known
    first_scale, first_theta = fit.estimate.scale, fit.estimate.theta

    def normal(name: str, size: int, sd: float) -> Array:
        return numpyro.sample(name, Normal(0.0, sd).expand([size]).to_event(1)) if size else jnp.zeros(0)

    def model(X: Array, y: Array, weights: Array, offset: Array, extra: Array | None = None) -> None:
        """Records `coefficients`, `sp`, `scale` and `theta`, the last on the family's working scale."""
        shifts = normal("log_sp_shift", len(prior.log_sp), LOG_SP_SD)
        sp = numpyro.deterministic("sp", jnp.exp(prior.log_sp + prior.is_free * shifts))
        log_scale = np.log(first_scale) + normal("log_scale_shift", int(not known), PARAMETER_SD).sum()
        scale = numpyro.deterministic("scale", jnp.exp(log_scale))
        theta = numpyro.deterministic(
            "theta", first_theta + normal("theta_shift", family.n_theta, PARAMETER_SD)
        )
        z, first = normal("z", prior.random_basis.shape[1], 1.0), prior.values.shape[1]
        parts = [z[:first] / jnp.sqrt(sp @ prior.values)]
        for stack in prior.overlapping:
            root = jnp.linalg.cholesky(jnp.tensordot(sp, stack, 1))
            parts.append(solve_triangular(root.T, z[first : first + len(root)]))
            first += len(root)
        fixed = prior.fixed_centre + prior.fixed_step * normal("a", len(prior.fixed_centre), FIXED_SD)
        b = prior.fixed_basis @ fixed + jnp.sqrt(scale) * prior.random_basis @ jnp.concatenate(parts)
        numpyro.deterministic("coefficients", prior.to_user @ b)
        obs = Observations._make(
            None if part is None else jnp.asarray(part) for part in (y, weights, offset, extra)
        )
        density = (
            family.normalizer(obs, theta, log_scale) - family.loss(obs, X @ b + obs.offset, theta) / scale
        )
        numpyro.factor("likelihood", density.sum())

    return model, {"X": prior.X, **prior.obs._asdict()}
