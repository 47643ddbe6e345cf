"""One small model for each family and for each kind of model, on the recorded tables."""

import numpy as np

import jaxgam
from gam_core import Observations
from jaxgam.models.options import resolve_family
from recorded import recorded, table

MEAN = "~ s(x, k=6) + z"
FAMILIES = {
    "gaussian": f"y {MEAN}",
    "binomial": f"cbind(hits, 12 - hits) {MEAN}",
    "poisson": f"count {MEAN}",
    "Gamma(link=log)": f"size {MEAN}",
    "inverse.gaussian(link=log)": f"size {MEAN}",
    "quasi(link=log, variance='mu')": f"count {MEAN}",
    "quasipoisson": f"count {MEAN}",
    "quasibinomial": f"yes {MEAN}",
    "nb": f"over {MEAN}",
    "negbin(3)": f"over {MEAN}",
    "tw": f"claim {MEAN}",
    "Tweedie(p=1.4)": f"claim {MEAN}",
    "betar": f"share {MEAN}",
    "scat": f"heavy {MEAN}",
    "ocat(R=4)": f"grade {MEAN}",
    "ziP": f"zeros {MEAN}",
    "cox.ph": f"Surv(time, event) {MEAN}",
    "gaulss": [f"varied {MEAN}", "~ v"],
    "gammals": [f"size {MEAN}", "~ v"],
    "gevlss": [f"extreme {MEAN}", "~ v", "~ 1"],
    "shash": [f"skewed {MEAN}", "~ 1", "~ 1", "~ 1"],
    "ziplss": [f"zeros {MEAN}", "~ x"],
    "multinom(K=2)": [f"class {MEAN}", "~ z"],
    "mvn(d=2)": [f"y {MEAN}", "second ~ v"],
    "zaga": [f"claim {MEAN}", "~ 1", "~ x"],
    "gumbls": [f"extreme {MEAN}", "~ v"],
    "twlss": [f"claim {MEAN}", "~ 1", "~ v"],
    "cnorm": f"Surv(y, event) {MEAN}",
    "clog": f"cbind(floor(y), floor(y) + 1) {MEAN}",
    "cpois": f"cbind(pmin(count, 4.5), ifelse(count > 4, Inf, count)) {MEAN}",
    "nbinom1": f"over {MEAN}",
    "betabinomial": f"cbind(mixed_hits, 12 - mixed_hits) {MEAN}",
    "truncated_nbinom2": f"I(over + (over == 0)) {MEAN}",
    "zero_inflated(nbinom2)": [f"I(over * event) {MEAN}", "~ v"],
    "dispersed(Gamma(link=log))": [f"size {MEAN}", "~ v"],
    "gfam(list(nb, Gamma(log)))": f"cbind(ifelse(u > 0, size, over), 1 + (u > 0)) {MEAN}",
}
SMOOTHS = [case for case in recorded("bases")["bases"] if "m=" not in case["term"] or "'ad'" in case["term"]]
CONTEXT = recorded("bases")["context"]

# Each takes the fixed terms, a table with y and g, and options.
FUNCTIONS = {
    "gam": lambda terms, data, **options: jaxgam.gam(f"{terms}", data, **options),
    "bam": lambda terms, data, **options: jaxgam.bam(f"{terms}", data, **options),
    "gamm": lambda terms, data, **options: jaxgam.gamm(f"{terms}", data, random="list(g=~1)", **options),
    "lm": lambda terms, data, **options: jaxgam.lm(f"{terms}", data, **options),
    "glm": lambda terms, data, **options: jaxgam.glm(f"{terms}", data, "gaussian", **options),
    "lmer": lambda terms, data, **options: jaxgam.lmer(f"{terms} + (1 | g)", data, **options),
    "glmer": lambda terms, data, **options: jaxgam.glmer(f"{terms} + (1 | g)", data, "gaussian", **options),
}


def of_family(family, function=jaxgam.gam, **options):
    return function(FAMILIES[family], table(), family, **options)


def density(text, y, eta, theta=(), scale=1.0):
    y = np.asarray(y, dtype=float)
    eta = np.array(eta, dtype=float)[:, None] + np.zeros(len(y))
    obs = Observations(y, np.ones(len(y)), 0 * eta, np.ones(len(y)))
    return np.exp(resolve_family(text).log_density(obs, eta, np.array(theta, dtype=float), scale))


def assert_same_fit(found, wanted, data=None, tolerance=1e-6):
    """The same predictions and standard errors, on the link scale."""
    data = table() if data is None else data
    for a, b in zip(found.predict(data, "link", True), wanted.predict(data, "link", True)):
        np.testing.assert_allclose(a, b, atol=tolerance * np.nanmax(np.abs(b)), rtol=0)
