"""The model as a Stan program. No name or level of the user's goes into its text."""

from typing import Any

import numpy as np

from gam_core import InputError
from jaxgam.bayes.prior import FIXED_SD, LOG_SP_SD, PARAMETER_SD, as_prior
from jaxgam.fitted.fit import Fit

INVERSES = {
    "identity": "{}",
    "log": "exp({})",
    "logit": "inv_logit({})",
    "probit": "Phi({})",
    "cloglog": "inv_cloglog({})",
    "cauchit": "0.5 + atan({}) / pi()",
    "inverse": "inv({})",
    "sqrt": "square({})",
    "1/mu^2": "inv_sqrt({})",
}
LOGS = {
    "log": ("eta[i]", "log1m_exp(eta[i])"),
    "logit": ("log_inv_logit(eta[i])", "log1m_inv_logit(eta[i])"),
    "probit": ("std_normal_lcdf(eta[i] | )", "std_normal_lcdf(-eta[i] | )"),
    "cloglog": ("(eta[i] < -30 ? eta[i] : log1m_exp(-exp(fmin(eta[i], 6))))", "(-exp(eta[i]))"),
}
"""`log(mu)` and `log(1 - mu)`, in forms that stay finite where mu rounds to 0 or 1."""
_COUNTS = (
    "w[i] * (lgamma(y[i] + theta) - lgamma(theta) - theta * log1p(mu[i] / theta)"
    " + (y[i] > 0 ? y[i] * ({log_mu} - log(mu[i] + theta)) : 0))"
)
DENSITIES = {
    "gaussian": "normal_lpdf(y[i] | mu[i], sqrt(scale / w[i]))",
    "binomial": "w[i] * ((y[i] > 0 ? y[i] * {log_mu} : 0) + (y[i] < 1 ? (1 - y[i]) * {log_rest} : 0))",
    "poisson": "w[i] * ((y[i] > 0 ? y[i] * {log_mu} : 0) - mu[i])",
    "Gamma": "gamma_lpdf(y[i] | w[i] / scale, w[i] / (scale * mu[i]))",
    "inverse.gaussian": "-0.5 * (log(scale) + w[i] * square(y[i] / mu[i] - 1) / (scale * y[i]))",
    "nb": _COUNTS,
    "negbin": _COUNTS,
    "betar": "w[i] * beta_proportion_lpdf(y[i] | mu[i], theta)",
}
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


def to_stan(fit: Fit) -> tuple[str, dict[str, Any]]:
    family, link = fit.family, fit.family.links[0].name
    if family.name not in DENSITIES or link not in INVERSES:
        raise InputError(
            f"to_stan has no {family.name} family with the {link} link. It has {', '.join(DENSITIES)}. "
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
    log_mu, log_rest = LOGS.get(link, ("log(mu[i])", "log1m(mu[i])"))
    density = DENSITIES[family.name].format(log_mu=log_mu, log_rest=log_rest)
    program = PROGRAM.format(
        stacks=stacks,
        solves=solves,
        n_scale=int(not fit.scale_known),
        n_theta=family.n_theta,
        mean=f"  vector[n] mu = {INVERSES[link].format('eta')};\n" if "mu[" in density else "",
        density=density,
        fixed_sd=FIXED_SD,
        sp_sd=LOG_SP_SD,
        other_sd=PARAMETER_SD,
    )
    return program, {name: np.asarray(value).tolist() for name, value in data.items()}
