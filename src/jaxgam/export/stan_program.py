"""The model as a Stan program. No name or level of the user's goes into its text."""

import numpy as np

from gam_core import InputError, registry
from gam_core.covariances import Linear
from gam_core.protocols.covariance import SCALE
from jaxgam.export.prior import FIXED_SD, LOG_SP_SD, PARAMETER_SD, as_prior
from jaxgam.fitted.fit import Fit

PROGRAM = """// A generalized additive model, with its penalties as Gaussian priors.
data {{
  int<lower=1> n;
  int<lower=0> p;  // coefficients
  int<lower=0> n_fixed;  // unpenalized directions
  int<lower=0> n_random;
  int<lower=0> n_diagonal;
  int<lower=0> n_sp;
  vector[n] y;
  vector[n] w;
  vector[n] known;  // the offset
  matrix[n, n_fixed] X_fixed;
  matrix[n, n_random] X_random;
  matrix[p, n_fixed] fixed_basis;
  matrix[p, n_random] random_basis;
  vector[n_fixed] fixed_centre;
  vector[n_fixed] fixed_step;
  matrix[n_diagonal, n_sp] penalty_values;
  vector[n_sp] log_sp;
  vector[n_sp] is_free;
  real first_scale;
  real first_theta;{stacks}{groups_data}
}}
parameters {{
  vector[n_fixed] a;
  vector[n_random] z;
  vector[n_sp] log_sp_shift;
  vector[{n_scale}] log_scale_shift;
  vector[{n_theta}] theta_shift;{groups_parameters}
}}
transformed parameters {{
  vector[n_sp] sp = exp(log_sp + is_free .* log_sp_shift);
  real scale = first_scale * exp(sum(log_scale_shift));
  real theta = first_theta * exp(sum(theta_shift));
  vector[n_fixed] b_fixed = fixed_centre + fixed_step .* a;
  vector[n_random] b_random;
  if (n_diagonal > 0)
    b_random[1:n_diagonal] = z[1:n_diagonal] .* sqrt(scale ./ (penalty_values * sp));{solves}{groups_factors}
}}
model {{
  vector[n] eta = known + X_fixed * b_fixed + X_random * b_random;{groups_model}
{mean}  a ~ normal(0, {fixed_sd});
  z ~ std_normal();
  log_sp_shift ~ normal(0, {sp_sd});
  log_scale_shift ~ normal(0, {other_sd});
  theta_shift ~ normal(0, {other_sd});
  for (i in 1:n) target += {density};
}}
generated quantities {{
  vector[p] coefficients = fixed_basis * b_fixed + random_basis * b_random;{groups_quantities}
}}
"""
GROUPS = {
    "data": """
  array[n] int<lower=1, upper={n_levels}> level_{k};
  matrix[n, {size}] Z_{k};
  array[{count}] matrix[{size}, {size}] bases_{k};
  vector[{count}] is_scale_{k};
  real unit_{k};
  matrix[{size}, {size}] to_user_{k};""",
    "parameters": """
  vector[{count}] covariance_shift_{k};
  matrix[{n_levels}, {size}] z_{k};""",
    "factors": """
  matrix[{size}, {size}] L_{k} = rep_matrix(0, {size}, {size});
  {{
    vector[{count}] logs = {sd} * covariance_shift_{k} .* is_scale_{k};
    vector[{count}] loadings = exp(sum(logs) / sum(is_scale_{k})) * covariance_shift_{k};
    vector[{count}] sizes = is_scale_{k} .* exp(logs) + (1 - is_scale_{k}) .* loadings;
    for (j in 1:{count}) L_{k} += sqrt(scale) * unit_{k} * sizes[j] * bases_{k}[j];
  }}""",
    "model": """
  eta += rows_dot_product(Z_{k}, z_{k}[level_{k}] * L_{k}');
  covariance_shift_{k} ~ std_normal();
  to_vector(z_{k}) ~ std_normal();""",
    "quantities": """
  matrix[{n_levels}, {size}] effects_{k} = z_{k} * (to_user_{k} * L_{k})';
  matrix[{size}, {size}] covariance_{k} = tcrossprod(to_user_{k} * L_{k});""",
}
"""What each term such as `(x | g)` adds to each block of the program."""
SOLVE = """
  {{
    matrix[{size}, {size}] S = rep_matrix(0, {size}, {size});
    for (j in 1:n_sp) S += sp[j] * penalty_{k}[j];
    b_random[{run}] = mdivide_right_tri_low(z[{run}]', cholesky_decompose((S + S') / (2 * scale)))';
  }}"""


def to_stan(fit: Fit) -> tuple[str, dict[str, object]]:
    family, link = fit.family, fit.family.links[0]
    density, forms = vars(type(family)).get("stan_density"), vars(type(link)).get("stan")
    if density is None or forms is None:
        known = [entry.name for entry in registry.entries("family") if "stan_density" in vars(entry.load())]
        raise InputError(
            f"to_stan has no {family.name} family with the {link.name} link. It has {', '.join(known)}. "
            "Try to_numpyro."
        )
    prior = as_prior(fit)
    data = {
        "n": len(prior.obs.y),
        "p": len(prior.to_user),
        "n_fixed": len(prior.fixed_centre),
        "n_random": prior.random_basis.shape[1],
        "n_diagonal": prior.values.shape[1],
        "n_sp": len(prior.log_sp),
        "y": prior.obs.y,
        "w": prior.obs.weights,
        "known": prior.obs.offset[0],
        "X_fixed": prior.X[0] @ prior.fixed_basis,
        "X_random": prior.X[0] @ prior.random_basis,
        "fixed_basis": prior.to_user @ prior.fixed_basis,
        "random_basis": prior.to_user @ prior.random_basis,
        "penalty_values": prior.values.T,
        **{name: getattr(prior, name) for name in ("fixed_centre", "fixed_step", "log_sp", "is_free")},
        "first_scale": fit.estimate.scale,
        "first_theta": np.append(family.natural_theta(fit.estimate.theta), 1.0)[0],
    }
    stacks, solves, first = "", "", prior.values.shape[1]
    for k, stack in enumerate(prior.overlapping, 1):
        size, data[f"penalty_{k}"] = stack.shape[1], stack
        stacks += f"\n  array[n_sp] matrix[{size}, {size}] penalty_{k};"
        solves += SOLVE.format(k=k, size=size, run=f"{first + 1}:{first + size}")
        first += size
    added = dict.fromkeys(GROUPS, "")
    for k, groups in enumerate(prior.groups, 1):
        if not isinstance(covariance := groups.covariance, Linear):
            raise InputError(
                f"to_stan does not have the covariance of {fit.grouped_terms[k - 1].label}. Try to_numpyro."
            )
        own = {
            "level": groups.levels + 1,
            "Z": groups.effects,
            "bases": covariance.bases,
            "is_scale": groups.role(SCALE),
        }
        data |= {
            f"{name}_{k}": value
            for name, value in (own | {"unit": groups.unit, "to_user": groups.to_user}).items()
        }
        sizes = {"k": k, "size": covariance.size, "count": len(covariance.roles), "n_levels": groups.n_levels}
        added = {
            block: text + GROUPS[block].format(**sizes, sd=LOG_SP_SD / 2) for block, text in added.items()
        }
    density = density.format(log_mu=forms.log_mu, log_rest=forms.log_rest)
    program = PROGRAM.format(
        **{f"groups_{block}": text for block, text in added.items()},
        stacks=stacks,
        solves=solves,
        n_scale=int(not fit.scale_known),
        n_theta=family.n_theta,
        mean=f"  vector[n] mu = {forms.inverse.format('eta')};\n" if "mu[" in density else "",
        density=density,
        fixed_sd=FIXED_SD,
        sp_sd=LOG_SP_SD,
        other_sd=PARAMETER_SD,
    )
    return program, {name: np.asarray(value).tolist() for name, value in data.items()}
