"""The model as a Stan program. No name or level of the user's goes into its text."""

import numpy as np

from gam_core import InputError, registry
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
  real first_theta;{stacks}
}}
parameters {{
  vector[n_fixed] a;
  vector[n_random] z;
  vector[n_sp] log_sp_shift;
  vector[{n_scale}] log_scale_shift;
  vector[{n_theta}] theta_shift;
}}
transformed parameters {{
  vector[n_sp] sp = exp(log_sp + is_free .* log_sp_shift);
  real scale = first_scale * exp(sum(log_scale_shift));
  real theta = first_theta * exp(sum(theta_shift));
  vector[n_fixed] b_fixed = fixed_centre + fixed_step .* a;
  vector[n_random] b_random;
  if (n_diagonal > 0)
    b_random[1:n_diagonal] = z[1:n_diagonal] .* sqrt(scale ./ (penalty_values * sp));{solves}
}}
model {{
  vector[n] eta = known + X_fixed * b_fixed + X_random * b_random;
{mean}  a ~ normal(0, {fixed_sd});
  z ~ std_normal();
  log_sp_shift ~ normal(0, {sp_sd});
  log_scale_shift ~ normal(0, {other_sd});
  theta_shift ~ normal(0, {other_sd});
  for (i in 1:n) target += {density};
}}
generated quantities {{
  vector[p] coefficients = fixed_basis * b_fixed + random_basis * b_random;
}}
"""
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
    density = density.format(log_mu=forms.log_mu, log_rest=forms.log_rest)
    program = PROGRAM.format(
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
