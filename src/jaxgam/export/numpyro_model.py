"""The model for NumPyro. Its likelihood is the family's own, so a plugin's family works too."""

from collections.abc import Callable

import numpy as np

from gam_core import InputError, Observations
from gam_core.arrays import Array
from gam_core.extras import install_hint
from gam_core.protocols.covariance import LOADING, SCALE, SHAPE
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
        """Records `coefficients`, `sp`, `scale` and `theta`, the last on the family's working scale.

        For each term such as `(x | g)` it records `effects_1` and `covariance_1`, and so on.
        """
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
        eta = X @ b + offset
        for k, groups in enumerate(prior.groups, 1):
            shifts, is_scale = (
                normal(f"covariance_shift_{k}", len(groups.covariance.roles), 1.0),
                groups.role(SCALE),
            )
            scales = groups.unit * jnp.exp(LOG_SP_SD / 2 * shifts * is_scale)
            typical = jnp.exp(is_scale @ jnp.log(scales) / is_scale.sum())
            values = is_scale * scales + shifts * (groups.role(LOADING) * typical + groups.role(SHAPE))
            L = jnp.sqrt(scale) * groups.covariance.factor(values)
            effects = normal(f"z_{k}", groups.n_levels * len(L), 1.0).reshape(-1, len(L)) @ L.T
            eta = eta.at[np.array(groups.predictors)].add(
                (groups.effects * effects[groups.levels]).sum(axis=1)
            )
            numpyro.deterministic(f"effects_{k}", effects @ groups.to_user.T)
            numpyro.deterministic(f"covariance_{k}", groups.to_user @ L @ L.T @ groups.to_user.T)
        obs = Observations._make(
            None if part is None else jnp.asarray(part) for part in (y, weights, offset, extra)
        )
        density = family.normalizer(obs, theta, log_scale) - family.loss(obs, eta, theta) / scale
        numpyro.factor("likelihood", density.sum())

    return model, {"X": prior.X, **prior.obs._asdict()}
